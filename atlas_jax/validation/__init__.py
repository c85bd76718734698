"""Judging an atlas against the simulator that it stands for."""

"""Slow coordinates for `metrics.Learned`, from a simulator's bursts or from stored pairs."""

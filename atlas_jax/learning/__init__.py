"""From pairs of states to an atlas. `learn.py` shows the steps in order."""

"""From pairs of states to an atlas. `build.py` shows the steps in order."""

"""Learning from a recording: atlases are tried until one predicts what it has not seen."""

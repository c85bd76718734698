"""From a model to a mechanism: its long-lived sets, the flux between regions, and free energies."""

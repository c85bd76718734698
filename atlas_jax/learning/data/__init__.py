"""From stored trajectories to an atlas."""

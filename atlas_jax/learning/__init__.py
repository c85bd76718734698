"""From a simulator to an atlas."""

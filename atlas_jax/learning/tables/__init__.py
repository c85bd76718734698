"""From bursts to their moments in each chart, and on to the drift and diffusion tables."""

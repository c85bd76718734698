"""Small tools that know nothing of atlases: checks, noise, progress and polynomials."""

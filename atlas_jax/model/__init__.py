"""The reduced model. It knows nothing of how it was learned."""

"""Linear contextual bandits with matrix sketches, in JAX."""

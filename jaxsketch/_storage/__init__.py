"""The files that jaxsketch stores, and the shape of the results in them. Nothing imports JAX."""

"""How small a sketch will do: the test of a sketch, and the search that applies it to each size."""

import lazy_loader

# The search loads on first use, since reports use the test and must not import JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

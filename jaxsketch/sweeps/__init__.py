"""Expand a grid, cut it into chunks, place them, store and resume them, and tune.

To follow a sweep, read `driver`, `job`, `plan`, `dispatch`, `runner` and `program`, in that order.
"""

import lazy_loader

# The names in __init__.pyi load on first use, so that the command can start without JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

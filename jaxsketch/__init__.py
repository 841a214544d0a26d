"""Linear contextual bandits with matrix sketches, in JAX."""

import lazy_loader

from jaxsketch._core._process import watch_forks
from jaxsketch._version import __version__ as __version__

# The names in __init__.pyi load on first use, so that `jaxsketch --help` does not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

watch_forks()

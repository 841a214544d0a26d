"""Running a grid of policies on many seeds, storing and resuming that work, and tuning.

A *run* is one configuration on one seed. A *group* is the configurations that share a compiled
program, and a *chunk* is a batch of one group's runs. A worker plays a chunk in *slices* of a few
seconds, each of which ends in a checkpoint. A *segment* is the most rounds in one compiled call.
A configuration's *key* is the hash under which its runs are stored, and is no PRNG key.

To follow a sweep, read `driver`, `job`, `plan`, `dispatch`, `runner` and `program`, in that order.
"""

import lazy_loader

# The names in __init__.pyi load on first use, so that the command can start without JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

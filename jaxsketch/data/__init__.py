"""Turn a file, an OpenML id or arrays into features and labels, or into a log of decisions."""

# A load has three steps. A module of `_readers` turns the source into a `Raw` table, `_load` gives
# each column its role, and `_features` cleans, encodes and scales the feature columns. The last
# step is recorded in an `Encoder`, which `_transform` applies to new rows. `_logs` builds on the
# same steps, and on `_hashed` for Vowpal Wabbit's formats.

import lazy_loader

# The names in __init__.pyi load on first use, since the readers import pandas and Arrow.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

"""Turn a file, an OpenML id or arrays into features and labels, or into a log of decisions."""

# A load has three steps. A module of `_readers` turns the source into a `Raw` table, `_assemble`
# gives each column its role, and `_features` cleans, encodes and scales the feature columns. The
# last step is recorded in an `Encoder`, which `_transform` applies to new rows. `_logs` builds on
# the same steps, and on `_hashed` for Vowpal Wabbit's formats.

from jaxsketch.data._encoding import Encoding
from jaxsketch.data._errors import DataError
from jaxsketch.data._hashed import hash_features
from jaxsketch.data._load import from_arrays, load, load_items, load_log, load_ratings
from jaxsketch.data._log import Log
from jaxsketch.data._scaling import rescale
from jaxsketch.data._table import Items, Ratings, Table

__all__ = [
    "DataError",
    "Encoding",
    "Items",
    "Log",
    "Ratings",
    "Table",
    "from_arrays",
    "hash_features",
    "load",
    "load_items",
    "load_log",
    "load_ratings",
    "rescale",
]

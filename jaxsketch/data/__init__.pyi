from ._encoding import Encoding
from ._errors import DataError
from ._hashed import hash_features
from ._items import load_items
from ._load import from_arrays, load
from ._log import Log
from ._logs.loading import load_log
from ._ratings import load_ratings
from ._scaling import rescale
from ._table import Items, Ratings, Table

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

"""Turn a file, an OpenML id or arrays into features and labels."""

from jaxsketch.data._errors import DataError
from jaxsketch.data._load import from_arrays, load
from jaxsketch.data._scaling import rescale
from jaxsketch.data._table import Table

__all__ = ["DataError", "Table", "from_arrays", "load", "rescale"]

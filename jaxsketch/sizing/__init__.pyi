from ._search import SizeSearch, search_size

__all__ = ["SizeSearch", "search_size"]

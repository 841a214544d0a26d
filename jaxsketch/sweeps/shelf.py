from jaxsketch.sweeps.folders import Folder as Shelf

__all__ = ["Shelf"]

"""The problems that are made of real data."""

import multiprocessing
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsketch import data, envs
from jaxsketch.arena._environments import Mushrooms, as_table

DOWNLOAD_SECONDS = 30.0


class AbsentError(ValueError):
    """A problem's data are neither in the folder nor available from OpenML."""


class Source(NamedTuple):
    """Where a data set is found, and how many rows it must have."""

    file: str  # Within the folder of data, where it may also be gzipped.
    openml: int | None
    rows: int

    def find(self, folder: Path | None) -> Path | str:
        if folder is None and self.openml is None:
            raise AbsentError(f"it needs {self.file}, in a folder given by --data")
        if folder is None:
            return f"openml:{self.openml}"
        for path in (folder / f"{self.file}.gz", folder / self.file):
            if path.is_file():
                return path
        raise AbsentError(f"the folder given by --data has no {self.file}, gzipped or not")

    def load(self, folder: Path | None, scale: str) -> data.Table:
        source = self.find(folder)
        table = data.load(source, scale=scale) if folder else self._download(scale)
        self.check(source, len(table.labels))
        return table

    def _download(self, scale: str) -> data.Table:
        """Download in a thread, since a network that drops packets would block for minutes."""
        source, remedy = self.find(None), f"Put {self.file} in a folder given by --data"
        try:
            with ThreadPool(1) as pool:  # Its thread is a daemon, and is not waited for.
                return pool.apply_async(data.load, [source], {"scale": scale}).get(DOWNLOAD_SECONDS)
        except multiprocessing.TimeoutError:
            late = f"OpenML did not send it in {DOWNLOAD_SECONDS:g} s."
            raise AbsentError(f"{late} {remedy}") from None
        except data.DataError as error:
            raise AbsentError(f"{str(error).partition(' Check the')[0]} {remedy}") from error

    def check(self, source: Path | str, rows: int) -> None:
        if rows != self.rows:
            raise ValueError(f"{source} has {rows:,} rows, and the arena's has {self.rows:,}.")


def mushroom(folder: Path | None) -> envs.Environment:
    table = Source("mushroom.arff", 24, 8124).load(folder, "none")
    poisonous = table.labels == table.classes.index("p")
    rows = np.asarray(table.features)  # A file may declare categories that no row has.
    return Mushrooms(as_table(rows[:, rows.any(axis=0)]), jnp.asarray(poisonous))


def satimage(folder: Path | None) -> envs.Environment:
    table = Source("satimage.arff", 182, 6430).load(folder, "unit")
    return envs.multiclass(table.features, table.labels)


def mnist(folder: Path | None) -> envs.Environment:
    table = Source("mnist5k.csv", None, 5000).load(folder, "unit")
    return envs.classification(table.features, table.labels)


def intents(folder: Path | None) -> envs.Environment:
    table = Source("banking77.npz", None, 3080).load(folder, "none")
    kept = table.labels < 12  # Exact models for all 77 would take most of the suite's time.
    return envs.multiclass(np.asarray(table.features)[kept], table.labels[kept])


def movielens(folder: Path | None) -> envs.Environment:
    source = Source("movielens/ratings.csv", None, 100_004)
    table = data.load_ratings(path := source.find(folder))
    published = pd.Index(table.users).isin(np.arange(1, 672).astype(str))  # Some copies add users.
    source.check(path, published.sum())
    columns = table.users[published], table.items[published], table.ratings[published]
    return envs.ratings(*columns, rank=126, horizon=200)

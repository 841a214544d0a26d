"""The problems that the benchmarks share."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsketch as js

SPECTRA = {"low-rank": {"rank": 20}, "power-law": {"decay": 1.0}, "flat": {}}
FILES = {"mnist5k": "mnist5k.csv.gz", "cnae9": "cnae9.arff.gz"}


def ten_classes(dim: int, rows: int = 2560) -> Any:
    """The paper's protocol on ten Gaussian classes of unit rows, with eigenvalues 1/i."""
    random = np.random.default_rng(dim)
    labels = np.arange(rows) % 10
    features = random.standard_normal((rows, dim), np.float32)
    features += random.standard_normal((10, dim), np.float32)[labels]
    features /= np.sqrt(np.arange(1, dim + 1, dtype=np.float32))
    features /= np.linalg.norm(features, axis=1, keepdims=True)
    return js.envs.classification(features, labels)


def synthetic(name: str) -> Any:
    """Ten arms from a pool of 8,000, so that making a round costs next to nothing.

    w* is drawn evenly from the arms' span. Means have variance 1, and the noise 1/4.
    """
    source = js.envs.linear(1024, num_arms=1000, **SPECTRA[name])
    pool = js.rounds(jax.random.key(0), source, 8)
    means = pool.expected.ravel()
    return js.envs.regression(pool.arms.reshape(-1, 1024), means / means.std(), noise=0.5)


def real(name: str, folder: Path) -> Any:
    table = js.data.load(folder / FILES[name])
    return js.envs.classification(table.features, table.labels)

"""An environment whose rounds are given as arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsketch._core._pytree import pytree, static
from jaxsketch.arms import SparseArms
from jaxsketch.envs import _rows, _spectrum
from jaxsketch.envs._inputs import as_floats, as_rewards, known_finite
from jaxsketch.envs.base import Features, Round


@pytree
class FromArrays:
    """Given rounds with dense arms."""

    rounds: Round  # Each array has a leading axis of time.
    finite: bool = static()

    @property
    def horizon(self) -> int:
        return len(self.rounds.arms)

    limit = horizon

    def init(self, key: Array) -> None:
        return None

    def draw(self, key: Array, world: None, t: Array) -> Round:
        return jax.tree.map(lambda array: array[t], self.rounds)

    def spectrum(self) -> np.ndarray:
        arms = np.asarray(self.rounds.arms)  # NumPy, unlike JAX, reshapes without a copy.
        return _spectrum.spectrum(arms.reshape(-1, arms.shape[-1])) if self.finite else np.empty(0)


@pytree
class FromRows(_rows.Tabular):
    """Given rounds with sparse arms. Rows t × K to (t + 1) × K - 1 are the arms of round t."""

    rounds: Round  # Its `arms` are None.

    @property
    def horizon(self) -> int:
        return len(self.rounds.rewards)

    limit = horizon

    def draw(self, key: Array, world: None, t: Array) -> Round:
        round_ = jax.tree.map(lambda array: array[t], self.rounds)
        count = len(round_.rewards)
        return round_._replace(arms=self.rows.take(t * count + jnp.arange(count)))


def from_arrays(
    arms: "Features | SparseArms",
    rewards: ArrayLike,
    *,
    expected: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> FromArrays | FromRows:
    """An environment that plays the given rounds in order.

    Every seed meets the same rounds, so any number of seeds is still one sample of the problem.

    Args:
        arms: (T, K, d), as an array or in a sparse form; or a sparse matrix (T × K, d), which has
            one round's arms after another's.
        rewards: (T, K): what each arm pays. They are refused if their offset is so large that
            rounding hides their differences.
        expected: (T, K): the means from which regret is counted; by default, `rewards`.
        mask: (T, K) of bool: the arms that may be chosen.

    Returns:
        An environment of T rounds.

    Examples:
        >>> js.envs.from_arrays(np.ones((5, 2, 3)), np.zeros((5, 2))).horizon
        5
    """
    table: Any = arms if _rows.is_sparse(arms) else as_floats("arms", arms, ndim=3)
    rewards = as_rewards("rewards", rewards, ndim=2)
    expected = rewards if expected is None else as_rewards("expected", expected, ndim=2)
    mask = None if mask is None else jnp.asarray(mask, bool)
    if table.ndim != 3 and table.shape[:-1] != (rewards.size,):
        raise ValueError(
            f"A sparse matrix of arms needs a row for each of the {rewards.size:,} rewards, "
            f"got shape {table.shape}."
        )
    shape = table.shape[:2] if table.ndim == 3 else rewards.shape
    for name, array in {"rewards": rewards, "expected": expected, "mask": mask}.items():
        if array is not None and array.shape != shape:
            raise ValueError(f"{name} must have shape {shape} to match arms, got {array.shape}.")
    if not _rows.is_sparse(table):
        return FromArrays(Round(table, rewards, expected, mask), known_finite(table))
    if hasattr(table, "tocsr"):
        table = table.reshape(rewards.size, -1)
    return FromRows(_rows.as_rows(table), Round(None, rewards, expected, mask))  # type: ignore[arg-type]

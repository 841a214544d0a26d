"""A log of past decisions, replayed by rejection sampling."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsketch._core import _checks, _hashing
from jaxsketch._core._pytree import pytree, static
from jaxsketch.arms import Arms, SparseArms, as_matrix, dense
from jaxsketch.envs import _inputs, _rows, _spectrum
from jaxsketch.envs._inputs import as_floats, as_rewards, numbers, require
from jaxsketch.envs._rows import Tabular
from jaxsketch.envs.base import Features, Round
from jaxsketch.features import cross


@pytree
class Replay(Tabular):
    """A log of T decisions, as an environment. See `replay`.

    `rows` holds either one context for each decision, or the features of every arm of every
    decision.
    """

    actions: Array  # (T,): positions in `labels`
    rewards: Array  # (T,)
    propensities: Array  # (T,)
    acceptance: Any  # The probability that a round counts, whatever the policy chooses.
    labels: tuple[Any, ...] = static()  # The log's name for each arm.
    offered: Array | None = None  # (T, K)
    items: _rows.Rows | None = None  # (K, e): the features that are crossed with each context
    starts: Array | None = None  # (T + 1,): where each row's own arms begin, if their number varies
    shuffle: bool = static(default=False)
    candidates: Array | None = None  # (T, K): each arm's row in `items`, where rows list their own
    hash_dim: int | None = static(default=None)  # If set, crossed features are hashed to this d.
    stays_sparse: bool = static(default=False)  # See `with_sparse_arms`.

    @property
    def horizon(self) -> int:
        return len(self.actions)

    limit = horizon

    @property
    def _tables(self) -> list[_rows.Rows]:
        return [self.rows] if self.items is None else [self.rows, self.items]

    @property
    def dim(self) -> int:
        return self.hash_dim or math.prod(table.shape[1] for table in self._tables)

    @property
    def has_contexts(self) -> bool:
        """Whether each row has only a context, so that arm k is the same action in every row."""
        return (
            self.starts is None and self.candidates is None and self.rows.shape[0] == self.horizon
        )

    @property
    def shared_context(self) -> bool:
        return self.has_contexts and self.items is None and len(self.labels) > 1

    @property
    def is_sparse(self) -> bool:
        entries = math.prod(getattr(table, "longest", table.shape[1]) for table in self._tables)
        return bool(self.hash_dim) or _rows.sparse_is_faster(self.dim, entries)

    @property
    def finite(self) -> bool:
        return all(table.finite for table in self._tables)

    @property
    def bounds(self) -> dict[str, float]:
        return {"arm_norm": math.prod(_spectrum.largest_norm(x.on_host()) for x in self._tables)}

    def spectrum(self) -> np.ndarray:
        return super().spectrum() if self.items is None else np.empty(0)

    def features(self, rows: Array, actions: Array) -> Arms:
        """The features (n, d) of `actions` (n,) in `rows` (n,) of the log."""

        def take(table: _rows.Rows, index: Array) -> Arms:
            if self.is_sparse and isinstance(table, _rows.SparseRows):
                return table.entries(index)
            return dense(table.take(index))

        if self.items is None:
            found = take(self.rows, rows if self.has_contexts else self.places(rows, actions))
        else:
            codes = actions if self.candidates is None else self.candidates[rows, actions]
            found = cross(take(self.rows, rows), take(self.items, codes), self.hash_dim)
        return found if self.stays_sparse else dense(found)

    def places(self, rows: Any, actions: Any) -> Any:
        """The table's index of each action's features. Too high an action gets the row's last."""
        if self.starts is None:
            return rows * len(self.labels) + actions
        starts = self.starts if isinstance(rows, jax.Array) else np.asarray(self.starts)
        return (starts[rows] + actions).clip(max=starts[rows + 1] - 1)

    def arms(self, t: Array) -> Arms:
        num_arms = len(self.labels)
        return self.features(jnp.full(num_arms, t), jnp.arange(num_arms))

    def mask(self, t: Array) -> Array | None:
        if self.starts is None:
            return None if self.offered is None else self.offered[t]
        return jnp.arange(len(self.labels)) < self.starts[t + 1] - self.starts[t]

    def init(self, key: Array) -> Array | None:
        return jax.random.bits(key, (), jnp.uint32) if self.shuffle else None

    def order(self, world: Array | None, times: Array) -> Array:
        """The rows of the log that are played in rounds `times`."""
        return times if world is None else _hashing.shuffled(world, times, jnp.int32(self.horizon))

    def draw(self, key: Array, world: Array | None, t: Array) -> Round:
        t = t if world is None else self.order(world, jnp.asarray(t, jnp.int32)[None])[0]
        arms: Any = self.arms(t)
        logged = jnp.arange(len(arms)) == self.actions[t]
        # Thinning by the propensity makes every arm as likely to be seen as every other.
        kept = jax.random.uniform(key, (), jnp.float32) < self.acceptance / self.propensities[t]
        rewards = jnp.where(logged, self.rewards[t], 0).astype(arms.dtype)
        return Round(arms, rewards, mask=self.mask(t), observed=logged & kept)


def replay(
    contexts: "Features | SparseArms",
    actions: ArrayLike,
    rewards: ArrayLike,
    propensities: ArrayLike,
    *,
    acceptance: float | None = None,
    offered: ArrayLike | None = None,
    items: "Features | None" = None,
    counts: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    shuffle: bool = False,
) -> Replay:
    """Play a log, and reveal a reward only where the policy agrees with the logger.

    Such a round is kept with probability `acceptance` / propensity, drawn anew for each seed. The
    kept rounds are then distributed as if the policy had played for real, provided that the logger
    gave every arm on offer a probability of `acceptance` or more in every round. Regret is unknown.

    Args:
        contexts: one context for each row, (T, d), dense or sparse, for a `per_arm` policy or to
            cross with `items`. It may instead hold each row's own arms, (T, K, d), as an array or
            as `SparseArms`. With `counts`, it holds the arms of all the rows in one matrix.
        actions: (T,): the logger's choices. With (T, d) contexts alone, or with `labels`, these
            are names of any type. Otherwise they are positions, from 0.
        rewards: (T,): what those choices paid. They are refused if their offset is so large that
            rounding hides their differences.
        propensities: (T,): the probability that the logger gave to the choice that it made. One
            number stands for every row.
        acceptance: by default, the smallest propensity. A larger value keeps more rounds, but
            too few of those whose propensity is below it, which biases the result.
        offered: (T, K) of bool: the actions that could be chosen in each row. By default all.
        items: (K, e), dense or sparse: each action's features. Arm k is then
            `np.kron(context, items[k])`, made when it is needed. Give both tables a constant
            column, so that each table's features also count by themselves.
        counts: (T,): the number of arms in each row, where that varies.
        labels: (K,): the name of each arm, in the order of `items` and `offered`. With (T, d)
            contexts alone, it is by default the distinct actions, sorted.
        shuffle: let each seed meet the rows in an order of its own, and not in the log's.

    Returns:
        An environment of T rounds, which is also the log that `offline` takes.

    Examples:
        >>> js.envs.replay(np.eye(3), ["b", "a", "b"], [1, 0, 1], [0.5, 0.5, 0.5]).labels
        ('a', 'b')
        >>> js.envs.replay(np.eye(3), [1, 0, 1], [1, 0, 1], 0.5, items=np.eye(2)).arms(0).shape
        (2, 6)

    References:
        Li, Chu, Langford and Wang, "Unbiased Offline Evaluation of Contextual-bandit-based News
        Article Recommendation Algorithms", WSDM 2011, arXiv:1003.5956.
    """
    rows, length, num_arms = _table(contexts)
    starts, table = None, None if items is None else _rows.as_rows(items)
    if counts is not None:
        if num_arms is not None or table is not None or offered is not None:
            raise ValueError("With counts, give the arms as (sum of counts, d), and nothing else.")
        starts = _starts(counts, length)
        length, num_arms = len(starts) - 1, int(np.diff(starts).max())
    elif table is not None:
        if num_arms is not None:
            raise ValueError("items are crossed with (T, d) contexts, but these have three axes.")
        if rows.shape[1] * table.shape[1] >= 2**31:
            raise ValueError(
                f"{rows.shape[1]:,} columns of contexts and {table.shape[1]:,} of items cross to "
                "more than 2³¹ features. Hash them into fewer."
            )
        num_arms = table.shape[0]
    names, codes = _name_arms(actions, labels, length, num_arms)
    if starts is not None:
        require("actions", codes, codes < np.diff(starts), "below their rows' counts")
    if np.ndim(propensities) == 0:
        propensities = np.full(length, propensities)
    rewards = numbers("rewards", rewards, length)
    propensities = numbers("propensities", propensities, length)
    require("rewards", rewards, np.isfinite(rewards), "finite")
    in_range = (propensities > np.finfo(np.float32).tiny) & (propensities <= 1)
    require("propensities", propensities, in_range, "above 0 and at most 1")
    return Replay(
        rows,
        actions=jnp.asarray(codes, jnp.int32),
        rewards=as_rewards("rewards", rewards, ndim=1),
        propensities=as_floats("propensities", propensities, ndim=1),
        acceptance=_checks.fraction(
            "acceptance", propensities.min() if acceptance is None else acceptance
        ),
        labels=names,
        offered=None if offered is None else _offered(offered, codes, names),
        items=table,
        starts=None if starts is None else jnp.asarray(starts, jnp.int32),
        shuffle=_checks.flag("shuffle", shuffle),
    )


def _table(contexts: Any) -> tuple[_rows.Rows, int, int | None]:
    """The table of features, the length of the first axis, and K if there is an axis of arms."""
    shape = contexts.shape if hasattr(contexts, "shape") else np.shape(contexts)
    if isinstance(contexts, SparseArms):
        contexts = as_matrix(contexts)
    elif len(shape) == 3:
        contexts = as_floats("contexts", contexts, ndim=3).reshape(-1, shape[2])
    return _rows.as_rows(contexts), shape[0], shape[1] if len(shape) == 3 else None


def _starts(counts: Any, total: int) -> np.ndarray:
    counts = numbers("counts", counts, np.size(counts))
    require("counts", counts, (counts >= 1) & (counts % 1 == 0), "whole, and 1 or more")
    if counts.sum() != total:
        raise ValueError(f"counts add up to {counts.sum():,.0f}, but there are {total:,} arms.")
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def _name_arms(
    actions: Any, labels: Any, length: int, num_arms: int | None
) -> tuple[tuple[Any, ...], np.ndarray]:
    """The arms' names, and each action's position among them."""
    if labels is None and num_arms is not None:
        codes = numbers("actions", actions, length)
        known = np.isin(codes, np.arange(num_arms))
        require("actions", codes, known, f"whole, from 0 to {num_arms - 1}")
        return tuple(range(num_arms)), codes.astype(np.int32)
    actions = _inputs.names("actions", actions, length)
    names = tuple(sorted(set(actions.tolist())) if labels is None else np.asarray(labels).tolist())
    if len(names) < 2:
        raise ValueError(f"A log needs two arms or more, but every action is {actions[0]}.")
    if len(set(names)) != len(names) or num_arms not in (None, len(names)):
        raise ValueError(f"labels must name each of the {num_arms or len(names)} arms once.")
    codes = positions(actions, names)
    if (codes < 0).any():
        row = int(np.argmin(codes))
        raise ValueError(f"labels lack {actions[row]}, the action of row {row} (from 0).")
    return names, codes


def positions(actions: np.ndarray, labels: tuple[Any, ...]) -> np.ndarray:
    """Each action's index in `labels`, or -1 if it is not there."""
    places = {label: place for place, label in enumerate(labels)}
    return np.array([places.get(action, -1) for action in actions.tolist()], np.int32)


def _offered(offered: Any, codes: np.ndarray, labels: tuple[Any, ...]) -> Array:
    offered, shape = np.asarray(offered), (len(codes), len(labels))
    if offered.shape != shape or (offered.dtype != bool and not np.isin(offered, (0, 1)).all()):
        raise ValueError(
            f"offered must hold a bool for each row and action, {shape}; "
            f"got {offered.dtype} of shape {offered.shape}."
        )
    played = offered[np.arange(len(codes)), codes]
    if not played.all():
        row = int(np.argmin(played))
        raise ValueError(f"Row {row} (from 0) played {labels[codes[row]]}, which was not on offer.")
    return jnp.asarray(offered, bool)

"""Upgrades the arrays of a stored state to the present format.

Up to format 2, `self_tuning` had one ridge for all columns, and a factor for each candidate ridge.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxsketch.estimators._self_tuning import _evidence, _extremes, _model, _regression, _units
from jaxsketch.estimators._self_tuning._rest import Rest
from jaxsketch.estimators.self_tuning import SelfTuningState, loadings_and_diagonal
from jaxsketch.policies.greedy_form import innermost

Arrays = Mapping[str, np.ndarray]
_GRID = _evidence.GRID


def upgrade_state(path: object, stored: Arrays, like: Any, policy: Any) -> Arrays:
    """Name and shape the arrays as `like` has them. `path` is used only in messages."""
    stored = dict(stored)
    for place, node in jax.tree.leaves_with_path(like, lambda x: isinstance(x, SelfTuningState)):
        prefix = f"state{jax.tree_util.keystr(place)}."
        if f"{prefix}evidence.lengths" not in stored:
            continue
        if node.sketch is not None and policy is None:
            raise ValueError(
                f"{path} is from an earlier release, and only its policy can read its sketch. "
                "Give that as policy=."
            )
        old = {x.removeprefix(prefix): stored.pop(x) for x in list(stored) if x.startswith(prefix)}
        batch, dtype = old["round"].shape, old["model.seen"].dtype
        each = [
            _upgraded({name: array[index] for name, array in old.items()}, node, policy)
            for index in np.ndindex(batch)
        ]
        for name, leaf in jax.tree.leaves_with_path(jax.tree.map(lambda *x: np.stack(x), *each)):
            array = leaf.reshape((*batch, *leaf.shape[1:]))
            is_float = array.dtype.kind == "f"
            stored[prefix + jax.tree_util.keystr(name)[1:]] = array.astype(
                dtype if is_float else array.dtype
            )
    return stored


def _upgraded(old: Arrays, like: SelfTuningState, policy: Any) -> SelfTuningState:
    """One state, which makes the predictions that it made before."""
    evidence, choice = _upgraded_evidence(old)
    weights, length = (
        np.float64(old["model.weights"]).T,
        like.model.regression.block.weights.shape[-1],
    )
    held, loadings, diagonal, filled = _sketch(old, like, policy, length)
    total, novelty = np.float64(old["evidence.lengths"])
    scale = old["model.ridges"][0] / _GRID[0] or total / (novelty or 1)
    ridges = _GRID * (scale or 1)
    if "model.block.steps" in old:
        weights = weights + loadings @ old["model.block.steps"].T / (diagonal[:, None] + ridges)

    count, inverse = loadings.shape[1], 1 / (diagonal + ridges[choice])
    lower = np.linalg.cholesky(np.eye(count) + loadings.T * inverse @ loadings)
    factor = np.linalg.inv(lower).T * (np.arange(count) < count - length + filled)
    # The block's rounds are in the weights and the evidence already, so they pay what is expected.
    targets = weights.T @ loadings[:, count - length :]
    regression = _regression.Regression(
        *(loadings, diagonal, weights, np.full(len(diagonal), scale or 1.0), 1.0),
        *(np.int32(choice), np.int32(filled)),
        _regression.Block(targets, np.zeros_like(targets), np.zeros(length)),
        _regression.Posterior(inverse, factor, np.zeros(count)),
    )
    centre, seen = old["model.centre"], old["model.seen"]
    squares, rest = diagonal + np.sum(loadings**2, axis=1), None
    units = _upgraded_units(centre[0, :-1], squares, seen, scale, novelty)
    if "model.rest.table" in old:
        rest, others = _upgraded_rest(old)
        share = squares.sum() / (squares.sum() + others or 1)
        rest = rest._replace(squares=(1 - share) * units.scales.length * novelty)
        units = units._replace(squares=share * units.squares)
    means = _model.Mean(*centre[:, :-1]), _model.Mean(*centre[:, -1])
    model = _model.Model(regression, units, *means, seen, 0.0, np.zeros((2, len(_GRID))), rest)
    return SelfTuningState(model, evidence, held, old["pending"], old["round"])


def _upgraded_evidence(old: Arrays) -> tuple[Any, int]:
    """The evidence, and the ridge that it chose: the smallest that was not ruled out."""
    (sums, carry), terms = old["evidence.sums"], old["evidence.terms"]
    ratios = sums[0] / sums[0].min() if sums[0].min() > 0 else np.ones(len(_GRID))
    costs = (terms * np.log(ratios) + sums[1]) / 2
    choice = int(np.argmax(costs <= costs.min() + 2.5))
    rewards = _evidence.Moments(*old["evidence.rewards"])
    extremes = _likely_extremes(rewards.mean, np.sqrt(rewards.variance), rewards.size)
    novelty = old["evidence.leverages"][choice]
    return _evidence.Evidence(sums, carry, terms, novelty, rewards, extremes), choice


def _sketch(old: Arrays, like: Any, policy: Any, length: int) -> tuple[Any, Any, Any, Any]:
    """The sketch's own state if it needs one, B' with room for a block, u, and the block's rows."""
    if like.sketch is None and "model.sketch.rows" in old:
        rows, diagonal = (np.float64(old[f"model.sketch.{name}"]) for name in ("rows", "diagonal"))
        return None, rows.T, diagonal, old["model.sketch.pending"]
    held, zeros = None, np.zeros_like(old["model.weights"][0])
    if like.sketch is None:
        loadings, diagonal = zeros[:, None][:, :0], old["model.sketch.squares"]
    else:
        held = jax.tree.map_with_path(
            lambda name, _: old[f"model.sketch{jax.tree_util.keystr(name)}"], like.sketch
        )
        sketch = innermost(policy).estimator.sketch
        loadings, diagonal = loadings_and_diagonal(sketch, jax.device_put(held), zeros)
    return held, np.pad(np.float64(loadings), ((0, 0), (0, length))), np.float64(diagonal), 0


def _upgraded_units(mean: Any, squares: Any, seen: Any, scale: Any, novelty: Any) -> Any:
    """All columns share one unit until the next refit. Their deviations stand for their spreads."""
    deviations = np.sqrt(squares / max(seen, 1))
    varied = deviations > 0
    median = np.median(deviations[varied]) if varied.any() else 1.0
    spacings = varied * np.float64(min(seen, 16))
    return _units.Units(
        _likely_extremes(mean, deviations, seen),
        spacings * np.log(np.where(varied, deviations, 1)),
        spacings,
        squares * scale * novelty / (squares.sum() or 1),
        novelty * varied.any(),
        np.int32(min(np.ceil(seen), 2**30)),
        0.0,
        _units.Scales(
            median * (scale > 0), 1e12, scale / median**2, np.full(len(mean), scale or 1.0)
        ),
    )


def _upgraded_rest(old: Arrays) -> tuple[Any, Any]:
    """The columns that have no slot, and the sum of their squares."""
    slots, columns, free, asked, table, levels = (
        old[f"model.rest.{name}"]
        for name in ("slots", "columns", "free", "asked", "table", "levels")
    )
    rest = Rest(slots, columns, free, asked, np.pad(table, ((0, 0), (0, 2))), 0.0, levels, 0.0)
    return rest, table[slots == len(columns), -1].sum()


def _likely_extremes(mean: Any, deviation: Any, count: Any) -> Any:
    if not count:
        return _extremes.Extremes.none(np.shape(mean), mean.dtype)
    low, high = mean - 2 * deviation, mean + 2 * deviation
    return _extremes.Extremes(low, low, high, high)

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

Arrays = Mapping[str, Any]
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
    length = like.model.regression.block.weights.shape[-1]
    held, loadings, diagonal, filled = _sketch(old, like, policy, length)
    total, weight = _wide(old["evidence.lengths"])
    scale = old["model.ridges"][0] / _GRID[0] or total / (weight or 1)
    regression = _upgraded_regression(old, loadings, diagonal, scale or 1.0, choice, filled, length)

    centre, seen, zero = old["model.centre"], old["model.seen"], _wide(0)
    squares, rest = diagonal + np.sum(loadings**2, axis=1), None
    units = _upgraded_units(centre[0, :-1], squares, seen, scale, weight)
    if "model.rest.table" in old:
        rest, others = _upgraded_rest(old)
        share = squares.sum() / (squares.sum() + others or 1)
        rest = rest._replace(squares=(1 - share) * units.scales.length * weight)
        units = units._replace(squares=share * units.squares)
    model = _model.Model(
        regression,
        units,
        centre=_model.Mean(*centre[:, :-1]),
        level=_model.Mean(*centre[:, -1]),
        seen=seen,
        provisional=zero,
        correction=np.zeros_like(evidence.sums),
        wild=_evidence.Moments(zero, zero, zero),
        rest=rest,
    )
    return SelfTuningState(model, evidence, held, old["pending"], old["round"])


def _upgraded_regression(
    old: Arrays, loadings: Any, diagonal: Any, scale: Any, choice: Any, filled: Any, length: int
) -> Any:
    weights, precisions = _wide(old["model.weights"]).T, diagonal[:, None] + _GRID * scale
    if "model.block.steps" in old:
        weights += loadings @ old["model.block.steps"].T / precisions
    count, inverse = loadings.shape[1], 1 / precisions[:, choice]
    lower = np.linalg.cholesky(np.eye(count) + loadings.T * inverse @ loadings)
    factor = _wide(np.linalg.inv(lower).T * (np.arange(count) < count - length + filled))
    # The block's rounds are in the weights and the evidence already, so they pay what is expected.
    targets = weights.T @ loadings[:, count - length :]
    return _regression.Regression(
        loadings,
        diagonal,
        weights,
        scales=np.full_like(diagonal, scale),
        decay=_wide(1),
        choice=choice,
        filled=filled,
        block=_regression.Block(targets, np.zeros_like(targets), np.zeros_like(targets[0])),
        posterior=_regression.Posterior(inverse, factor, np.zeros_like(factor[0])),
    )


def _upgraded_evidence(old: Arrays) -> tuple[Any, Any]:
    """The evidence, and the ridge that it chose: the smallest that was not ruled out."""
    (sums, carry), terms = old["evidence.sums"], old["evidence.terms"]
    ratios = sums[0] / sums[0].min() if sums[0].min() > 0 else np.ones(len(_GRID))
    costs = (terms * np.log(ratios) + sums[1]) / 2
    choice = np.int32(np.argmax(costs <= costs.min() + 2.5))
    rewards = _evidence.Moments(*old["evidence.rewards"])
    extremes = _likely_extremes(rewards.mean, np.sqrt(rewards.variance), rewards.size)
    novelty = old["evidence.leverages"][choice]
    return _evidence.Evidence(sums, carry, terms, novelty, rewards, extremes), choice


def _sketch(old: Arrays, like: Any, policy: Any, length: int) -> tuple[Any, Any, Any, Any]:
    """The sketch's own state if it needs one, B' with room for a block, u, and the block's rows."""
    if like.sketch is None and "model.sketch.rows" in old:
        rows, diagonal = (_wide(old[f"model.sketch.{name}"]) for name in ("rows", "diagonal"))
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
    return held, np.pad(_wide(loadings), ((0, 0), (0, length))), _wide(diagonal), np.int32(0)


def _upgraded_units(mean: Any, squares: Any, seen: Any, scale: Any, weight: Any) -> Any:
    """All columns share one unit until the next refit. Their deviations stand for their spreads."""
    deviations = np.sqrt(squares / max(seen, 1))
    varied = deviations > 0
    median = _wide(np.median(deviations[varied]) if varied.any() else 1)
    spacings, columns = varied * _wide(min(seen, 16)), np.full_like(squares, scale or 1)
    extremes = _likely_extremes(mean, deviations, seen)
    return _units.Units(
        extremes,
        log_spacings=spacings * np.log(np.where(varied, deviations, 1)),
        spacings=spacings,
        squares=squares * scale * weight / (squares.sum() or 1),
        weight=weight * varied.any(),
        learnt=np.minimum(np.ceil(seen), 2**30).astype(np.int32),
        wild=_wide(0),
        window=_units.Window.of(extremes),
        scales=_units.Scales(median * (scale > 0), _wide(1e12), scale / median**2, columns),
    )


def _upgraded_rest(old: Arrays) -> tuple[Any, Any]:
    """The columns that have no slot, and the sum of their squares."""
    names = "slots", "columns", "free", "asked", "levels"
    table, fields = old["model.rest.table"], {name: old[f"model.rest.{name}"] for name in names}
    padded = _wide(np.pad(table, ((0, 0), (0, 2))))
    rest = Rest(**fields, table=padded, epoch=_wide(0), squares=_wide(0))
    return rest, table[rest.slots == len(rest.columns), -1].sum()


def _wide(array: Any) -> Any:
    return np.array(array, np.float64)


def _likely_extremes(mean: Any, deviation: Any, count: Any) -> Any:
    if not count:
        return _extremes.Extremes.empty(np.shape(mean), mean.dtype)
    low, high = mean - 2 * deviation, mean + 2 * deviation
    return _extremes.Extremes(low, low, high, high)

"""Adding what a program returns to a chunk's results, on the host."""

from typing import Any

import numpy as np

from jaxsketch.sweeps import program

_SUMMED = ("reward", "regret", "leverage", "misses")
_HELD = "held/"


def record(
    values: dict[str, np.ndarray],
    sums: dict[str, np.ndarray],
    outputs: program.Outputs,
    rounds: np.ndarray,
    played: range,
    ends_segment: bool,
) -> None:
    """Add the outputs of one call to a checkpoint's `values` and `sums`, in place.

    Where a call ends depends on its speed. So curves are held in `sums` until their segment ends,
    and are summed only then, which gives the same bits every time.
    """
    curves = {}
    for name, recorded in outputs.curves.items():
        curve, held = np.asarray(recorded)[..., : len(played)], sums.pop(_HELD + name, None)
        curves[name] = curve if held is None else np.concatenate([held, curve], axis=-1)
    if ends_segment:
        _add_segment(values, sums, curves, rounds, played.stop)
    else:
        sums |= {_HELD + name: curve.copy() for name, curve in curves.items()}
    values |= {f"final_{name}": np.array(value) for name, value in outputs.finals.items()}
    values["failed"] = values.get("failed", False) | np.asarray(outputs.failed)


def _add_segment(
    values: dict[str, np.ndarray],
    sums: dict[str, np.ndarray],
    recorded: dict[str, np.ndarray],
    rounds: np.ndarray,
    stop: int,
) -> None:
    """Totals are kept in float64, because in float32 they would stop growing."""
    curves = {name: curve.astype(np.float64) for name, curve in recorded.items()}
    start = stop - curves["reward"].shape[-1]
    first, last = np.searchsorted(rounds, (start, stop), side="right")

    def add(name: str, total: np.ndarray) -> None:
        values[f"total_{name}"] = values.get(f"total_{name}", 0) + total

    rewards, before = curves["reward"], (values.get("total_observed", 0), sums.get("reward", 0))
    with np.errstate(invalid="ignore", over="ignore"):  # A run that has failed may hold infinity.
        add("reward_squares", np.einsum("...t,...t", rewards, rewards))
        add("reward_deviations", _more_deviations(rewards, curves["observed"], *before))
    for name, curve in curves.items():
        if name in program.TOTALS:
            add(name, curve.sum(axis=-1))
            continue
        if name in _SUMMED:
            curve[..., 0] += sums.get(name, 0)
            sums[name] = np.cumsum(curve, axis=-1, out=curve)[..., -1].copy()
        if name not in values:
            values[name] = np.zeros((*curve.shape[:2], len(rounds)))
        values[name][..., first:last] = curve[..., rounds[first:last] - start - 1]


def _more_deviations(rewards: np.ndarray, observed: np.ndarray, count: Any, total: Any) -> Any:
    """What a segment adds to Σ (reward - mean)² over the observed rounds, by Chan's update.

    `count` and `total` are those of the rounds before. Unlike Σ reward², this survives an offset.
    """
    more = observed.sum(axis=-1)
    mean = rewards.sum(axis=-1) / np.maximum(more, 1)
    centred = (rewards - mean[..., None]) * observed
    gap = mean - total / np.maximum(count, 1)
    between = gap**2 * count * more / np.maximum(count + more, 1)
    return np.einsum("...t,...t", centred, centred) + between

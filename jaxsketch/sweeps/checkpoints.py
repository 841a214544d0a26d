"""A chunk's checkpoint, in which its curves are summed on the host."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsketch._simulation._records import TOTALS
from jaxsketch.sweeps.program import Outputs

_SUMMED = ("reward", "regret", "leverage", "misses")
_HELD = "held/"  # In `sums`, the prefix of the curves of an unfinished segment.


class Checkpoint(NamedTuple):
    """A chunk's results and state so far. Each array's first two axes are the chunk's shape."""

    round: int
    seconds: float
    compile_seconds: float
    values: dict[str, np.ndarray]  # Curves at the kept rounds, totals, finals and `failed`.
    sums: dict[str, np.ndarray]  # The running total behind each summed curve.
    state: list[np.ndarray]  # Empty before the first round and after the last.

    def part(self, index: Any, share: float) -> "Checkpoint":
        """The checkpoint of the runs at `index`, which get this share of the times."""
        arrays = jax.tree.map(lambda x: x[index], (self.values, self.sums, self.state))
        return Checkpoint(self.round, share * self.seconds, share * self.compile_seconds, *arrays)

    def record(self, outputs: Outputs, kept: np.ndarray, played: range, ends_segment: bool) -> None:
        """Add the outputs of one call to `values` and `sums`, in place.

        The round at which a call ends depends on the machine's speed. So curves are held in `sums`
        until their segment ends and are summed only then, which makes the rounding reproducible.
        """
        curves = {}
        for name, recorded in outputs.curves.items():
            curve = np.asarray(recorded)[..., : len(played)]
            held = self.sums.pop(_HELD + name, None)
            curves[name] = curve if held is None else np.concatenate([held, curve], axis=-1)
        if ends_segment:
            # The sums are in float64, because in float32 they would stop growing.
            self._add_segment({n: x.astype(float) for n, x in curves.items()}, kept, played.stop)
        else:
            self.sums.update({_HELD + name: curve.copy() for name, curve in curves.items()})
        self.values.update({f"final_{name}": np.array(x) for name, x in outputs.finals.items()})
        self.values["failed"] = self.values.get("failed", False) | np.asarray(outputs.failed)

    def _add_segment(self, curves: dict[str, np.ndarray], kept: np.ndarray, stop: int) -> None:
        values, sums, rewards = self.values, self.sums, curves["reward"]
        totals = {name: curves.pop(name) for name in TOTALS}
        before = values.get("total_observed", 0), sums.get("reward", 0)
        with np.errstate(invalid="ignore", over="ignore"):  # A failed run may hold infinity.
            squares = np.einsum("...t,...t", rewards, rewards)
            deviations = _more_deviations(rewards, totals["observed"], *before)
            more = {"reward_squares": squares, "reward_deviations": deviations}
            for name, total in (more | {n: x.sum(axis=-1) for n, x in totals.items()}).items():
                values[f"total_{name}"] = values.get(f"total_{name}", 0) + total
        start = stop - rewards.shape[-1]
        first, last = np.searchsorted(kept, (start, stop), side="right")
        for name, curve in curves.items():
            if name in _SUMMED:
                curve[..., 0] += sums.get(name, 0)
                sums[name] = np.cumsum(curve, axis=-1, out=curve)[..., -1].copy()
            if name not in values:
                values[name] = np.zeros((*curve.shape[:2], len(kept)))
            values[name][..., first:last] = curve[..., kept[first:last] - start - 1]


def _more_deviations(rewards: np.ndarray, observed: np.ndarray, count: Any, total: Any) -> Any:
    """What a segment adds to Σ (reward - mean)² over the observed rounds, by Chan's update.

    `count` and `total` are the number and the sum of the earlier rewards. Unlike Σ reward², this
    sum stays accurate when the rewards have a large offset.
    """
    more = observed.sum(axis=-1)
    mean = rewards.sum(axis=-1) / np.maximum(more, 1)
    centred = (rewards - mean[..., None]) * observed
    gap = mean - total / np.maximum(count, 1)
    between = gap**2 * count * more / np.maximum(count + more, 1)
    return np.einsum("...t,...t", centred, centred) + between

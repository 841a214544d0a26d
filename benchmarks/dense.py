"""Dense rounds at d = 1024: Thompson sampling among many arms, and `auto`."""

from typing import Any

import jax

import jaxsketch as js
from benchmarks import released, vowpal
from benchmarks.problems import classes
from benchmarks.timing import Ratio, is_installed, print_time, time_rounds

_DIM, _MANY = 1024, 500


def thompson() -> list[Ratio]:
    print(f"{_MANY} arms, d={_DIM}")
    scoring = 2 * _MANY * _DIM
    sketch = {"policy": "sketched_ts", "sketch_size": 32, "block": 32}
    plain = _ours("square_cb", scoring, {"policy": "square_cb"}, _MANY, 32, 512)
    sketched = _ours("sketched_ts(32, block=32)", scoring + 24 * 64 * _DIM, sketch, _MANY, 32, 512)
    exact = _ours("linear_ts", scoring + 12 * _DIM**2, {"policy": "linear_ts"}, _MANY, 4, 256)
    found = [Ratio(f"sketched_ts, {_MANY} arms: time over square_cb's", sketched / plain, 2, True)]
    if released.is_there():
        before = released.call(_microseconds, {"policy": "linear_ts"}, _MANY, 2, 64)
        print_time("linear_ts of the release", before)
        found.append(Ratio(f"linear_ts, {_MANY} arms: against the release", before / exact, 10))
    return found


def auto() -> list[Ratio]:
    print(f"auto, d={_DIM}")
    # Ten arms onto 56 rows; and in 24 rounds, two Gram matrices, a shrink and eight refits.
    flops = (20 * 56 + 2 * (56**2 + 32**2 + 2 * 56 * 32 + 24 * 56) // 24) * _DIM
    ours = _ours("auto", flops, {"policy": "auto"}, 10, 64, 384)
    exact = _ours("oful", 24 * _DIM**2, {"policy": "oful"}, 10, 8, 384)
    found = [Ratio("auto: against oful", exact / ours, 4)]
    if released.is_there():
        before = released.call(_microseconds, {"policy": "oful"}, 10, 8, 384)
        print_time("oful of the release", before)
        found.append(Ratio("auto: against oful of the release", before / ours, 8))
        found.append(Ratio(f"oful, d={_DIM}: against the release", before / exact, 1))
    if is_installed("vowpalwabbit"):
        rounds = js.rounds(jax.random.key(0), classes(_DIM), 128)
        theirs = vowpal.microseconds(rounds.arms, rounds.rewards)
        print_time("Vowpal Wabbit, on one core", theirs)
        found.append(Ratio("auto: against Vowpal Wabbit", theirs / ours, 3))
    return found


def _ours(title: str, flops: int, *work: Any) -> float:
    microseconds = _microseconds(*work)
    print_time(title, microseconds, flops)
    return microseconds


def _microseconds(config: dict[str, Any], arms: int, seeds: int, horizon: int) -> float:
    return time_rounds(config, classes(_DIM, count=arms), seeds, horizon).microseconds

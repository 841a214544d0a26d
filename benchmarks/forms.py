"""The kernels against the JAX form, the release, a Numba loop and Vowpal Wabbit, in one run."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsketch as js
from benchmarks import numba_loop, released, vowpal
from benchmarks.problems import classes
from benchmarks.timing import (
    Ratio,
    is_installed,
    print_targets,
    print_time,
    product_rate,
    short_and_long,
)

_TWINS = {"oful": "linear_ts", "soful": "sketched_ts", "auto": "auto_ts"}
_TURNS = 3  # The sides take turns, since a shared machine is slow for many seconds at a time.
_LOOP_SEEDS = 256


class Work(NamedTuple):
    config: dict[str, Any]
    dim: int
    seeds: int
    horizon: int
    target: float  # The kernel's throughput over the release's.
    jax_target: float | None = 0.7
    has_fresh_arms: bool = False  # If so, `envs.linear` takes the place of the table.

    @property
    def name(self) -> str:
        policy, *sizes = self.config.values()
        arguments = str(tuple(sizes)).replace(",)", ")") if sizes else ""
        return f"{policy}{arguments}, d={self.dim}{', fresh arms' * self.has_fresh_arms}"

    @property
    def env(self) -> Any:
        return js.envs.linear(self.dim) if self.has_fresh_arms else _table(self.dim)

    @property
    def flops(self) -> int:
        """Of the products that a round needs: ten arms and b onto the state, and its update."""
        size = self.config.get("sketch_size", 32)
        if self.config["policy"] == "oful":
            return 13 * self.dim**2  # The factor is triangular.
        if self.config["policy"] == "auto":  # Also a share of two Gram matrices and a rotation.
            return (20 * 44 + (3 * 56**2 + 32**2) // 24) * self.dim
        return 30 * size * self.dim + 2 * size**2 * min(self.dim, size + 16)


def _sketch(size: int, **others: Any) -> dict[str, Any]:
    return {"policy": "soful", "sketch_size": size, **others}


WORKS = (
    Work({"policy": "oful"}, 16, 256, 4096, 3),
    Work({"policy": "oful"}, 57, 128, 2048, 3.5),
    Work({"policy": "oful"}, 256, 16, 2048, 2.5),
    Work({"policy": "oful"}, 1024, 4, 512, 1, None),
    Work(_sketch(8), 16, 256, 2048, 3),
    Work(_sketch(34), 57, 64, 1024, 3),
    Work(_sketch(32), 1024, 16, 512, 4),
    Work(_sketch(32, block=32), 1024, 16, 768, 3, None),
    Work({"policy": "auto"}, 256, 32, 768, 5, 1.5),
    Work({"policy": "auto"}, 1024, 16, 768, 4, 1.5),
    Work({"policy": "oful"}, 32, 256, 1024, 1, has_fresh_arms=True),
)
_table = functools.cache(classes)


def main(places: Sequence[int] = (), is_brief: bool = False) -> None:
    """Race some of `WORKS`, or all. If it `is_brief`, only the kernel and the release race."""
    print(f"Square matrices multiply at {product_rate() / 1e3:,.0f} GFLOP/s.")
    print(f"{'':<44}{'µs a run-round':>16}{'of that':>9}")
    works = [WORKS[place] for place in places] or WORKS
    with released.process() as release:
        ratios = [ratio for work in works for ratio in _race(work, release, is_brief)]
    print_targets(ratios)


def _race(work: Work, release: Any, is_brief: bool) -> list[Ratio]:
    policy = work.config["policy"]
    sides: dict[str, Callable[[], Any]] = {"kernel": lambda: _time(work, backend="native")}
    if release:
        sides["release"] = lambda: release.submit(_time, work).result()
    if not is_brief:
        twin = work._replace(config=work.config | {"policy": _TWINS[policy]})
        sides["JAX form"] = lambda: _time(work, backend="jax")
        sides["Thompson kernel"] = lambda: _time(twin, backend="native")
        sides["a user's loop"] = _own_loop(work)
        if policy == "oful" and work.dim < 64 and not work.has_fresh_arms and is_installed("numba"):
            sides["Numba"] = numba_loop.timer(work.env, work.seeds, work.horizon)
    turns = [{name: side() for name, side in sides.items()} for _ in range(_TURNS)]
    # A sweep gives two times. Each is taken at its best, since a slow first would flatter the gap.
    least = {name: np.min([turn[name] for turn in turns], axis=0) for name in sides}
    best = {name: float(np.ptp(times) if times.ndim else times) for name, times in least.items()}
    if (policy, work.dim) == ("auto", 1024) and not is_brief and is_installed("vowpalwabbit"):
        rounds = js.rounds(jax.random.key(0), work.env, 128)
        best["Vowpal Wabbit"] = vowpal.microseconds(rounds.arms, rounds.rewards)

    print(work.name)
    for name, microseconds in best.items():
        print_time(name, microseconds, work.flops * (name == "kernel"))
    comparisons = (
        ("release", "kernel", work.target, False),
        ("release", "JAX form", work.jax_target, False),
        ("Numba", "kernel", 2.5, False),
        ("Vowpal Wabbit", "kernel", 5, False),
        ("Thompson kernel", "kernel", 1.3, True),
        ("a user's loop", "kernel", 2, True),
    )
    return [
        Ratio(f"{work.name}: time of {first} over {second}", best[first] / best[second], *bound)
        for first, second, *bound in comparisons
        if first in best and second in best and bound[0]
    ]


def _time(work: Work, **options: Any) -> Any:
    both = short_and_long(work.config, work.env, work.seeds, work.horizon, 1, **options)
    return [timed.microseconds for timed in both]


def _own_loop(work: Work) -> Callable[[], float]:
    """A timer of `vmap(scan)` over `select` and `update`, in processor time for each core."""
    from jaxsketch.sweeps.machines import cores  # The release, which runs this file too, lacks it.

    name, *_ = work.config.values()
    policy = getattr(js, name)(**{k: v for k, v in work.config.items() if k != "policy"})
    seeds = _LOOP_SEEDS if work.dim < 1024 or name != "oful" else work.seeds
    horizon = max(work.seeds * work.horizon // seeds // 2, 96)

    def run(key: jax.Array, env: Any) -> jax.Array:
        def step(state: Any, t: jax.Array) -> tuple[Any, jax.Array]:
            own = jax.random.fold_in(key, t)
            arms, rewards, *_ = env.draw(own, world, t)
            action = policy.select(own, state, arms)
            return policy.update(state, arms, action, rewards[action]), rewards[action]

        world = env.init(key)
        return jax.lax.scan(step, policy.init(work.dim), jax.numpy.arange(horizon))[1].sum()

    given = jax.random.split(jax.random.key(0), seeds), work.env
    compiled = jax.jit(jax.vmap(run, (0, None))).lower(*given).compile()

    def timer() -> float:
        began = time.process_time()
        compiled(*given).block_until_ready()
        return (time.process_time() - began) / (cores() * seeds * horizon) * 1e6

    return timer

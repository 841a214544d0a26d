"""What `auto` promises beyond the arena's scores: costs, not sticking, intervals and merges."""

import time
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsketch as js
from benchmarks.timing import print_target
from jaxsketch._core._pytree import size_in_bytes

_COVERED = ("power-law", "flat", "low-rank", "fixed-arms", "tags", "clusters")


def auto_diagonal() -> Any:
    """`auto` with no rows, for `jaxsketch arena --policy benchmarks.auto:auto_diagonal`."""
    return js.compose(js.estimators.self_tuning(js.sketches.diagonal()), js.optimism())


def _keys(count: int) -> jax.Array:
    return jax.vmap(jax.random.key)(jnp.arange(count))


@jax.jit
def _play(policy: Any, states: Any, arms: Any, rewards: jax.Array) -> Any:
    """Every run meets the same rounds, which are made beforehand."""
    period = policy.period(jax.tree.map(lambda leaf: leaf[0], states))

    def one(state: Any, round_: Any) -> tuple[Any, None]:
        action = policy.select(jax.random.key(0), state, round_[0])
        return policy.append(state, round_[0], action, round_[1][action]), None

    def block(state: Any, rounds: Any) -> tuple[Any, None]:
        return policy.compact(jax.lax.scan(one, state, rounds)[0]), None

    blocks = jax.tree.map(lambda x: x.reshape(-1, period, *x.shape[1:]), (arms, rewards))
    return jax.vmap(lambda state: jax.lax.scan(block, state, blocks)[0])(states)


def _microseconds(policy: Any, arms: Any, runs: int = 4) -> float:
    states = jax.vmap(lambda _: policy.init(arms.shape[-1]))(jnp.arange(runs))
    rewards, times = jax.random.normal(jax.random.key(1), arms.shape[:2]), []
    for _ in range(3):
        began = time.perf_counter()
        jax.block_until_ready(_play(policy, states, arms, rewards))
        times.append(time.perf_counter() - began)
    return min(times[1:]) / (runs * len(rewards)) * 1e6


def costs() -> None:
    arms = jax.random.normal(jax.random.key(0), (96, 10, 1024))
    auto, exact = (_microseconds(policy, arms) for policy in (js.auto(), js.oful()))
    print_target(f"d = 1024: {auto:.0f} µs, against oful's {exact:.0f}", exact / auto, 4)
    auto, exact = (size_in_bytes(policy.init(1024)) for policy in (js.auto(), js.oful()))
    print_target(f"d = 1024: {auto:,} bytes, against oful's {exact:,}", exact / auto, 20)


def sticking() -> None:
    env = js.envs.fixed(jnp.eye(3), jnp.array([0.2, 0.5, 0.8]), noise=0.5)
    policy = js.compose(
        js.estimators.self_tuning(js.sketches.diagonal_low_rank(3, block=8)), js.optimism()
    )

    def regrets(seeds: int, horizon: int) -> np.ndarray:
        play = jax.vmap(lambda key: js.simulate(key, policy, env, horizon).regret)
        return np.float64(play(_keys(seeds))).cumsum(axis=1)

    totals = regrets(100, 4000)[:, -1]
    title = "three one-hot arms: the worst of 100 seeds over the median"
    print_target(title, totals.max() / np.median(totals), 5, at_most=True)
    curve = regrets(8, 100_000).mean(axis=0)
    print("regret after 10³, 10⁴ and 10⁵ rounds:", curve[[999, 9999, 99_999]].round(1))


def _holds(state: Any, arms: Any, action: Any, policy: Any, round: Any) -> jax.Array:
    mean, width = policy.predict(state, arms)
    allowed = 1.96 * policy.summarise(state)["learnt_noise"] * width
    return jnp.mean(abs(mean - round.expected) <= allowed)


@jax.jit
def _coverage(env: Any) -> jax.Array:
    def run(key: jax.Array) -> jax.Array:
        return js.simulate(key, js.auto(), env, 1008, diagnostics=_holds).diagnostics["_holds"]

    return jax.vmap(run)(_keys(8))[:, 100:].mean()


def coverage() -> None:
    print("How often a 95% interval holds an offered arm's mean, after round 100:")
    for name in _COVERED:
        print(f"{name:<14}{_coverage(js.arena.PROBLEMS[name].environment()):.1%}", flush=True)


def merging() -> None:
    """Regret after two states that each saw half of a log, against one that saw it all."""
    policy, env = js.auto(), js.arena.PROBLEMS["power-law"].environment()

    def run(key: jax.Array) -> jax.Array:
        log, early = js.rounds(key, env, 480), jnp.arange(480) < 240

        def learn(seen: jax.Array) -> Any:
            state, actions = policy.init(log.arms.shape[-1]), jnp.where(seen, 0, -1)
            return policy.update_batch(state, log.arms[:, 0], log.rewards[:, 0], actions)

        def play(state: Any) -> jax.Array:
            return js.simulate(key, policy, env, 240, state=state, start=480).regret

        states = jax.vmap(learn)(jnp.stack([early, ~early, early | ~early]))
        a, b, whole = (jax.tree.map(itemgetter(index), states) for index in range(3))
        return jax.vmap(play)(jax.tree.map(lambda *x: jnp.stack(x), policy.merge(a, b), whole))

    merged, whole = jax.jit(jax.vmap(run))(_keys(16)).sum(axis=(0, 2))
    print_target("regret after a merge, over that after one state", merged / whole, 1.1, True)


STUDIES = {study.__name__: study for study in (costs, sticking, coverage, merging)}

"""What `auto` promises beyond the arena's scores: costs, not sticking, intervals and merges."""

import time
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsketch as js
from benchmarks.timing import print_target

_COVERED = ("power-law", "flat", "low-rank", "fixed-arms", "tags", "clusters")


def auto_diagonal() -> Any:
    """`auto` with no rows, for `jaxsketch arena --policy benchmarks.auto:auto_diagonal`."""
    return js.compose(js.estimators.self_tuning(js.sketches.diagonal()), js.optimism())


def _keys(count: int) -> jax.Array:
    return jax.vmap(jax.random.key)(jnp.arange(count))


def _agent_microseconds(policy: Any, dim: int, num_arms: int, are_named: bool) -> float:
    random = np.random.default_rng(0)
    agent = js.Agent(policy, dim, actions=range(num_arms) if are_named else None)
    requests = np.float32(random.normal(size=(12, 24, *([] if are_named else [num_arms]), dim)))

    def block(requests: np.ndarray) -> float:
        began = time.perf_counter()
        for request in requests:
            agent.learn(agent.choose(request), random.normal())
        return (time.perf_counter() - began) / len(requests) * 1e6

    return min(map(block, requests))


def costs() -> None:
    for shape in ((384, 20, True), (1024, 10, False)):
        ours, drawn = (_agent_microseconds(make(), *shape) for make in (js.auto, js.auto_ts))
        title = f"an agent at d = {shape[0]}: auto_ts, over auto's {ours:.0f} µs"
        print_target(title, drawn / ours, 2, at_most=True)
    for dim in (64, 1024):
        auto, exact = (_state_bytes(policy, dim) for policy in (js.auto(), js.oful()))
        print(f"d = {dim}: a state has {auto:,} bytes, and oful's {exact:,}")


def _state_bytes(policy: Any, dim: int) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(policy.init(dim)))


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

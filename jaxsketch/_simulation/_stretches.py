"""The loop of a run in its native form: JAX draws a stretch of rounds, and a kernel plays it."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._core import _hashing
from jaxsketch._core._linalg import working_dtype
from jaxsketch._core._pytree import size_in_bytes
from jaxsketch._simulation._records import ALWAYS, TOTALS, Asked
from jaxsketch._simulation._trace import Trace
from jaxsketch.arms import SparseArms
from jaxsketch.envs._rows import DenseRows, Tabular
from jaxsketch.envs.base import Environment, Round, reacts
from jaxsketch.estimators import _native
from jaxsketch.policies.choice import check_mask

_LONGEST = 128
_CACHED_BYTES = 2**16  # Of one seed's stretch. A batch of larger ones waits for fresh memory.
# Large rounds go with large states, each of which a call copies in and out.
_ENOUGH_ROUNDS, _MOST_BYTES = 32, 2**21
_OUTCOMES = ("reward", "regret", "failed", "uniform_reward", "observed")  # As in `src/play.h`.


class Drawn(NamedTuple):
    """Some rounds, along a first axis. They are the same for every policy."""

    round: Round  # Its arms are None if they are `rows` of the environment's table.
    rows: Array | None
    keys: Array  # The bits of the keys for `select`,
    seeds: Array  # and the words by which those break ties.


class _NotedRows:
    """A table that notes which rows were taken, so that they need not be copied."""

    def __init__(self, rows: DenseRows) -> None:
        self._rows, self.taken = rows, []  # type: ignore[var-annotated]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._rows, name)

    def take(self, index: Array) -> Array:
        self.taken.append((self._rows.take(index), index))
        return self.taken[-1][0]


def has_kernel(policy: Any, state: Any, diagnostics: Asked) -> bool:
    """Whether a kernel can play this policy, and record what is asked for."""
    if _native.declared(policy) is None or _native.declared(policy.exploration) is None:
        return False
    is_recorded = all(name in (*ALWAYS, *TOTALS) and not own for name, own in diagnostics.items())
    return is_recorded and not callable(policy.beta) and _native.serves(policy.estimator, state)


def one_round(setup: Any, env: Environment) -> tuple[Drawn, Any] | None:
    """The shapes of a stretch of one round and of its arms, or None if none can be drawn ahead."""
    if reacts(env):
        return None
    try:
        one = functools.partial(draw, setup, env, (0, 0, 1), 1)
        program, drawn = jax.make_jaxpr(one, return_shape=True)()
    except NotImplementedError:  # It calls back to Python, in a way that takes no batch.
        return None
    arms = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), drawn.round.arms)
    if arms is None:
        table = env.rows.values  # type: ignore[attr-defined]
        arms = jax.ShapeDtypeStruct((drawn.rows.shape[1], table.shape[1]), table.dtype)
    numbers = (x for x in (arms, drawn.round.expected) if x is not None)
    is_single = all(working_dtype(x.dtype) == jnp.float32 for x in numbers)
    return (drawn, arms) if is_single and not program.effects else None


def length_for(policy: Any, state: Any, shapes: tuple[Drawn, Any] | None) -> int:
    """The rounds in a stretch, which are a power of two, or 0 if the kernel cannot take these."""
    if shapes is None or not _native.serves(policy.estimator, state, shapes[1]):
        return 0
    drawn, arms = shapes
    jax.eval_shape(lambda arms: policy.estimator.check_arms(state, arms), arms)
    if policy.exploration.is_random and not _native.noise_length(
        policy.estimator, state, arms.shape[0]
    ):
        return 0
    is_sparse = isinstance(arms, SparseArms)
    noise = 0 if is_sparse else 4 * arms.shape[1]
    return rounds_that_fit(max(size_in_bytes(drawn), noise), is_sparse or drawn.rows is not None)


def rounds_that_fit(round_bytes: int, is_compact: bool) -> int:
    """A compact round has sparse arms or row numbers, and so is small beside a state."""
    enough = _LONGEST if is_compact else _ENOUGH_ROUNDS
    fits = max(_CACHED_BYTES // round_bytes, min(_MOST_BYTES // round_bytes, enough), 1)
    return min(2 ** (fits.bit_length() - 1), _LONGEST)


def draw(setup: Any, env: Any, clock: Any, length: int) -> Drawn:
    """Draw a stretch of `length` rounds.

    `clock` holds the number of its first round, and of those that the run is to start at and to
    stop before. A round outside those repeats another, and is not played.
    """
    first, start, stop = clock
    is_table = isinstance(env, Tabular) and isinstance(env.rows, DenseRows)

    def one(t: Array) -> Drawn:
        draw_key, key = (jax.random.fold_in(setup.streams[i], t) for i in range(2))
        noted = dataclasses.replace(env, rows=_NotedRows(env.rows)) if is_table else env
        round_, rows = noted.draw(draw_key, setup.world, t)._replace(parameter=None), None
        if is_table and noted.rows.taken and noted.rows.taken[-1][0] is round_.arms:
            round_, rows = round_._replace(arms=None), noted.rows.taken[-1][1].astype(jnp.int32)
        if round_.mask is not None:
            check_mask(round_.mask, len(round_.rewards))
        return Drawn(round_, rows, jax.random.key_data(key), _hashing.seed_of(key))

    times = first + jnp.arange(length, dtype=jnp.int32)
    return jax.vmap(one)(jnp.clip(times, start, jnp.maximum(stop - 1, start)).astype(jnp.int32))


def arms_of(drawn: Drawn, env: Any) -> Any:
    return drawn.round.arms if drawn.rows is None else env.rows.values[drawn.rows]


def play(
    setup: Any, policy: Any, env: Any, state: Any, drawn: Drawn, clock: Array
) -> tuple[Any, Array, Array]:
    """Play what `draw` gave. Returns the state, the actions, and the outcomes for `by_name`."""
    estimator, rule, round_ = policy.estimator, policy.exploration, drawn.round
    length, num_arms = round_.rewards.shape
    if _native.has_slots(estimator, state):  # It would need the columns of the whole table.
        drawn = drawn._replace(round=round_._replace(arms=arms_of(drawn, env)), rows=None)
    arms = drawn.round.arms if drawn.rows is None else env.rows.values
    given = _native.as_table(estimator, state, arms)
    given |= {"clock": clock, "period": np.int32(policy.period(state)), "seeds": drawn.seeds}
    floats = {"beta": policy.beta, "rewards": round_.rewards, "expected": round_.expected}
    if rule.is_random:
        shape = (_native.noise_length(estimator, state, num_arms),)
        keys = jax.random.wrap_key_data(drawn.keys, impl=jax.random.key_impl(setup.init_key))
        floats["noise"] = jax.vmap(lambda key: rule.distribution(key, shape, jnp.float32))(keys)
    flags = {"mask": round_.mask, "shown": round_.observed}
    for arrays, dtype in ((floats, jnp.float32), (flags, bool), ({"rows": drawn.rows}, jnp.int32)):
        given |= {name: jnp.asarray(x, dtype) for name, x in arrays.items() if x is not None}
    results = {
        "action": ((length,), jnp.int32),
        "outcomes": ((len(_OUTCOMES), length), jnp.float32),
    }
    state, found = _native.run("play", estimator, state, rule.is_random, given, results)
    return state, found["action"], found["outcomes"]


def by_name(outcomes: Any) -> dict[str, Any]:
    """Split the outcomes of `play`, in JAX or NumPy, whose last axis is that of the rounds."""
    found = {name: outcomes[..., i, :] for i, name in enumerate(_OUTCOMES)}
    return found | {name: found[name] > 0 for name in ("failed", "observed")}


def advance(
    setup: Any,
    policy: Any,
    env: Environment,
    state: Any,
    start: Any,
    stop: Array | None,
    length: int,
    diagnostics: Asked,
    stretch: int,
) -> Trace:
    """`_advance.advance`, in stretches of at most `stretch` rounds."""
    stretch, end = min(stretch, length), start + length if stop is None else stop

    def play_one(state: Any, first: Array) -> tuple[Any, dict[str, Array]]:
        clock = jnp.stack([jnp.int32(x) for x in (first, start, end)])
        drawn = draw(setup, env, clock, stretch)
        state, actions, outcomes = play(setup, policy, env, state, drawn, clock)
        return state, {"action": actions} | by_name(outcomes)

    firsts = jnp.int32(start) + jnp.arange(0, length, stretch, dtype=jnp.int32)
    state, records = lax.scan(play_one, state, firsts)
    action, reward, regret, failed = (records[name].ravel()[:length] for name in ALWAYS)
    asked = {name: records[name].ravel()[:length] for name in diagnostics if name not in ALWAYS}
    return Trace(action, reward, regret, state, failed.any(), asked)

"""The loop of a run: a scan over blocks of a scan over rounds, both of static length."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._core import _clock
from jaxsketch._core._transforms import varying_as, when
from jaxsketch._kernels.either import either
from jaxsketch._simulation import _records, _stretches
from jaxsketch._simulation._covariance import NAME, Covariance
from jaxsketch._simulation._records import Asked, Record
from jaxsketch._simulation._trace import Trace, with_world
from jaxsketch.arms import blank
from jaxsketch.envs._rows import with_sparse_arms
from jaxsketch.envs.base import Environment, next_world, reacts
from jaxsketch.estimators.base import Feedback
from jaxsketch.policies.adapter import Adapter, adapt
from jaxsketch.policies.base import Policy, importance_weighted

_DEFAULT_BLOCK = 32  # The most rounds in a block, for a policy that has no period.
GRAM = "X'X"


class RunSetup(NamedTuple):
    """The environment's state and the PRNG keys of one run.

    The environment and the policy have separate keys, so every policy meets the same rounds.
    """

    world: Any
    init_key: Array
    streams: Array  # (3,) keys, for each round's `draw`, `select` and `update`
    covariance: Covariance | None = None  # Only while a run records its `covariance_error`.

    @classmethod
    def of(cls, key: Array, env: Environment) -> "RunSetup":
        keys = _fold_each(key, jnp.arange(5))
        return cls(env.init(keys[0]), keys[1], keys[2:])


_fold_each = jax.vmap(jax.random.fold_in, in_axes=(None, 0))


def with_arms_for(env: Any, policy: Policy) -> Any:
    """The environment, with sparse arms if it has them and the policy takes them."""
    return with_sparse_arms(env) if adapt(policy).takes_sparse_arms else env


def block_of(period: int | None, length: int) -> int:
    """The number of rounds in each of the blocks that `advance` plays."""
    return period or _clock.whole_blocks(length, _DEFAULT_BLOCK)


def advance(
    setup: RunSetup,
    policy: Any,
    env: Environment,
    state: Any,
    start: Any,
    stop: Array | None,
    length: int,
    diagnostics: Asked,
) -> Trace:
    """Play `length` rounds from round `start`, or only those before `stop`.

    The policy is compacted between blocks. The rounds of a block that lie before `start` or past
    the end get a weight of 0. The trace's `failed` covers the rounds, and the caller checks the
    last state. `setup.world` is the environment's state at round `start`. Given a
    `setup.covariance`, the trace's diagnostics have the last X'X under the key `GRAM`.
    """
    env, policy = with_arms_for(env, policy), adapt(policy)
    given = setup, policy, env, state, start, stop, length, diagnostics
    if _stretches.has_kernel(policy, state, diagnostics):
        stretch = _stretches.length_for(policy, state, _stretches.one_round(setup, env))
        if stretch:
            return either(
                functools.partial(_stretches.advance, stretch=stretch), _by_rounds, *given
            )
    return _by_rounds(*given)


def _by_rounds(
    setup: RunSetup,
    policy: Any,
    env: Environment,
    state: Any,
    start: Any,
    stop: Array | None,
    length: int,
    diagnostics: Asked,
) -> Trace:
    is_reacting, period = reacts(env), policy.period(state)
    block = block_of(period, length)
    lead = start % period if period else 0  # The first block's rounds before `start`.
    count = -(-(length + (lead if isinstance(lead, int) else block - 1)) // block)
    is_whole = stop is None and count * block == length and isinstance(lead, int)
    end = start + length if stop is None else stop

    def play_round(carry: Any, turn: tuple[Array, Array]) -> tuple[Any, Record]:
        (state, world, gram), (t, (draw_key, select_key, update_key)) = carry, turn
        counts: Any = is_whole or (start <= t) & (t < end)
        t = t if is_whole else jnp.clip(t, start, end - 1)
        round_ = drawn = env.draw(draw_key, world if is_reacting else setup.world, t)
        if drawn.mask is not None and not isinstance(policy, Adapter):
            blanked: Any = blank(drawn.arms, drawn.mask)  # A masked NaN must not reach `grad`.
            round_ = drawn._replace(arms=blanked)
        arms, mask = round_.arms, round_.mask
        action = policy.select(select_key, state, arms, mask)
        record = _records.outcome(round_, action, getattr(env, "finite", False))
        action = record["action"]
        record["failed"] &= counts
        if is_reacting:  # It also reacts to an action whose reward stays hidden.
            world = next_world(env, world, drawn, jnp.where(counts, action, -1))
        if mask is not None or round_.observed is not None:
            counts &= record["observed"]
        reward = jnp.where(counts, record["reward"], 0)
        reward = importance_weighted(policy, state, arms, action, reward, mask)
        feedback = Feedback(arms, action, reward, counts, update_key)
        learned = policy.learn(state, feedback)
        if setup.covariance is not None:
            covariance = setup.covariance._replace(gram=gram).added(feedback)
            gram, record[NAME] = covariance.gram, covariance.error(policy, learned, t + 1)
        return (learned, world, gram), _records.select(record, diagnostics, policy, state, round_)

    @jax.jit  # So that it is traced once, for its shapes and for the loop.
    def play_block(carry: Any, first: Array) -> tuple[Any, Record]:
        times = first + jnp.arange(block, dtype=jnp.int32)
        # A block's keys are made together, which is several times faster than round by round.
        keys = jax.vmap(_fold_each, (0, None), 1)(setup.streams, times)
        carry = varying_as(setup.streams, carry)
        (state, *others), records = lax.scan(play_round, carry, (times, keys))
        if period:
            # All runs share this condition, so it stays a branch under `vmap`.
            state = when(is_whole or first + block <= end, policy.compact, state)
        return (state, *others), records

    def play_into(index: Array, both: tuple[Any, Record]) -> tuple[Any, Record]:
        carry, records = play_block(both[0], origin + block * index)
        write = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
        return carry, jax.tree.map(write, both[1], records)

    def trim(column: Array) -> Array:
        return lax.dynamic_slice_in_dim(column.reshape(-1, *column.shape[2:]), lead, length)

    origin = jnp.asarray(start - lead, jnp.int32)
    carry: Any = (
        state,
        setup.world if is_reacting else None,
        setup.covariance and setup.covariance.gram,
    )
    carry = varying_as(setup.streams, carry)
    if stop is None:
        firsts = origin + block * jnp.arange(count, dtype=jnp.int32)
        carry, records = lax.scan(play_block, carry, firsts)
    else:
        shapes = jax.eval_shape(play_block, carry, origin)[1]
        records = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), shapes)
        needed = (stop - origin + block - 1) // block
        carry, records = lax.fori_loop(0, needed, play_into, (carry, records))
    found = _records.unpack(jax.tree.map(trim, records))
    action, reward, regret, failed = (found.pop(name) for name in _records.ALWAYS)
    found |= {} if setup.covariance is None else {GRAM: carry[2]}
    trace = Trace(action, reward, regret, carry[0], failed.any(), found)
    return with_world(trace, carry[1]) if is_reacting else trace

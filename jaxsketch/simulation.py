"""One run: one policy over one environment, compiled whole."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsketch._core import _checks, _clock
from jaxsketch._core._lapack import unbatched
from jaxsketch._core._linalg import working_dtype
from jaxsketch._core._optional import offer
from jaxsketch._core._pytree import Packed
from jaxsketch._core._transforms import sharded_by_compiler, varying_as
from jaxsketch._simulation import _covariance, _precision, _records
from jaxsketch._simulation._advance import GRAM, RunSetup, advance, with_arms_for
from jaxsketch._simulation._precision import is_imprecise
from jaxsketch._simulation._records import Diagnostics
from jaxsketch._simulation._trace import Trace
from jaxsketch.arms import Arms, SparseArms
from jaxsketch.envs._rows import with_sparse_arms
from jaxsketch.envs.base import Environment, Round, check_horizon, next_world, probe, reacts
from jaxsketch.policies.adapter import adapt
from jaxsketch.policies.base import Policy
from jaxsketch.policies.greedy_form import innermost

_GUESSING = (
    "All the arms of a round carry the same features here, so a policy without per_arm can only "
    "guess. Wrap it in js.per_arm, give a sweep wrap=js.per_arm, or give --protocol per-arm."
)


def simulate(
    key: Array,
    policy: Policy,
    env: Environment,
    horizon: int | None = None,
    *,
    state: Any = None,
    start: ArrayLike = 0,
    diagnostics: Diagnostics = (),
    whole_horizon: int | None = None,
    world: Any = None,
) -> Trace:
    """Play `horizon` rounds. It works under `jit`, `vmap`, `grad` and `shard_map`.

    Args:
        key: decides the rounds and the policy's draws. A sweep's seed s is `jax.random.key(s)`.
        policy: any object with `init`, `select` and `update`.
        env: any object with `init` and `draw`.
        horizon: the number of rounds; by default, the environment's natural length.
        state: a state to go on from, in place of a fresh one.
        start: the number of rounds that were played before, with the same key.
        diagnostics: what else to record each round: names, such as "width" or "shrinkage"; or
            functions of `(state, arms, action)` that give one number, alone or as
            `{name: function}`. One that names `policy`, `round` or `reward` is given them too.
        whole_horizon: what to tell a fresh state's `init`, if the run is going to be continued.
        world: the `world` of the trace to go on from, if the environment reacts.

    Returns:
        Each round's action, reward and regret, and the last state.

    Examples:
        >>> key, env = jax.random.key(0), js.envs.linear(8)
        >>> trace = js.simulate(key, js.oful(), env, horizon=100, diagnostics=["width"])
        >>> round(trace.diagnostics["width"].max().item(), 3), trace.state.round.item()
        (1.0, 100)
    """
    horizon = check_horizon(env, horizon, start)
    refuse_guessing(policy, env)
    if reacts(env) and world is None and (_checks.is_traced(start) or start):
        raise ValueError(
            "This environment reacts to the actions, so a run cannot go on from its key and start "
            "alone. Also give world=trace.world."
        )
    if whole_horizon is not None:
        whole_horizon = _checks.count("whole_horizon", whole_horizon, least=horizon)
    elif state is None and not _checks.is_traced(start):
        whole_horizon = int(start) + horizon  # type: ignore[arg-type]
    parts = Packed.of((policy, env, _records.read_diagnostics(diagnostics)))
    # A run from round 0 has all its blocks in known places.
    given = key, parts, state, world, None if isinstance(start, int) and not start else start
    is_read = not any(map(_checks.is_traced, jax.tree.leaves(given)))
    run = functools.partial(
        _simulate, horizon=horizon, whole_horizon=whole_horizon, is_read=is_read
    )
    trace, imprecise = sharded_by_compiler(run, *given)
    if is_read and not _checks.is_traced(imprecise) and imprecise:
        _precision.warn_of_rounding("this policy", trace.reward.dtype, stacklevel=2)
    return trace


@functools.partial(jax.jit, static_argnames=("horizon", "whole_horizon", "is_read"))
def _simulate(*given: Any, **settings: Any) -> tuple[Trace, Array | None]:
    return unbatched(functools.partial(_play, **settings), *given)


def _play(
    key: Array,
    parts: Packed,
    state: Any,
    world: Any,
    start: Any,
    horizon: int,
    whole_horizon: int | None,
    is_read: bool,
) -> tuple[Trace, Array | None]:
    policy, env, diagnostics = parts.unpack()
    setup, start = RunSetup.of(key, env), 0 if start is None else start
    if world is not None:
        setup = setup._replace(world=world)
    if _covariance.is_asked(diagnostics) and _covariance.is_offered(policy):
        if state is not None:
            raise ValueError(f"{_covariance.NAME} needs all the rows, so it takes no state.")
        setup = setup._replace(covariance=_covariance.Covariance(_covariance.first_gram(env)))
    if state is None:
        state = first_state(setup.init_key, policy, env, whole_horizon or start + horizon)
    else:
        state = _clock.align_blocks(adapt(policy), state, start)
    trace = advance(setup, policy, env, state, start, None, horizon, diagnostics)
    trace.diagnostics.pop(GRAM, None)
    trace = trace._replace(failed=trace.failed | ~_precision.is_finite(trace.state))
    if not is_read:
        return trace, None
    setup = setup._replace(world=trace.world) if reacts(env) else setup
    arms = functools.partial(last_arms, setup, with_arms_for(env, policy), start + horizon)
    return trace, is_imprecise(policy, trace.state, arms, start + horizon)


def _may_guess(policy: Policy, env: Environment) -> bool:
    settings, is_shared = adapt(policy).settings(), getattr(env, "shared_context", False)
    return is_shared and "exploration" in settings and not settings.get("per_arm")


def warn_if_guessing(policy: Policy, env: Environment) -> None:
    if _may_guess(policy, env):
        warnings.warn(_GUESSING, stacklevel=4)


def refuse_guessing(policy: Policy, env: Environment) -> None:
    """Refuse a policy that can only guess. One that may use the arms' positions gets a warning."""
    if _may_guess(policy, env) and getattr(innermost(policy), "ignores_positions", False):
        raise ValueError(_GUESSING)
    warn_if_guessing(policy, env)


def first_state(key: Array, policy: Policy, env: Environment, horizon: Any) -> Any:
    arms = probe(with_arms_for(env, policy)).arms
    known = {"num_arms": len(arms), "horizon": horizon, "dtype": working_dtype(arms.dtype)}
    init = offer(adapt(policy).init, sparse=isinstance(arms, SparseArms) or None)
    return init(arms.shape[1], key=key, **known)


def offered_diagnostics(policy: Policy, env: Environment) -> tuple[str, ...]:
    def record(key: Array) -> dict[str, Array]:
        round_, state = env.draw(key, env.init(key), jnp.int32(0)), first_state(key, policy, env, 1)
        return adapt(policy).diagnose(state, round_.arms, jnp.int32(0), round_.parameter)

    of_sketch = [_covariance.NAME] * _covariance.is_offered(policy)
    return (*jax.eval_shape(record, jax.random.key(0)), *of_sketch)


def last_arms(setup: RunSetup, env: Environment, played: Any) -> Arms:
    t = jnp.asarray(played - 1, jnp.int32)
    return env.draw(jax.random.fold_in(setup.streams[0], t), setup.world, t).arms


def rounds(
    key: Array,
    env: Environment,
    horizon: int | None = None,
    *,
    actions: ArrayLike | None = None,
    sparse: bool = False,
) -> Round:
    """The rounds that `simulate` would meet with this key.

    Args:
        key: that of the run.
        env: any environment.
        horizon: the number of rounds; by default, the environment's natural length.
        actions: (horizon,): what was played, such as a trace's `action`. An environment that
            reacts needs them for more than its first round.
        sparse: leave the arms of a wide sparse table as `SparseArms`, as our policies get them.

    Returns:
        A `Round` whose arrays have a first axis of time.

    Examples:
        >>> js.rounds(jax.random.key(0), js.envs.linear(8, num_arms=3), horizon=5).arms.shape
        (5, 3, 8)
    """
    env = with_sparse_arms(env) if _checks.flag("sparse", sparse) else env
    world, _, streams, _ = RunSetup.of(key, env)
    if actions is not None:
        actions = jnp.asarray(actions)
        if actions.ndim != 1 or actions.dtype.kind not in "iu" or len(actions) < (horizon or 0):
            raise ValueError(
                "actions must hold a whole number for each round; got "
                f"{actions.dtype} of shape {actions.shape}."
            )
        horizon = len(actions) if horizon is None else horizon
    times = jnp.arange(check_horizon(env, horizon), dtype=jnp.int32)

    def draw(world: Any, t: Array) -> Round:
        return env.draw(jax.random.fold_in(streams[0], t), world, t)

    if not reacts(env) or len(times) == 1:
        return lax.map(functools.partial(draw, world), times)
    if actions is None:
        raise ValueError(
            "This environment reacts to the actions, so its rounds differ from policy to policy. "
            "Give actions=trace.action."
        )

    def replay(world: Any, turn: tuple[Array, Array]) -> tuple[Any, Round]:
        round_ = draw(world, turn[0])
        return next_world(env, world, round_, turn[1]), round_

    played = actions[: len(times)].astype(jnp.int32)
    return lax.scan(replay, varying_as(streams, world), (times, played))[1]

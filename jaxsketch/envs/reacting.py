"""Wrappers that make an environment react to the arms that were played."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch._core import _checks
from jaxsketch._core._linalg import working_dtype
from jaxsketch._core._pytree import pytree, static
from jaxsketch.envs.base import Environment, Round, Scalar, probe, reacts

# The optional attributes of an environment that a wrapper takes from the wrapped one.
_FORWARDED = (
    *("horizon", "limit", "bounds", "finite", "shared_context", "spectrum", "reshuffles"),
    *("why_short", "why_limited"),
)


class World(NamedTuple):
    inner: Any  # The wrapped environment's world.
    arms: Array  # (K,): whether each arm is still allowed, or how much reward it has lost


@pytree
class Wrapper:
    """An environment around another, whose optional attributes it has too."""

    env: Any

    can_stay_sparse = True

    def __getattr__(self, name: str) -> Any:
        if name not in _FORWARDED:
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")
        return getattr(self.env, name)

    def _react(self, world: World, round_: Round, action: Array, arms: Array) -> World:
        inner = self.env.react(world.inner, round_, action) if reacts(self.env) else world.inner
        return World(inner, arms)


@pytree
class NoRepeats(Wrapper):
    num_arms: int = static()

    @property
    def limit(self) -> int:
        return min(self.num_arms, getattr(self.env, "limit", None) or self.num_arms)

    @property
    def horizon(self) -> int:
        half = max(self.num_arms // 2, 1)
        return min(half, self.limit, getattr(self.env, "horizon", None) or half)

    @property
    def why_limited(self) -> str:
        return f"None of its {self.num_arms:,} arms is played twice."

    def init(self, key: Array) -> World:
        return World(self.env.init(key), jnp.ones(self.num_arms, bool))

    def draw(self, key: Array, world: World, t: Array) -> Round:
        round_ = self.env.draw(key, world.inner, t)
        return round_._replace(mask=world.arms if round_.mask is None else round_.mask & world.arms)

    def react(self, world: World, round_: Round, action: Array) -> World:
        return self._react(world, round_, action, world.arms.at[action].set(False))


@pytree
class Fatigue(Wrapper):
    num_arms: int = static()
    drop: Any
    recovery: Any
    dtype: Any = static()

    @property
    def bounds(self) -> dict[str, float]:
        """The wrapped bounds without that on w*, since the rewards are no longer linear."""
        known = getattr(self.env, "bounds", None) or {}
        return {name: value for name, value in known.items() if name != "parameter_norm"}

    def init(self, key: Array) -> World:
        return World(self.env.init(key), jnp.zeros(self.num_arms, self.dtype))

    def draw(self, key: Array, world: World, t: Array) -> Round:
        round_ = self.env.draw(key, world.inner, t)
        expected = None if round_.expected is None else round_.expected - world.arms
        return round_._replace(
            rewards=round_.rewards - world.arms, expected=expected, parameter=None
        )

    def react(self, world: World, round_: Round, action: Array) -> World:
        drop, kept = (jnp.asarray(x, self.dtype) for x in (self.drop, 1 - self.recovery))
        return self._react(world, round_, action, (kept * world.arms).at[action].add(drop))


def no_repeats(env: Environment) -> NoRepeats:
    """Mask each arm for the rest of the run once it has been played.

    Args:
        env: an environment whose arm k is the same item in every round, such as `fixed`.

    Returns:
        An environment of at most K rounds. Its natural horizon is K / 2, since after all K every
        policy has played the same arms.

    Examples:
        >>> js.envs.no_repeats(js.envs.fixed(np.eye(6), np.arange(6.0))).horizon
        3
    """
    return NoRepeats(env, len(_probe_fixed_arms("no_repeats", env).arms))


def fatigue(env: Environment, drop: Scalar = 0.1, recovery: Scalar = 0.1) -> Fatigue:
    """Let an arm pay less for a while after each time that it is played.

    An arm that is played in every round ends up `drop / recovery` below what it paid at first.
    Rewards that were 0 or 1 take other values too.

    Args:
        env: an environment whose arm k is the same item in every round, such as `fixed`.
        drop: what each play takes off that arm's reward, from the next round on.
        recovery: the share of each arm's loss that it regains in a round, from 0 to 1.

    Returns:
        An environment with the same arms, whose features do not show the fatigue.

    Examples:
        >>> js.envs.fatigue(js.envs.fixed(np.eye(2), [0.0, 1.0]), drop=0.2).bounds
        {'noise': 0.1, 'arm_norm': 1.0}
    """
    shapes, drop = _probe_fixed_arms("fatigue", env), _checks.non_negative("drop", drop)
    recovery = _checks.number("recovery", recovery, "from 0 to 1", lambda x: 0 <= x <= 1)
    return Fatigue(env, len(shapes.arms), drop, recovery, working_dtype(shapes.rewards.dtype))


def _probe_fixed_arms(wrapper: str, env: Environment) -> Round:
    """The shapes of a round. An environment that draws new arms in each round is refused."""
    if getattr(env, "fresh_arms", False):
        raise ValueError(
            f"{wrapper} needs arm k to be the same item in every round, and this environment draws "
            "new ones. Use envs.fixed, or envs.linear with fixed_arms=True."
        )
    return probe(env)

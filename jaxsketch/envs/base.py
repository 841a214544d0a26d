"""What an environment is."""

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxsketch._core import _checks
from jaxsketch._core._pytree import choose, is_key

if TYPE_CHECKING:
    from scipy import sparse

Features: TypeAlias = "ArrayLike | sparse.sparray | sparse.spmatrix"
Scalar: TypeAlias = float | Array  # It may be traced.


class Round(NamedTuple):
    """One round, with the outcome of every arm. The policy sees only `arms` and `mask`.

    Attributes:
        arms: (K, d): each arm's features.
        rewards: (K,): what each arm would pay.
        expected: (K,): the means from which regret is counted; None where they are unknown.
        mask: (K,) of bool: the arms that may be chosen; None for all.
        observed: (K,) of bool: the arms whose reward would be revealed; None for all.
        parameter: (d,): w*, where it is known.

    Examples:
        >>> js.envs.Round(arms=jnp.eye(2), rewards=jnp.array([0.0, 1.0])).arms.shape
        (2, 2)
    """

    arms: Array
    rewards: Array
    expected: Array | None = None
    mask: Array | None = None
    observed: Array | None = None
    parameter: Array | None = None


class Environment(Protocol):
    """Any object with these two methods. A NamedTuple's arrays enter `jit` as arguments.

    With a third, `react(world, round, action)`, it answers the policy: that gives the world of the
    next round, in the same shapes, from the `Round` just played and the allowed arm chosen in it.

    It may also have: `horizon`, its natural length; `limit`, the most rounds that it can give;
    `bounds`, the keywords of `theory.radius` that it knows; `finite`, true if no arm can hold a
    NaN; `shared_context`, true if all arms of a round carry the same features; and `spectrum()`,
    the eigenvalues of an arm's second moment.

    Examples:
        >>> class Coins:
        ...     def init(self, key):
        ...         return jax.random.uniform(key, (3,))
        ...
        ...     def draw(self, key, world, t):
        ...         rewards = jax.random.bernoulli(key, world).astype(float)
        ...         return js.envs.Round(jnp.eye(3), rewards, expected=world)
        >>> js.rounds(jax.random.key(0), Coins(), horizon=5).rewards.shape
        (5, 3)
    """

    def init(self, key: Array) -> Any:
        """Draw the world, such as w*. Only `react` can change it.

        Args:
            key: the run's own.

        Returns:
            The world: any pytree of arrays, or None.
        """

    def draw(self, key: Array, world: Any, t: Array) -> Round:
        """Draw a round, from these arguments alone.

        Args:
            key: that round's own.
            world: what `init` gave, or `react` last did.
            t: (): the round's number, counted from 0. It is traced.

        Returns:
            The round, whose shapes are the same for every `t`.
        """


def probe(env: Environment) -> Round:
    """The shapes of a round."""
    for method in ("init", "draw"):
        if not hasattr(env, method):
            raise ValueError(f"An environment needs a method {method}; {type(env)} has none.")

    key = jax.eval_shape(jax.random.key, 0)
    shapes = jax.eval_shape(lambda key: env.draw(key, env.init(key), jnp.int32(0)), key)
    if not isinstance(shapes, Round) or shapes.arms.ndim != 2:
        raise ValueError("An environment's draw must return a Round whose arms have shape (K, d).")
    for name in ("rewards", "expected", "mask", "observed"):
        field = getattr(shapes, name)
        if field is not None and field.shape != shapes.arms.shape[:1]:
            raise ValueError(
                f"A round has {len(shapes.arms)} arms, but its {name} has shape {field.shape}."
            )
    return shapes


def reacts(env: Environment) -> bool:
    return callable(getattr(env, "react", None))


def next_world(env: Any, world: Any, round_: Round, action: Array) -> Any:
    """`env.react`, if an allowed arm was played. It never sees -1, which would index the last."""
    arm = jnp.clip(action, 0, len(round_.arms) - 1).astype(jnp.int32)
    is_played = arm == action
    if round_.mask is not None:
        is_played &= jnp.asarray(round_.mask)[arm]
    world = jax.tree.map(jnp.asarray, world)
    return choose(is_played, _in_types_of(world, env.react(world, round_, arm)), world)


def _in_types_of(world: Any, reacted: Any) -> Any:
    """A scan carries the world, so it must keep its shapes and types."""
    before, after = (jax.tree.structure(tree) for tree in (world, reacted))
    if before != after:  # type: ignore[operator]
        raise ValueError(f"react must return a world like that of init, {before}; got {after}.")

    def cast(path: Any, old: Array, new: Any) -> Array:
        new = jnp.asarray(new)
        has_keys = is_key(old) or is_key(new)
        fits = old.dtype == new.dtype or (
            not has_keys and np.can_cast(new.dtype, old.dtype, "same_kind")
        )
        if old.shape != new.shape or not fits:
            raise ValueError(
                f"react turns world{jax.tree_util.keystr(path)} from {old.dtype} of shape "
                f"{old.shape} into {new.dtype} of shape {new.shape}. Let init give that."
            )
        return new if has_keys else new.astype(old.dtype)

    return jax.tree.map_with_path(cast, world, reacted)


def has_same_rounds(env: Environment) -> bool:
    """Whether the arms and what they pay are free of the key. Which are revealed may not be.

    If the environment reacts, they are so after the same actions.
    """

    def outcomes(key: Array, t: Array) -> tuple[Array | None, ...]:
        def play(_: Array, world: Any) -> Any:
            return next_world(env, world, env.draw(key, world, t), t)

        world = env.init(key)
        if reacts(env):  # Over a loop, `vmap` follows the key as far as it can ever reach.
            world = lax.fori_loop(0, 2, play, world)
        round_ = env.draw(key, world, t)
        return round_.arms, round_.rewards, round_.expected, round_.mask

    def over_keys(t: Array) -> Any:
        keys = jax.random.split(jax.random.key(0))
        return jax.vmap(outcomes, (0, None), out_axes=None)(keys, t)

    try:
        jax.eval_shape(over_keys, jnp.int32(0))
    except (ValueError, NotImplementedError):
        # `vmap` refuses to drop the axis of an output that depends on it, or to batch a callback.
        return False
    return True


def resolve_horizon(env: Environment, horizon: int | None, start: int = 0) -> int:
    """The rounds to play from `start`: `horizon`, or else all that the environment has."""
    if horizon is None:
        natural = getattr(env, "horizon", None)
        if natural is None:
            raise ValueError("This environment has no natural length, so give a horizon.")
        horizon = natural - start
    horizon = _checks.count("horizon", horizon)
    limit = getattr(env, "limit", None) or 2**31 - 2**20
    if start + horizon > limit:
        raise ValueError(
            f"The environment has {limit:,} rounds, but the horizon asks for {start + horizon:,}. "
            f"{getattr(env, 'why_limited', '')}".rstrip()
        )
    return horizon


def check_horizon(env: Environment, horizon: int | None, start: Any = 0) -> int:
    """`resolve_horizon`, with a warning where the data are too few for it to mean much."""
    start = 0 if _checks.is_traced(start) else _checks.count("start", start, least=0)
    horizon = resolve_horizon(env, horizon, start)
    natural = getattr(env, "horizon", None)
    if natural and getattr(env, "reshuffles", False) and start + horizon > natural:
        warnings.warn(
            f"The horizon of {start + horizon:,} is longer than the {natural:,} rounds that the "
            "data give, so rows are reshuffled and met again.",
            stacklevel=3,
        )
    if start + horizon == natural and (why := getattr(env, "why_short", None)):
        warnings.warn(why, stacklevel=3)
    return horizon

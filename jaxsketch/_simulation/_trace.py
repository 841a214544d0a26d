"""What a run returns."""

from typing import Any, NamedTuple

import jax
from jax import Array


class Trace(NamedTuple):
    """The outcome of one run.

    Attributes:
        action: (horizon,): -1 where the mask allowed no arm.
        reward: (horizon,): 0 where no reward was revealed.
        regret: (horizon,): the best allowed arm's mean less the chosen one's; NaN if unknown.
        state: the policy's last state.
        failed: (): whether a reward, an arm or the state was not finite.
        diagnostics: (horizon,) for each that was asked for.

    Examples:
        >>> env = js.envs.fixed(np.eye(2), [0.0, 1.0])
        >>> trace = js.simulate(jax.random.key(0), js.uniform(), env, horizon=3)
        >>> trace.regret.shape, trace.failed.item()
        ((3,), False)
    """

    action: Array
    reward: Array
    regret: Array
    state: Any
    failed: Array
    diagnostics: dict[str, Array]

    @property
    def world(self) -> Any:
        """The world of the next round, if the environment reacts. It is no field of the tuple."""
        return None


class _TraceWithWorld(Trace):
    """It unpacks like any `Trace`, and yet its world passes through `jit` and `vmap`."""

    world: Any = None

    def _replace(self, **fields: Any) -> Any:
        return with_world(super()._replace(**fields), self.world)


def with_world(trace: Trace, world: Any) -> _TraceWithWorld:
    extended = _TraceWithWorld(*trace)
    extended.world = world
    return extended


jax.tree_util.register_pytree_with_keys(
    _TraceWithWorld,
    lambda trace: (
        [(jax.tree_util.GetAttrKey(n), getattr(trace, n)) for n in (*Trace._fields, "world")],
        None,
    ),
    lambda _, children: with_world(Trace(*children[:-1]), children[-1]),  # type: ignore[index]
)

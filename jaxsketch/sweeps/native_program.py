"""A sweep's program for a policy that a kernel plays.

It has small parts, which Python calls in turn. The drawing of rounds is by far the slowest of them
to compile. It is the same for every policy, so all the policies on a problem share it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsketch._core._pytree import Packed
from jaxsketch._simulation import _stretches
from jaxsketch._simulation._advance import Stage, suited
from jaxsketch._simulation._stretches import Drawn
from jaxsketch.envs._rows import with_sparse_arms
from jaxsketch.simulation import is_imprecise
from jaxsketch.sweeps.program import Carry, Inputs, Outputs, Spec, over, over_batch

CLOCK = jax.ShapeDtypeStruct((3,), np.int32)  # As `_stretches.play` takes it.
# Seeds with so many bytes in a stretch are drawn in turn, so that their temporaries stay cached.
_DRAWN_ALONE = 2**15


class Parts(NamedTuple):
    """The compiled functions, and the rounds in a stretch."""

    begin: Callable[..., Carry]
    draw: Callable[..., Drawn]
    play: Callable[..., tuple[Carry, Array, dict[str, Array]]]
    judge: Callable[..., Array]
    stretch: int

    def step(self, inputs: Inputs, state: Carry, start: int, stop: int) -> Outputs:
        """As `program.step`. Stretches begin at multiples of their length, wherever a call does."""
        state, played = self.begin(inputs) if start == 0 else state, []
        if start == stop:  # The set-up is being timed, of which the drawing is no part.
            return Outputs(state, {}, {}, np.array(False))  # type: ignore[arg-type]
        for first in range(start - start % self.stretch, stop, self.stretch):
            clock = np.array([first, start, stop], np.int32)
            drawn = self.draw(inputs.env, inputs.stages, clock)
            state, outcomes, finals = self.play(inputs, state, drawn, clock)
            played.append(np.asarray(outcomes)[..., max(start - first, 0) : stop - first])
        curves = _stretches.by_name(np.concatenate(played, axis=-1))
        return Outputs(state, curves, finals, curves.pop("failed").any(axis=-1))

    def check(self, inputs: Inputs, state: Carry) -> Array:
        """As `program.check`."""
        clock = np.array([-1, -1, 0], np.int32) + np.asarray(inputs.horizon)
        return self.judge(inputs, state, self.draw(inputs.env, inputs.stages, clock))


def one_round(is_sparse: bool, env: Packed, stages: Stage) -> Any:
    """`_stretches.one_round`, for a batch's first seed."""
    found = []

    def trace(env: Packed, stages: Stage) -> None:
        stage = jax.tree.map(lambda leaf: leaf[0], stages)
        found.append(_stretches.one_round(stage, _unpacked(env, is_sparse)))

    jax.eval_shape(trace, env, stages)
    return found[0]


def draw(
    is_sparse: bool, stretch: int, round_bytes: int, env: Packed, stages: Stage, clock: Array
) -> Drawn:
    def of_seed(stage: Stage) -> Drawn:
        return _stretches.draw(stage, _unpacked(env, is_sparse), clock, stretch)

    seeds = len(stages.init_key)
    if seeds > 1 and stretch * round_bytes >= _DRAWN_ALONE:
        return jax.lax.map(of_seed, stages)
    return over(of_seed, seeds)(stages)


def play(
    spec: Spec, width: int, inputs: Inputs, state: Carry, drawn: Drawn, clock: Array
) -> tuple[Carry, Array, dict[str, Array]]:
    def run(seed: tuple[Stage, Drawn], values: dict[str, Array], carry: Carry) -> Any:
        policy, (stage, drawn) = spec.template.build(**values), seed
        env = suited(inputs.env.unpack(), policy)
        state, _, outcomes = _stretches.play(stage, policy, env, carry.policy, drawn, clock)
        return Carry(state), outcomes, policy.summarise(state)

    # Not `over_batch`: to drop an axis of length 1 makes XLA copy the state on its way in and out.
    each = jax.vmap(jax.vmap(run, (None, 0, 0), axis_size=width))
    return each((inputs.stages, drawn), inputs.values, state)


def judge(spec: Spec, width: int, inputs: Inputs, state: Carry, drawn: Drawn) -> Array:
    def run(drawn: Drawn, values: dict[str, Array], carry: Carry) -> Array:
        last = jax.tree.map(lambda leaf: leaf[0], drawn)
        arms = _stretches.arms_of(last, inputs.env.unpack())
        return is_imprecise(
            spec.template.build(**values), carry.policy, lambda: arms, inputs.horizon
        )

    return over_batch(run, width, inputs._replace(stages=drawn), state)  # type: ignore[arg-type]


def _unpacked(env: Packed, is_sparse: bool) -> Any:
    return with_sparse_arms(env.unpack()) if is_sparse else env.unpack()

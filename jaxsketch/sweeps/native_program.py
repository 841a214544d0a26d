"""A sweep's program for a policy that a kernel plays.

A kernel plays a *stretch* at a time: a fixed number of rounds that are drawn in advance. Python
calls four compiled functions in turn. The one that draws the rounds is by far the slowest to
compile, and all the policies on a problem share it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsketch._core._pytree import Packed
from jaxsketch._simulation import _stretches
from jaxsketch._simulation._advance import RunSetup, with_arms_for
from jaxsketch._simulation._stretches import Drawn
from jaxsketch.envs._rows import with_sparse_arms
from jaxsketch.simulation import is_imprecise
from jaxsketch.sweeps.program import Carry, Inputs, Outputs, Spec, each_run, over

CLOCK = jax.ShapeDtypeStruct((3,), np.int32)  # As `_stretches.play` takes it.
# From this many bytes in a stretch, seeds are drawn in turn, so that temporaries stay in cache.
_DRAWN_ALONE = 2**15


class Parts(NamedTuple):
    """The compiled functions, and the rounds in a stretch."""

    begin: Callable[..., Carry]
    draw: Callable[..., Drawn]
    play: Callable[..., Any]
    check_precision: Callable[..., Array]
    stretch: int

    def step(self, inputs: Inputs, state: Carry, start: int, stop: int) -> Outputs:
        """As `program.step`. Stretches begin at multiples of their length, whatever `start` is."""
        state, played = self.begin(inputs) if start == 0 else state, []
        if start == stop:  # An empty call times the set-up, so no rounds are drawn.
            return Outputs(state, {}, {}, False)
        for first in range(start - start % self.stretch, stop, self.stretch):
            clock = np.array([first, start, stop], np.int32)
            drawn = self.draw(inputs.env, inputs.setups, clock)
            state, outcomes, finals = self.play(inputs, state, drawn, clock)
            played.append(np.asarray(outcomes)[..., max(start - first, 0) : stop - first])
        curves = _stretches.by_name(np.concatenate(played, axis=-1))
        return Outputs(state, curves, finals, curves.pop("failed").any(axis=-1))

    def check(self, inputs: Inputs, state: Carry) -> Array:
        """As `program.check`."""
        clock = np.array([-1, -1, 0], np.int32) + np.asarray(inputs.horizon)
        return self.check_precision(inputs, state, self.draw(inputs.env, inputs.setups, clock))


def one_round(is_sparse: bool, env: Packed, setups: RunSetup) -> Any:
    """`_stretches.one_round`, for a batch's first seed."""
    setup = jax.tree.map(lambda leaf: leaf[0], setups)
    return _stretches.one_round(setup, _unpacked(env, is_sparse))


def draw(
    is_sparse: bool, stretch: int, round_bytes: int, env: Packed, setups: RunSetup, clock: Array
) -> Drawn:
    """Draw one stretch of rounds for each seed."""

    def of_seed(setup: RunSetup) -> Drawn:
        return _stretches.draw(setup, _unpacked(env, is_sparse), clock, stretch)

    seeds = len(setups.init_key)
    if seeds > 1 and stretch * round_bytes >= _DRAWN_ALONE:
        return jax.lax.map(of_seed, setups)
    return over(of_seed, seeds, setups)


def play(spec: Spec, inputs: Inputs, state: Carry, drawn: Drawn, clock: Array) -> Any:
    """Play a stretch. Returns the states, the outcomes of the rounds, and the states' summaries."""

    def run(setup: RunSetup, drawn: Drawn, values: dict[str, Array], carry: Carry) -> Any:
        policy = spec.template.build(**values)
        env = with_arms_for(inputs.env.unpack(), policy)
        state, _, outcomes = _stretches.play(setup, policy, env, carry.policy, drawn, clock)
        return Carry(state), outcomes, policy.summarise(state)

    # `over` would drop an axis of length 1, which makes XLA copy the state on its way in and out.
    each = jax.vmap(jax.vmap(run, (None, None, 0, 0), axis_size=spec.width))
    return each(inputs.setups, drawn, inputs.values, state)


def check_precision(spec: Spec, inputs: Inputs, state: Carry, last: Any) -> Array:
    """Whether rounding decides each run's choices in the first round of the stretch `last`."""

    def run(policy: Any, env: Any, last: Drawn, carry: Carry) -> Array:
        arms = _stretches.arms_of(jax.tree.map(lambda leaf: leaf[0], last), env)
        return is_imprecise(policy, carry.policy, lambda: arms, inputs.horizon)

    return each_run(run, spec, inputs._replace(setups=last), state)


def _unpacked(env: Packed, is_sparse: bool) -> Any:
    return with_sparse_arms(env.unpack()) if is_sparse else env.unpack()

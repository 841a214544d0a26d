"""Recursive least squares whose widths grow for arms that have been neglected."""

import jax.numpy as jnp
from jax import Array

from jaxsketch._core._pytree import pytree
from jaxsketch.arms import Arms
from jaxsketch.estimators.base import Belief
from jaxsketch.estimators.recursive import Recursive, RecursiveState
from jaxsketch.estimators.sketched import linear_settings
from jaxsketch.sketches._directions import coordinates
from jaxsketch.sketches.low_rank import LowRank

# With β = 0.3, the squared radius then grows by about half the logarithm, as Hoeffding's bound for
# rewards from 0 to 1 asks.
_GROWTH = 6.0


@pytree
class Revisiting(Recursive):
    """With a constant radius, a fixed arm that was dropped by bad luck is never tried again.

    So the radius grows with the logarithm of an arm's squared width over that of the usual played
    arm, as in MOSS, by Audibert and Bubeck, 2009. Arms that change each round seldom feel it.
    """

    _kernel = "revisiting"

    def predict(self, state: RecursiveState, arms: Arms) -> tuple[Array, Array]:
        return super().believe(state, arms)[:2]

    def believe(self, state: RecursiveState, arms: Arms) -> Belief:
        belief = super().believe(state, arms)
        leverages = belief.width**2 / (1 + belief.width**2)
        neglect = jnp.log(jnp.maximum(leverages * self._rounds(state) / self._dimension(state), 1))
        return belief._replace(width=belief.width * jnp.sqrt(1 + _GROWTH * neglect))

    def after_rounds(self, state: RecursiveState, rounds: Array) -> RecursiveState:
        """The state by which `per_arm` scores an arm, when the usual arm has had these rounds."""
        return state._replace(round=jnp.maximum(state.round, rounds))

    def _rounds(self, state: RecursiveState) -> Array:
        """The number of rounds, each by its weight."""
        rounds = state.round.astype(state.weights.dtype)
        if self.discount is None:
            return rounds
        forgotten = 1 - jnp.asarray(self.discount, rounds.dtype)
        return rounds / jnp.maximum(rounds * forgotten, 1)

    def _dimension(self, state: RecursiveState) -> Array:
        """About the sum of the played arms' squared widths, which is the trace of V⁻¹X'X."""
        sketch_state, floor = state.sketch, self.sketch.floor(state.sketch)
        squares = jnp.sum(coordinates(sketch_state) ** 2, axis=0)
        lost = self.sketch._rank(sketch_state, len(state.weights)) * sketch_state.shrinkage
        return jnp.maximum(jnp.sum(squares / (squares + floor)) + lost / floor, 1)


def revisiting(
    sketch: LowRank, *, discount: object = None, prior_mean: object = None
) -> Revisiting:
    """The estimator of `sketched_ucb`. Its arguments are those of `recursive`."""
    return Revisiting(*linear_settings(sketch, discount, prior_mean))

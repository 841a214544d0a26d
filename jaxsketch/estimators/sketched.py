"""Base classes of the estimators that hold a sketch."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsketch._core import _checks
from jaxsketch._core._pytree import pytree
from jaxsketch.arms import Arms, blank, dense, dot, scale
from jaxsketch.estimators.base import Batch, Belief, Estimator, Feedback, SearchSpace
from jaxsketch.sketches._many_arms import are_few
from jaxsketch.sketches.base import Distribution, Sketch


@pytree
class SketchEstimator(Estimator[Any]):
    """An estimator whose widths come from `sketch`, with that sketch's state in `state.sketch`."""

    sketch: Sketch

    ignores_positions = True

    @property
    def takes_sparse_arms(self) -> bool:  # type: ignore[override]
        return self.sketch.takes_sparse_arms

    def belief(self, state: Any, mean: Array, features: Arms) -> Belief:
        """The belief about arms with these means, and these features in the sketch's space.

        `features` may have further rows, so that the compiler shares one product with the caller.
        """
        sketch, sketch_state, count = self.sketch, state.sketch, len(mean)

        def draw(key: Array, distribution: Distribution) -> Array:
            sample = sketch.sample(key, sketch_state, features.shape[1], None, distribution)
            return dot(features, sample)[:count]

        return Belief(mean, sketch.widths(sketch_state, features)[:count], draw)

    def period(self, state: Any) -> int:
        return self.sketch.period(state.sketch)

    def pending(self, state: Any) -> Array:
        return self.sketch.pending(state.sketch)

    def compact(self, state: Any) -> Any:
        return state._replace(sketch=self.sketch.compact(state.sketch))

    def check_merge(self, a: Any, b: Any) -> None:
        super().check_merge(a, b)
        self.sketch._check_merge(a.sketch, b.sketch)

    def settings(self) -> dict[str, Any]:
        return self.sketch.settings()

    def search_space(self) -> SearchSpace:
        return {"ridge": (0.1, 1.0, 10.0)}

    def summarise(self, state: Any) -> dict[str, Array]:
        return self.sketch.summarise(state.sketch)


@pytree
class LinearEstimator(SketchEstimator):
    """An estimator whose means are x'w, where w starts at `prior_mean`."""

    discount: Any
    prior_mean: Array | None

    is_linear = True

    def weights(self, state: Any) -> Array:
        """The estimate of w*, (d,)."""
        raise NotImplementedError

    def sample(
        self,
        key: Array,
        state: Any,
        beta: ArrayLike = 1.0,
        distribution: Distribution = jax.random.normal,
    ) -> Array:
        """A weight vector (d,), drawn around the estimate with covariance β²V⁻¹."""
        weights = self.weights(state)
        return weights + beta * self.sketch.sample(
            key, state.sketch, len(weights), None, distribution
        )

    def by_weights(self, state: Any, arms: Arms, weights: Array) -> Belief:
        """The belief whose means are the products of the arms with `weights`."""

        def sample(key: Array, distribution: Distribution, beta: Array) -> Array:
            error = self.sketch.sample(key, state.sketch, len(weights), None, distribution)
            return dot(arms, weights + beta * error)

        return self.belief(state, dot(arms, weights), arms)._replace(sample=sample)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"discount": self.discount, "prior_mean": self.prior_mean}

    def prior(self, like: Array) -> Array:
        """`prior_mean`, or zeros, with the shape and type of `like`."""
        return prior_like(self.prior_mean, like)

    def discounted(self, state: Any, batch: Batch) -> tuple[Any, Arms, Array]:
        """The state discounted by a batch's rounds, and the rows and rewards scaled by age."""
        if self.discount is None:
            return state, batch.rows, batch.rewards
        later = batch.weights.sum() - jnp.cumsum(batch.weights)
        roots = decay(self.discount, later / 2, batch.rewards.dtype)
        return self.age(state, batch.weights.sum()), scale(batch.rows, roots), batch.rewards * roots


def decay(discount: ArrayLike, rounds: Array, dtype: Any) -> Array:
    """The weight that a round keeps after so many more."""
    discount = jnp.asarray(discount, dtype)
    return jnp.where(rounds == 1, discount, discount ** jnp.asarray(rounds, dtype))


def played_only(feedback: Feedback) -> Feedback:
    """Drop the arms that were not played, unless so few that `select` has whitened them all."""
    if are_few(feedback.arms):
        return feedback
    return feedback._replace(arms=dense(feedback.arms[feedback.action])[None], action=jnp.int32(0))


def played(arms: Arms, action: Array, weight: Array) -> Array:
    """The row that was played, (d,); zeros for a round of weight 0."""
    return dense(blank(arms[action], weight > 0))


def expected_by(prior_mean: Array | None, arms: Arms) -> ArrayLike:
    """The rewards that the prior mean predicts for the arms."""
    return 0 if prior_mean is None else dot(arms, prior_mean.astype(arms.dtype))


def prior_like(prior_mean: Array | None, like: Array) -> Array:
    if prior_mean is None:
        return jnp.zeros_like(like)
    if prior_mean.shape != like.shape:
        raise ValueError(f"prior_mean must have shape {like.shape}, got {prior_mean.shape}.")
    return jnp.array(prior_mean, like.dtype)  # A copy, since a state may be donated.


def check_sketch(sketch: Any) -> Sketch:
    if not isinstance(sketch, Sketch):
        raise ValueError(f"sketch must be a sketch, such as sketches.diagonal(); got {sketch!r}.")
    return sketch


def linear_settings(sketch: Any, discount: Any, prior_mean: Any) -> tuple[Sketch, Any, Any]:
    """The fields of a `LinearEstimator`, checked."""
    check_sketch(sketch)
    if discount is not None:
        discount = _checks.fraction("discount", discount)
        if not sketch.can_forget:
            raise ValueError(
                f"The {type(sketch).__name__} sketch cannot discount its rows. exact and "
                "random_projection can with can_forget=True, and your own with a method forget."
            )
    return sketch, discount, _checks.optional_vector("prior_mean", prior_mean)

"""The wrapper that maps each arm to features before a policy sees it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._core import _checks
from jaxsketch._core._clock import INVALID
from jaxsketch._core._linalg import default_dtype
from jaxsketch._core._pytree import checked, pytree
from jaxsketch._core._transforms import compiled
from jaxsketch.arms import Arms, are_finite, as_arms, blank, check_arms
from jaxsketch.estimators.base import Batch, Feedback, SearchSpace
from jaxsketch.features import FeatureMap, as_map
from jaxsketch.policies._wrapper import Wrapper
from jaxsketch.policies.adapter import adapt
from jaxsketch.policies.base import Policy, Prediction


@checked
class FeaturesState(NamedTuple):
    model: Any  # The wrapped policy's state.
    signature: Array  # (4,): identifies the map. It is NaN after a merge of two maps.
    no_arms: Array  # (0, d): an empty array that records an arm's length and dtype


@pytree
class WithFeatures(Wrapper):
    """It gives the wrapped policy every round, and so keeps no clock of its own."""

    features: FeatureMap

    def init(
        self,
        dim: int,
        *,
        key: Array | None = None,
        num_arms: int | None = None,
        horizon: int | None = None,
        dtype: DTypeLike | None = None,
        sparse: bool = False,
    ) -> FeaturesState:
        dim, own = _checks.count("dim", dim), default_dtype(dtype)
        size = jax.eval_shape(lambda: self.features(jnp.zeros((1, dim), own))).shape[1]
        model = self.inner.init(size, key=key, num_arms=num_arms, horizon=horizon, dtype=dtype)
        signature = lax.stop_gradient(self.features.signature(dim, own))
        return FeaturesState(model, signature, jnp.zeros((0, dim), own))

    def model(self, state: FeaturesState) -> Any:
        return state.model

    def view(self, state: FeaturesState, arms: Arms) -> Array:
        arms = check_arms(arms, state.no_arms.shape[-1], state.no_arms.dtype)
        # A map may turn infinity into a number, and NaN must not reach its derivative.
        finite = are_finite(arms)
        return jnp.where(finite[:, None], self.features(blank(arms, finite)), jnp.nan)

    def predict(self, state: FeaturesState, arms: Arms) -> Prediction:
        """Each arm's estimated reward and its width, (K,) each."""
        return compiled(_predict, self, state, as_arms(arms))

    def scores(self, key: Array, state: FeaturesState, arms: Arms) -> Array:
        """The scores (K,) that decide the choice, such as upper bounds or a Thompson sample."""
        return compiled(_scores, self, key, state, as_arms(arms))

    def choose(self, key: Array, scores: Array, mask: Array | None = None) -> Array:
        """Draw an arm, given every arm's score."""
        return self.inner.choose(key, scores, mask)

    def learn(self, state: FeaturesState, feedback: Feedback) -> FeaturesState:
        feedback = feedback._replace(arms=self.view(state, feedback.arms))
        return state._replace(model=self.inner.learn(state.model, feedback))

    def learn_batch(self, state: FeaturesState, batch: Batch) -> FeaturesState:
        rows = blank(self.view(state, batch.rows), batch.weights > 0)
        return state._replace(model=self.inner.learn_batch(state.model, batch._replace(rows=rows)))

    def check_merge(self, a: FeaturesState, b: FeaturesState) -> None:
        same = _share_a_map(a, b)
        if not _checks.is_traced(same) and not same:
            raise ValueError(
                "These states cannot be merged: they were made with different feature maps, so "
                "their weights mean different things. Give both the same seed and bandwidth, or "
                "the same function."
            )
        self.inner.check_merge(a.model, b.model)

    def join(self, a: FeaturesState, b: FeaturesState) -> FeaturesState:
        signature = jnp.where(_share_a_map(a, b), a.signature, jnp.nan)
        return a._replace(model=self.inner.join(a.model, b.model), signature=signature)

    def age(self, state: FeaturesState, rounds: Array) -> FeaturesState:
        return state._replace(model=self.inner.age(state.model, rounds))

    def pending(self, state: FeaturesState) -> Array:
        return self.inner.pending(state.model)

    def compact(self, state: FeaturesState) -> FeaturesState:
        return state._replace(model=self.inner.compact(state.model))

    def count(self, state: FeaturesState) -> ArrayLike:
        return jnp.where(jnp.isnan(state.signature).any(), INVALID, self.inner.count(state.model))

    def num_actions(self, state: FeaturesState) -> int | None:
        return self.inner.num_actions(state.model)

    def settings(self) -> dict[str, Any]:
        return super().settings() | self.features.settings()

    def search_space(self) -> SearchSpace:
        return super().search_space() | self.features.search_space()


def _predict(policy: WithFeatures, state: FeaturesState, arms: Arms) -> Prediction:
    """An arm that is not finite is kept from the model, or it would reach every derivative."""
    finite = are_finite(arms := check_arms(arms))
    found = Wrapper.predict(policy, state, blank(arms, finite))
    return jax.tree.map(lambda column: jnp.where(finite, column, jnp.nan), found)


def _scores(policy: WithFeatures, key: Array, state: FeaturesState, arms: Arms) -> Array:
    if policy.inner.has_scores:
        return policy.inner.scores(key, state.model, policy.view(state, arms))
    if (scores := policy.decide(state, arms).score(key)[1]) is None:
        raise ValueError("This needs a method scores, and the wrapped policy has none.")
    return scores


def _share_a_map(a: FeaturesState, b: FeaturesState) -> Array:
    return jnp.allclose(a.signature, b.signature, rtol=1e-4, atol=0)


def with_features(policy: Policy, features: Callable[..., Array]) -> WithFeatures:
    """Let a policy see the features of each arm, in place of the arm.

    With `features.random_fourier`, a linear policy becomes a kernel bandit. The map belongs to the
    policy and not to a state, so any number of states share it, and any two can be merged.

    Args:
        policy: any policy. Its `prior_mean`, if it has one, is a weight for each feature.
        features: a map from `js.features`, or your own JAX function from one dense arm (d,) to a
            vector (D,). In a `jax.tree_util.Partial`, its parameters are traced.

    Returns:
        A policy for arms (K, d). `state.model` is the wrapped policy's state.

    Examples:
        >>> policy = js.with_features(js.sketched_ucb(32), js.features.random_fourier(2048))
        >>> policy.init(3).model.weights.shape
        (2048,)
        >>> squares = js.with_features(js.oful(), lambda arm: arm**2)
        >>> state = squares.update(squares.init(1), jnp.ones((1, 1)), 0, 3.0)
        >>> print(squares.predict(state, jnp.array([[-2.0]])).mean.round(2))
        [6.]
    """
    adapt(policy)
    return WithFeatures(policy, as_map(features))

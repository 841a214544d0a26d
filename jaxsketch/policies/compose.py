"""The policy that is made of an estimator and a way to explore."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._core import _checks
from jaxsketch._core._linalg import working_dtype
from jaxsketch._core._optional import offer
from jaxsketch._core._pytree import pytree
from jaxsketch._core._transforms import compiled
from jaxsketch.arms import Arms, as_arms
from jaxsketch.estimators import _native
from jaxsketch.estimators.base import Batch, Estimator, Feedback, SearchSpace
from jaxsketch.policies.base import FullPolicy, Prediction
from jaxsketch.policies.choice import Decision
from jaxsketch.policies.exploration import Exploration, Thompson
from jaxsketch.policies.radii import Knowledge, Radius

Beta: TypeAlias = ArrayLike | Callable[[Knowledge], ArrayLike]


@pytree
class Composed(FullPolicy):
    """It also has the other attributes of its parts, such as `sketch` and `weights`."""

    estimator: Any
    exploration: Exploration
    beta: Any  # None for a rule that has no use for it.

    has_scores = True
    _kernel = "composed"

    def __getattr__(self, name: str) -> Any:
        for part in map(vars(self).get, ("estimator", "exploration")):
            if not name.startswith("_") and hasattr(part, name):
                return getattr(part, name)
        raise AttributeError(f"This policy and its parts have no attribute {name!r}.")

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *dir(self.estimator), *dir(self.exploration)})

    @property
    def weighs_rewards(self) -> bool:
        return self.estimator.weighs_rewards

    @property
    def takes_sparse_arms(self) -> bool:  # type: ignore[override]
        return self.estimator.takes_sparse_arms

    @property
    def reward_range(self) -> tuple[float, float]:
        return self.estimator.reward_range

    def init(
        self,
        dim: int,
        *,
        key: Array | None = None,
        num_arms: int | None = None,
        horizon: int | None = None,
        dtype: DTypeLike | None = None,
        sparse: bool = False,
    ) -> Any:
        if horizon is None and callable(self.beta) and self.exploration.events_per_round:
            raise ValueError(
                "Thompson sampling's radius needs the horizon: init(dim, horizon=T), or an Agent's "
                "horizon=."
            )
        known = {"key": key, "num_arms": num_arms, "horizon": horizon, "dtype": dtype}
        init = offer(self.estimator.init, **known, sparse=sparse or None)
        return init(_checks.count("dim", dim))

    def predict(self, state: Any, arms: Arms) -> Prediction:
        """Each arm's estimated reward and its width, (K,) each."""
        return compiled(_predict, self.estimator, state, as_arms(arms))

    def scores(self, key: Array, state: Any, arms: Arms) -> Array:
        """The scores (K,) that decide the choice, such as upper bounds or a Thompson sample."""
        return compiled(_scores, self, key, state, as_arms(arms))

    def choose(self, key: Array, scores: Array, mask: Array | None = None) -> Array:
        """Draw an arm, given every arm's score."""
        return self.exploration.choose(key, scores, mask)

    def radius(self, state: Any) -> Array:
        """The β of the next decision."""
        if not callable(self.beta):
            return jnp.asarray(0.0 if self.beta is None else self.beta)
        known = self.estimator.knowledge(state)
        events = self.exploration.events_per_round * state.horizon.astype(known["round"].dtype)
        return jnp.asarray(
            self.beta(Knowledge(**known, events=jnp.maximum(events, 1))), events.dtype
        )

    def decide(self, state: Any, arms: Arms) -> Decision:
        def score(key: Array) -> tuple[Array, Array]:
            return key, _scores(self, key, state, arms)

        rule = self.exploration
        return Decision(len(arms), score, rule.choose, rule.law, rule.is_random)

    def learn(self, state: Any, feedback: Feedback) -> Any:
        return self.learn_within(state, feedback, 0)

    def learn_and_compact(self, state: Any, feedback: Feedback) -> Any:
        return self.learn_within(state, feedback, self.period(state))

    def learn_within(self, state: Any, feedback: Feedback, period: ArrayLike) -> Any:
        """Learn, and compact if `period` rows are then pending. A period of 0 never compacts."""
        arms = self.estimator.check_arms(state, feedback.arms)
        dtype = working_dtype(arms.dtype)
        reward, weight = (jnp.asarray(x, dtype) for x in (feedback.reward, feedback.weight))
        feedback = feedback._replace(arms=arms, reward=reward, weight=weight)
        return _native.learn(self.estimator, state, feedback, self.exploration.is_random, period)

    def learn_batch(self, state: Any, batch: Batch) -> Any:
        if not self.estimator.learns_in_batches:
            return super().learn_batch(state, batch)
        rows = self.estimator.check_arms(state, batch.rows)
        rewards, weights = (
            x.astype(working_dtype(rows.dtype)) for x in (batch.rewards, batch.weights)
        )
        return self.estimator.append_batch(state, Batch(rows, rewards, weights, batch.actions))

    def check_merge(self, a: Any, b: Any) -> None:
        self.estimator.check_merge(a, b)

    def join(self, a: Any, b: Any) -> Any:
        return self.estimator.merge(a, b)

    def age(self, state: Any, rounds: Array) -> Any:
        return self.estimator.age(state, rounds)

    def share(self, state: Any, other: Any) -> Any:
        return self.estimator.share(state, other)

    def count(self, state: Any) -> ArrayLike:
        return self.estimator.count(state)

    def num_actions(self, state: Any) -> int | None:
        return self.estimator.num_actions(state)

    def skips_zeros(self, state: Any) -> bool:
        return self.estimator.skips_zeros(state)

    def period(self, state: Any) -> int:
        return self.estimator.period(state)

    def pending(self, state: Any) -> Array:
        return self.estimator.pending(state)

    def compact(self, state: Any) -> Any:
        return _native.compact(self.estimator, state)

    def settings(self) -> dict[str, Any]:
        found = self.estimator.settings() | {"exploration": self.exploration.name}
        if self.beta is None:
            return found
        is_greedy = isinstance(self.beta, float) and self.beta == 0
        return found | {"beta": self.beta} | ({"exploration": ""} if is_greedy else {})

    def search_space(self) -> SearchSpace:
        return self.exploration.search_space() | self.estimator.search_space()

    def summarise(self, state: Any) -> dict[str, Array]:
        return self.estimator.summarise(state)

    def diagnose(
        self, state: Any, arms: Arms, action: Array, parameter: Array | None = None
    ) -> dict[str, Array]:
        found = self.summarise(state)
        if self.estimator.has_widths:
            width = self.predict(state, arms).width[action]
            found |= {"width": width, "leverage": jnp.minimum(1, width**2)}
        if self.estimator.has_radius and self.beta is not None:
            found["radius"] = self.radius(state).astype(found["width"].dtype)
            if parameter is not None:
                covered = self.estimator.distance(state, parameter) <= found["radius"]
                found |= {"covered": covered, "misses": ~covered}
        return found


def _predict(estimator: Estimator, state: Any, arms: Arms) -> Prediction:
    return Prediction(*_native.predict(estimator, state, estimator.check_arms(state, arms)))


def _scores(policy: Composed, key: Array, state: Any, arms: Arms) -> Array:
    arms = policy.estimator.check_arms(state, arms)
    belief = _native.believe(policy.estimator, state, arms, policy.exploration.is_random)
    beta = policy.radius(state).astype(belief.mean.dtype)
    scores = policy.exploration.scores(key, belief, beta)
    # An arm that is not finite gets NaN. One sample shows that without a product for the means.
    is_sampled = isinstance(policy.exploration, Thompson) and belief.sample is not None
    return jnp.where(jnp.isfinite(scores if is_sampled else belief.mean), scores, jnp.nan)


def compose(estimator: Estimator, exploration: Exploration, beta: Beta = 1.0) -> Composed:
    """Make a policy from an estimator of the rewards and a way to explore.

    Args:
        estimator: one of `estimators`, or your own.
        exploration: `optimism()`, `thompson()`, `inverse_gap()`, `epsilon()`, or your own.
        beta: how much to explore. It is a number, which may be traced. For `estimators.ridge` it
            may be a radius, which is evaluated each round. Rules that use no widths ignore it.

    Returns:
        A policy, with the methods of `kit.FullPolicy`, and `predict` and `scores`.

    Raises:
        ValueError: for a pair that makes no sense, with the reason.

    Examples:
        >>> estimator = js.estimators.ridge(js.sketches.frequent_directions(4, block=4))
        >>> policy = js.compose(estimator, js.inverse_gap(gamma=100.0))
        >>> policy.probabilities(jax.random.key(0), policy.init(2), jnp.eye(2)).tolist()
        [0.5, 0.5]
    """
    if not isinstance(estimator, Estimator):
        raise ValueError(
            f"estimator must be an estimator, such as estimators.ridge(sketch); got {estimator!r}."
        )
    if not isinstance(exploration, Exploration):
        raise ValueError(
            f"exploration must be a way to explore, such as optimism(); got {exploration!r}."
        )
    exploration.check_estimator(estimator)
    if not exploration.uses_beta:
        return Composed(estimator, exploration, None)
    if not callable(beta):
        beta = _checks.non_negative("beta", beta)
    elif not estimator.has_radius:
        raise ValueError("No radius is proved for this policy; pass a number as beta.")
    elif isinstance(beta, Radius):
        beta = beta.resolve(estimator.sketch.own_radius)  # type: ignore[attr-defined]
    return Composed(estimator, exploration, beta)

"""The base class of the policies that wrap another."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch._core._pytree import pytree
from jaxsketch.arms import Arms
from jaxsketch.estimators.base import SearchSpace
from jaxsketch.policies.adapter import adapt
from jaxsketch.policies.base import FullPolicy, Prediction
from jaxsketch.policies.choice import Decision


@pytree
class Wrapper(FullPolicy):
    """It passes each call on to the wrapped policy, with `model(state)` and `view(state, arms)`."""

    policy: Any

    @property
    def inner(self) -> Any:
        return adapt(self.policy)

    @property
    def weighs_rewards(self) -> bool:
        return self.inner.weighs_rewards

    @property
    def takes_sparse_arms(self) -> bool:  # type: ignore[override]
        return self.inner.takes_sparse_arms

    @property
    def reward_range(self) -> tuple[float, float]:
        return self.inner.reward_range

    def model(self, state: Any) -> Any:
        """The state of the wrapped policy that makes the decisions."""
        return state

    def view(self, state: Any, arms: Arms) -> Arms:
        """The arms, as the wrapped policy sees them."""
        return arms

    def predict(self, state: Any, arms: Arms) -> Prediction:
        """Each arm's estimated reward and its width, (K,) each."""
        return self.inner.predict(self.model(state), self.view(state, arms))

    def decide(self, state: Any, arms: Arms) -> Decision:
        return self.inner.decide(self.model(state), self.view(state, arms))

    def period(self, state: Any) -> int:
        return self.inner.period(self.model(state))

    def pending(self, state: Any) -> Array:
        # The wrapped policy may miss rounds, so the wrapper counts them.
        return state.pending

    def settings(self) -> dict[str, Any]:
        return self.inner.settings()

    def search_space(self) -> SearchSpace:
        return self.inner.search_space()

    def summarise(self, state: Any) -> dict[str, Array]:
        return self.inner.summarise(self.model(state))

    def diagnose(
        self, state: Any, arms: Arms, action: Array, parameter: Array | None = None
    ) -> dict[str, Array]:
        return self.inner.diagnose(self.model(state), self.view(state, arms), action)

    def pending_after(self, state: Any, weight: Array) -> Array:
        """The value of `pending` after a round of this weight."""
        return state.pending + jnp.asarray(weight > 0) * bool(self.period(state))


def check_num_arms(arms: Arms, num_arms: int) -> Arms:
    if len(arms) != num_arms:
        raise ValueError(f"This state was made for {num_arms} arms, got {len(arms)}.")
    return arms

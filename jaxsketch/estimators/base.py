"""The protocol of an estimator, and the records that it takes and gives."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

from jax import Array
from jax.typing import ArrayLike

from jaxsketch._core._clock import Clocked
from jaxsketch._core._pytree import Part
from jaxsketch.arms import Arms, check_arms
from jaxsketch.sketches.base import Distribution

State = TypeVar("State")
SearchSpace = dict[str, tuple[float, ...]]


class Belief(NamedTuple):
    """An estimator's predictions for one round's arms. Fields that are not read are not computed.

    Attributes:
        mean: (K,): each arm's estimated reward.
        width: (K,): its uncertainty, in units of the noise.
        draw: `draw(key, distribution)` gives (K,) errors of the means, all from one sampled
            weight vector, with standard deviations `width`.
        total: (K,): what each arm would have paid in all rounds so far, up to a common constant.
        sample: `sample(key, distribution, beta)` gives `mean` + beta × `draw`, by one product of
            the arms with a weight vector.
    """

    mean: Array
    width: Array
    draw: Callable[[Array, Distribution], Array] | None = None
    total: Array | None = None
    sample: Callable[[Array, Distribution, Array], Array] | None = None

    def sampled(self, key: Array, distribution: Distribution, beta: Array) -> Array:
        """The means, plus `beta` times a draw of their errors."""
        if self.sample is not None:
            return self.sample(key, distribution, beta)
        if self.draw is None:
            raise ValueError("Thompson sampling needs draws, and this estimator's belief has none.")
        return self.mean + beta * self.draw(key, distribution)


class Feedback(NamedTuple):
    """One round's feedback, as an estimator receives it.

    Attributes:
        arms: (K, d), dense or sparse.
        action: (): the arm that was played.
        reward: (): what it paid.
        weight: (): 1, or 0 for a skipped round, which must leave the state as it is. The arms of
            a skipped round may hold NaN.
        key: for an estimator that trains at random; it may be None.
    """

    arms: Arms
    action: Array
    reward: Array
    weight: Array
    key: Array | None = None


class Batch(NamedTuple):
    """The feedback of many rounds. Rounds of weight 0 have rows and rewards of zero.

    Attributes:
        rows: (n, d): the arms that were played, dense or sparse.
        rewards: (n,).
        weights: (n,): each 1 or 0.
        actions: (n,), or None if they were not given.
    """

    rows: Arms
    rewards: Array
    weights: Array
    actions: Array | None


class Learner(Clocked[State]):
    """The optional methods that estimators and policies have in common."""

    def settings(self) -> dict[str, Any]:
        """The settings that sweeps and `save_state` record, such as `sketch_size` and `ridge`."""
        return {}

    def search_space(self) -> SearchSpace:
        """Ascending values to try, for each argument that is worth tuning."""
        return {}

    def summarise(self, state: State) -> dict[str, Array]:
        """Scalars that describe a state."""
        return {}

    def age(self, state: State, rounds: Array) -> State:
        """Apply the discount, if there is one, for so many rounds."""
        return state

    def share(self, state: State, other: State) -> State:
        """Copy into `state` the part of `other` that all the models of `per_arm` share."""
        return state

    def num_actions(self, state: State) -> int | None:
        """K, if the state was made for a fixed number of arms."""
        return None

    def skips_zeros(self, state: State) -> bool:
        """Whether a round of sparse arms costs the same at any d."""
        return False


class Estimator(Learner[State], Part, abc.ABC):
    """A model of the rewards. A subclass writes `init`, `believe` and `append`.

    It may also write `age` for a discount, `append_batch` for fast batches, `merge`, and `period`,
    `pending` and `compact` if it does part of its work in blocks.

    Examples:
        >>> class LastReward(js.estimators.Estimator):
        ...     def init(self, dim):
        ...         return jnp.zeros(dim)
        ...     def believe(self, state, arms):
        ...         return js.estimators.Belief(js.kit.dot(arms, state), jnp.ones(len(arms)))
        ...     def append(self, state, feedback):
        ...         row = js.kit.dense(feedback.arms[feedback.action])
        ...         return jnp.where(feedback.weight > 0, feedback.reward * row, state)
        >>> policy = js.compose(LastReward(), js.epsilon(0.0))
        >>> state = policy.update(policy.init(2), jnp.eye(2), 1, 5.0)
        >>> policy.select(jax.random.key(0), state, jnp.eye(2)).item()
        1
    """

    has_widths: ClassVar[bool] = True  # If not, it can only explore by its means.
    has_radius: ClassVar[bool] = False  # Whether it has `knowledge`, for a radius from the theory.
    learns_in_batches: ClassVar[bool] = False  # If not, a batch is a scan of `append`.
    # Whether each reward comes divided by the probability of its arm. Its belief has a `total`.
    weighs_rewards: ClassVar[bool] = False
    # Whether an arm's belief depends on its features alone, and not on its place among the arms.
    ignores_positions: ClassVar[bool] = False
    is_linear: ClassVar[bool] = False  # Whether it has `weights`, and its means rise with x'w.
    takes_sparse_arms: ClassVar[bool] = False
    reward_range: ClassVar[tuple[float, float]] = (-math.inf, math.inf)  # `update` refuses others.

    @abc.abstractmethod
    def init(self, dim: int) -> State:
        """The state before any round. It may also name any keyword of a policy's `init`."""

    @abc.abstractmethod
    def believe(self, state: State, arms: Arms) -> Belief:
        """The belief about `arms` (K, d). An arm that is not finite must get no finite mean."""

    @abc.abstractmethod
    def append(self, state: State, feedback: Feedback) -> State:
        """Learn from a round. The caller runs `compact` every `period` rounds."""

    def predict(self, state: State, arms: Arms) -> tuple[Array, Array]:
        """The means and widths to report to a user. By default they are those of `believe`."""
        return self.believe(state, arms)[:2]

    def append_batch(self, state: State, batch: Batch) -> State:
        """Learn from many rounds, and leave no `compact` due. Set `learns_in_batches` with it."""
        raise NotImplementedError

    def check_merge(self, a: State, b: State) -> None:
        """Raise a `ValueError` if the states cannot be merged, as when there is no `merge`."""
        if type(self).merge is Estimator.merge:
            raise ValueError(
                f"Two states of the {type(self).__name__} estimator cannot be merged: each depends "
                "on the order of its rounds, and keeps no precision to weigh it by. Give one of "
                "them the other's rounds, by update_batch."
            )

    def merge(self, a: State, b: State) -> State:
        """Combine two states that began at `init` and saw different rounds."""
        raise NotImplementedError

    def check_arms(self, state: State, arms: Any) -> Arms:
        """Refuse arms that do not fit the state, and convert the others to its dtype."""
        return check_arms(arms)

    def count(self, state: State) -> ArrayLike:
        """The number of rounds so far, as `kit.tick` keeps it. It is -1 for an invalid state."""
        return state.round if "round" in getattr(state, "_fields", ()) else 0  # type: ignore[attr-defined]

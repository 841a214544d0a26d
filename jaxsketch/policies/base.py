"""The protocol of a policy, and the base class that gives the built-in ones their methods."""

import abc
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._core import _checks
from jaxsketch._core._clock import compact_if_due
from jaxsketch._core._linalg import working_dtype
from jaxsketch._core._transforms import compiled
from jaxsketch.arms import Arms, as_arms, blank, check_arms, tiled
from jaxsketch.estimators.base import Batch, Feedback, Learner
from jaxsketch.policies.choice import Decision, check_mask

# The standard error of a probability is then at most 0.004.
DRAWS = 16384
_ONE = 1 + 1e-5  # A probability of 1, with its rounding.


class Policy(Protocol):
    """Any object with these three methods is a policy.

    It is also given, by keyword and only where it names them: `key`, `num_arms`, `horizon`,
    `dtype` and `sparse` at `init`; `mask` at `select`; and `key` at `update`. Our environments give
    it dense arms, unless it has the attribute `takes_sparse_arms = True`.

    Examples:
        >>> class First:
        ...     def init(self, dim):
        ...         return ()
        ...     def select(self, key, state, arms):
        ...         return 0
        ...     def update(self, state, arms, action, reward):
        ...         return state
        >>> env = js.envs.fixed(np.eye(2), [0.0, 1.0])
        >>> js.simulate(jax.random.key(0), First(), env, 3).action.tolist()
        [0, 0, 0]
    """

    def init(self, dim: int) -> Any:
        """The state before any round: a pytree of arrays."""

    def select(self, key: Array, state: Any, arms: Array) -> Array:
        """The index of one of `arms` (K, d)."""

    def update(self, state: Any, arms: Array, action: Array, reward: Array) -> Any:
        """The state after `arms[action]` has paid `reward`."""


class Prediction(NamedTuple):
    mean: Array  # (K,): x'w
    width: Array  # (K,): ‖x‖ in the inverse matrix


class FullPolicy(Learner[Any], abc.ABC):
    """The methods of every built-in policy. `kit.adapt` gives them to any other.

    Arms are (K, d), dense or sparse. Outside `jit`, each call is compiled once for its shapes.
    A subclass writes `init`, `decide`, `learn` and `join`.

    Examples:
        >>> policy, key, arms = js.oful(), jax.random.key(0), jnp.eye(3)
        >>> state = policy.update_batch(policy.init(3), arms, jnp.array([1.0, 3.0, 2.0]))
        >>> policy.select_many(key, state, arms, 2).tolist()
        [1, 2]
        >>> policy.probabilities(key, state, arms).tolist()
        [0.0, 1.0, 0.0]
    """

    has_scores = False  # Whether it has `scores`, `choose`, `law` and `is_random`, for `per_arm`.
    takes_sparse_arms = False  # Whether environments may give it `SparseArms`.

    @abc.abstractmethod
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
        """The state before any round, for arms of length `dim` that will be `sparse` or not."""

    def select(self, key: Array, state: Any, arms: Arms, mask: Array | None = None) -> Array:
        """The index of a finite arm that `mask` (K,) allows, or -1 if there is none."""
        return compiled(_select, self, key, state, as_arms(arms), _as_array(mask))

    def select_many(
        self, key: Array, state: Any, arms: Arms, k: int, mask: Array | None = None
    ) -> Array:
        """A slate of k different arms, led by the choice of `select`. -1 fills any empty place."""
        arms, k = as_arms(arms), _checks.count("k", k)
        if k > len(arms):
            raise ValueError(f"k must be at most the {len(arms)} arms, got {k}.")
        return compiled(_select_many, (self, k), key, state, arms, _as_array(mask))

    def probabilities(
        self, key: Array, state: Any, arms: Arms, mask: Array | None = None, *, draws: int = DRAWS
    ) -> Array:
        """The probability (K,) that `select` gives each arm, from `draws` samples if need be."""
        settings = self, _checks.count("draws", draws)
        return compiled(_probabilities, settings, key, state, as_arms(arms), _as_array(mask))

    def update(
        self,
        state: Any,
        arms: Arms,
        action: ArrayLike,
        reward: ArrayLike,
        *,
        key: Array | None = None,
        probability: ArrayLike | None = None,
    ) -> Any:
        """Learn that `arms[action]` paid `reward`. The action -1 changes nothing.

        A reward that is not finite is refused. If it is traced, it makes the state invalid, and
        `select` then gives -1. `key` is for a policy that trains at random. `probability` is that
        with which the arm was drawn, which `exp3` needs. By default it is computed from this
        state, with no mask.
        """
        arms, action, reward = _checked_round(self, arms, action, reward)
        probability = checked_probabilities(probability, action)
        return compiled(_update, self, state, arms, action, reward, key, probability)

    def append(
        self,
        state: Any,
        arms: Arms,
        action: ArrayLike,
        reward: ArrayLike,
        *,
        key: Array | None = None,
    ) -> Any:
        """`update`, for a caller that runs `compact` at least every `period` rounds."""
        return compiled(_append, self, state, *_checked_round(self, arms, action, reward), key)

    def update_batch(
        self,
        state: Any,
        rows: Arms,
        rewards: ArrayLike,
        actions: ArrayLike | None = None,
        *,
        probabilities: ArrayLike | None = None,
    ) -> Any:
        """Learn from the played `rows` (n, d) and their `rewards` (n,), in order.

        `per_arm` and the context-free policies need the `actions` (n,). A row whose action is -1 is
        left out. `probabilities` (n,) are as in `update`.
        """
        rows, rewards, actions = as_arms(rows), _as_array(rewards), _as_array(actions)
        for name, column in {"rewards": rewards, "actions": actions}.items():
            if column is not None and column.shape != rows.shape[:1]:
                raise ValueError(
                    f"{name} must hold one number for each of the {len(rows)} rows, "
                    f"got shape {column.shape}."
                )
        _refuse_unusable(self, actions, rewards, self.num_actions(state))
        if not len(rows):
            return state
        if self.weighs_rewards and actions is not None:
            probabilities = checked_probabilities(probabilities, actions)
            return compiled(_update_in_turn, self, state, rows, actions, rewards, probabilities)
        return compiled(_update_batch, self, state, rows, rewards, actions)

    def merge(self, a: Any, b: Any) -> Any:
        """Combine two states that began at `init` and saw different rounds."""
        if jax.tree.map(jnp.shape, a) != jax.tree.map(jnp.shape, b):
            raise ValueError("These states have different shapes, so they are not of one policy.")
        self.check_merge(a, b)
        return compiled(type(self).join, self, a, b)

    def diagnose(
        self, state: Any, arms: Arms, action: Array, parameter: Array | None = None
    ) -> dict[str, Array]:
        """Scalars that describe a decision. `parameter` is w*, where it is known."""
        return {}

    # Wrappers and `simulate` call the methods below, with arguments that have been checked.

    @abc.abstractmethod
    def decide(self, state: Any, arms: Arms) -> Decision:
        """The scoring and choosing from which `select` and `probabilities` are derived."""

    @abc.abstractmethod
    def learn(self, state: Any, feedback: Feedback) -> Any:
        """Learn from a round. The caller runs `compact`."""

    @property
    def reward_range(self) -> tuple[float, float]:
        """The least and the most that a reward may be."""
        return -np.inf, np.inf

    @property
    def weighs_rewards(self) -> bool:
        """Whether `learn` takes each reward divided by the probability of its arm."""
        return False

    def learn_and_compact(self, state: Any, feedback: Feedback) -> Any:
        """Learn from a round, and run `compact` if that is then due."""
        return compact_if_due(self, self.learn(state, feedback))

    def learn_batch(self, state: Any, batch: Batch) -> Any:
        """Learn from many rounds, and leave no `compact` due."""

        def one(state: Any, batch: Batch) -> tuple[Any, None]:
            return self.learn_and_compact(state, self.as_round(state, batch)), None

        return lax.scan(one, state, batch)[0]

    def as_round(self, state: Any, one: Batch) -> Feedback:
        """The feedback of a round in which one row of a batch was played."""
        return Feedback(one.rows[None], jnp.int32(0), one.rewards, one.weights)

    def check_merge(self, a: Any, b: Any) -> None:
        """Raise a `ValueError` with the reason if the two states cannot be merged."""

    @abc.abstractmethod
    def join(self, a: Any, b: Any) -> Any:
        """`merge`, once `check_merge` has passed."""

    def count(self, state: Any) -> ArrayLike:
        """The number of rounds so far, as `kit.tick` keeps it. It is -1 for an invalid state."""
        return 1


def is_invalid(policy: FullPolicy, state: Any) -> Array:
    """Whether the state has met a reward that is not finite, or come from an invalid merge."""
    return jnp.asarray(policy.count(state)) < 0


def importance_weighted(
    policy: FullPolicy,
    state: Any,
    arms: Arms,
    action: Array,
    reward: Array,
    mask: Array | None = None,
    probability: Array | None = None,
) -> Array:
    """The reward as `learn` takes it, which for some policies is divided by its arm's probability.

    This is done outside all wrappers, while the state that drew the arm is still at hand.
    """
    if not policy.weighs_rewards:
        return reward
    if probability is None:
        probability = policy.decide(state, arms).probabilities(jax.random.key(0), mask, 1)[action]
    probability = jnp.where(reward == 0, 1, probability)
    return reward / jnp.where((probability > 0) & (probability <= _ONE), probability, jnp.nan)


def _decide(policy: FullPolicy, state: Any, arms: Arms, mask: Array | None) -> Decision:
    """Random scores may be drawn jointly, and then what a masked arm holds must not move them."""
    decision = policy.decide(state, arms)
    if mask is None or not decision.is_random or decision.law is None:
        return decision
    return policy.decide(state, blank(check_arms(arms), check_mask(mask, len(arms))))


def _select(policy: FullPolicy, key: Array, state: Any, arms: Arms, mask: Array | None) -> Array:
    return jnp.where(
        is_invalid(policy, state), -1, _decide(policy, state, arms, mask).select(key, mask)
    )


def _select_many(settings: Any, key: Array, state: Any, arms: Arms, mask: Array | None) -> Array:
    policy, count = settings
    actions = _decide(policy, state, arms, mask).select_many(key, count, mask)
    return jnp.where(is_invalid(policy, state), -1, actions)


def _probabilities(settings: Any, key: Array, state: Any, arms: Arms, mask: Array | None) -> Array:
    policy, draws = settings
    found = _decide(policy, state, arms, mask).probabilities(key, mask, draws)
    return jnp.where(is_invalid(policy, state), 0, found)


def _feedback(
    policy: FullPolicy,
    state: Any,
    arms: Arms,
    action: Array,
    reward: Array,
    key: Any,
    probability: Array | None = None,
) -> Feedback:
    action, reward, counts = _guard(policy, jnp.asarray(action), jnp.asarray(reward), len(arms))
    reward = importance_weighted(policy, state, arms, action, reward, probability=probability)
    return Feedback(arms, action, reward, counts, key)


def _append(policy: FullPolicy, state: Any, *round_: Any) -> Any:
    return policy.learn(state, _feedback(policy, state, *round_))


def _update(policy: FullPolicy, state: Any, *round_: Any) -> Any:
    return policy.learn_and_compact(state, _feedback(policy, state, *round_))


def _update_batch(policy: FullPolicy, state: Any, rows: Arms, rewards: Array, actions: Any) -> Any:
    rows, counts = check_arms(rows), jnp.ones(len(rows), bool)
    rewards = jnp.asarray(rewards, working_dtype(rewards.dtype))
    if actions is not None:
        actions, rewards, counts = _guard(
            policy, jnp.asarray(actions), rewards, policy.num_actions(state)
        )
        rows = blank(rows, counts)
    return policy.learn_batch(state, Batch(rows, rewards, counts, actions))


def _update_in_turn(policy: FullPolicy, state: Any, *rounds: Any) -> Any:
    """`update_batch` for a policy whose importance weights depend on the earlier rounds."""

    def one(state: Any, round_: tuple[Any, ...]) -> tuple[Any, None]:
        row, action, reward, probability = round_
        arms = tiled(row, policy.num_actions(state) or 1)
        return _update(policy, state, arms, action, reward, None, probability), None

    return lax.scan(one, state, rounds)[0]


def _guard(
    policy: FullPolicy, action: Array, reward: Array, num_arms: int | None
) -> tuple[Array, Array, Array]:
    """The action, the reward, and whether the round counts. A value out of range gives NaN."""
    least, most = policy.reward_range
    reward = reward.astype(working_dtype(reward.dtype))
    action = action.astype(jnp.int32)
    counts, kept = action != -1, jnp.clip(action, 0, num_arms and num_arms - 1)
    reward = jnp.where((action == kept) & (reward >= least) & (reward <= most), reward, jnp.nan)
    return kept, jnp.where(counts, reward, 0), counts


def _checked_round(
    policy: FullPolicy, arms: Any, action: Any, reward: Any
) -> tuple[Arms, Any, Any]:
    arms, action, reward = as_arms(arms), _as_array(action), _as_array(reward)
    if action.ndim or reward.ndim:
        raise ValueError(
            f"action and reward must be scalars, got shapes {action.shape} and {reward.shape}. "
            "Use vmap for a batch of runs, and update_batch for many rounds."
        )
    _refuse_unusable(policy, action, reward, len(arms))
    return arms, action, reward


def checked_probabilities(probabilities: Any, actions: Any) -> Any:
    if (probabilities := _as_array(probabilities)) is None:
        return None
    if probabilities.shape != actions.shape:
        raise ValueError(
            f"Give one probability for each action: {actions.shape}, not {probabilities.shape}."
        )
    if not any(map(_checks.is_traced, (probabilities, actions))):
        given = np.asarray(probabilities, float)[np.asarray(actions) != -1]
        if wrong := given[~((given > 0) & (given <= _ONE))].tolist():
            raise ValueError(f"probability must be above 0 and at most 1, got {wrong[0]}.")
    return probabilities


def _refuse_unusable(policy: FullPolicy, actions: Any, rewards: Any, num_arms: int | None) -> None:
    if actions is not None and actions.dtype.kind not in "iub":
        raise ValueError(f"An action must be a whole number, got {actions.dtype}.")
    if _checks.is_traced(actions):
        return
    actions = np.asarray(0 if actions is None else actions)
    if wrong := actions[(actions < -1) | (actions >= (num_arms or np.inf))].tolist():
        last = f"{num_arms - 1}" if num_arms else "K - 1"
        raise ValueError(f"action must be from 0 to {last}, got {wrong[0]}.")
    if not _checks.is_traced(rewards):
        rewards = np.asarray(rewards, float)
        if wrong := rewards[~np.isfinite(rewards) & (actions != -1)].tolist():
            raise ValueError(f"reward must be a finite number, got {wrong[0]}.")
        least, most = policy.reward_range
        if wrong := rewards[((rewards < least) | (rewards > most)) & (actions != -1)].tolist():
            raise ValueError(f"This policy takes rewards from {least} to {most}, got {wrong[0]}.")


def _as_array(value: Any) -> Any:
    """Convert a value to an array, so that a Python number compiles no second program."""
    if value is None or isinstance(value, jax.Array):
        return value
    if any(map(_checks.is_traced, jax.tree.leaves(value))):
        return jnp.asarray(value)
    return np.asarray(value)

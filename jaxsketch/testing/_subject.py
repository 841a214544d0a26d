"""A policy under test, with the rounds and the compiled programs that its checks share."""

import contextlib
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._core import _checks
from jaxsketch._core._linalg import default_dtype
from jaxsketch._core._optional import accepts, offer
from jaxsketch._core._pytree import is_array
from jaxsketch.envs import Environment, from_arrays
from jaxsketch.policies._wrapper import Wrapper
from jaxsketch.policies.adapter import Adapter, adapt
from jaxsketch.policies.base import FullPolicy
from jaxsketch.testing._checking import expect, keys, needs, on_host

ROUNDS = 38  # Past the end of the usual blocks, and a multiple of none.
DRAWS = 4096
SAMPLING_ERROR = 0.04  # Five standard errors of a frequency over DRAWS.


class Rounds(NamedTuple):
    arms: np.ndarray  # (T, K, d)
    rewards: np.ndarray  # (T, K): 0 or 1, which every policy can learn from
    mask: np.ndarray  # (T, K)


def telling_dim(settings: Mapping[str, Any]) -> int:
    """A small d, at which a sketch with these settings has to lose something."""
    return int(np.clip(settings.get("sketch_size", 0) + settings.get("block", 0) + 1, 6, 40))


def random_rows(count: int, dim: int, rank: int | None = None, seed: int = 0) -> np.ndarray:
    """Rows of lengths from 1/2 to 1."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(count, rank or dim)) @ rng.normal(size=(rank or dim, dim))
    lengths = rng.uniform(0.5, 1, (count, 1)) / np.linalg.norm(rows, axis=1, keepdims=True)
    return (rows * lengths).astype(default_dtype())


def rank_kept(settings: Mapping[str, Any]) -> int:
    """A rank at which a sketch with these settings should lose nothing."""
    return int(np.clip(settings.get("sketch_size", 4) - 1, 1, 3))


class Subject:
    def __init__(self, policy: Any, dim: int | None, num_arms: int | None) -> None:
        self.policy = policy
        self._dim = None if dim is None else _checks.count("dim", dim)
        self._num_arms = None if num_arms is None else _checks.count("num_arms", num_arms, least=2)
        self.key = jax.random.key(0)

        # Wrappers cannot keep a promise that the innermost policy does not make.
        self.core = policy
        while isinstance(self.core, Wrapper | Adapter):
            self.core = self.core.policy
        self.is_full = isinstance(self.core, FullPolicy)

        self._select = jax.jit(jax.vmap(self.call_select, (0, None, None, None)))
        self._update = jax.jit(self.call_update, donate_argnums=0)
        self.start = jax.jit(self.init)
        self.predict = jax.jit(lambda state, arms: tuple(policy.predict(state, arms)))

    def offers(self, method: str) -> bool:
        owner = self.core if method == "predict" else self.policy
        return callable(getattr(owner, method, None))

    def needs(self, method: str) -> None:
        needs(self.offers(method), f"it has no {method}")

    def needs_full(self) -> None:
        needs(self.is_full, "only a policy made by compose, or a kit.FullPolicy, promises that")

    @cached_property
    def takes_mask(self) -> bool:
        return accepts(self.core.select, "mask")

    @cached_property
    def settings(self) -> dict[str, Any]:
        return adapt(self.policy).settings()

    @cached_property
    def dim(self) -> int:
        """The first d that suits: a prior mean or a network's weights may allow only one."""
        if self._dim:
            return self._dim
        usual = telling_dim(self.settings)
        arrays = filter(is_array, jax.tree.leaves(self.policy))
        others = sorted({size for array in arrays for size in array.shape})
        if others:
            for dim in (usual, *others):
                with contextlib.suppress(TypeError, ValueError):
                    arms = jnp.zeros((self.num_arms_at(dim), dim))
                    jax.eval_shape(self._first_choice, arms)
                    return dim
        return usual

    @cached_property
    def num_arms(self) -> int:
        return self.num_arms_at(self.dim)

    def num_arms_at(self, dim: int) -> int:
        if self._num_arms is None and isinstance(self.policy, FullPolicy):
            with contextlib.suppress(TypeError, ValueError):  # It waits to be told.
                state = jax.eval_shape(lambda: self.policy.init(dim, horizon=ROUNDS))
                return self.policy.num_actions(state) or 4
        return self._num_arms or 4

    def _first_choice(self, arms: Array) -> Array:
        state = self.init(self.key, num_arms=arms.shape[0], dim=arms.shape[1])
        return self.call_select(self.key, state, arms, None)

    @cached_property
    def rounds(self) -> Rounds:
        rng, shape = np.random.default_rng(1), (ROUNDS, self.num_arms)
        arms = random_rows(ROUNDS * self.num_arms, self.dim).reshape(*shape, self.dim)
        mask = rng.random(shape) < 0.6
        mask[np.arange(ROUNDS), rng.integers(self.num_arms, size=ROUNDS)] = True
        return Rounds(arms, self.pay(arms), mask | (not self.takes_mask))

    def pay(self, rows: np.ndarray) -> np.ndarray:
        return (rows @ random_rows(1, self.dim, seed=2)[0] > 0).astype(rows.dtype)

    @property
    def arms(self) -> np.ndarray:
        """(K, d), for questions about a state."""
        return self.rounds.arms[-1]

    def env(self, hidden: float = np.nan) -> Environment:
        """The rounds, with `hidden` in the masked arms."""
        arms, rewards, mask = self.rounds
        arms = np.where(mask[..., None], arms, hidden).astype(default_dtype())
        return from_arrays(arms, rewards.astype(arms.dtype), mask=mask if self.takes_mask else None)

    # The policy's own methods, given the keywords that they name. They work under any transform.

    def init(self, key: Array, dim: int | None = None, num_arms: int | None = None) -> Any:
        known = {"num_arms": num_arms or self.num_arms, "horizon": ROUNDS, "dtype": default_dtype()}
        return offer(self.policy.init, key=key, **known)(dim or self.dim)

    def call_select(self, key: Array, state: Any, arms: Any, mask: Any) -> Array:
        return jnp.asarray(offer(self.policy.select, mask=mask)(key, state, arms))

    def call_update(self, state: Any, arms: Any, action: Any, reward: Any, key: Any = None) -> Any:
        return offer(self.policy.update, key=key)(state, arms, action, reward)

    def call_update_batch(self, state: Any, rows: Any, rewards: Any, actions: Any) -> Any:
        return offer(self.policy.update_batch, actions=actions)(state, rows, rewards)

    # The same, each compiled once.

    def select(self, state: Any, arms: Any, mask: Any = None, *, key: Array | None = None) -> Any:
        """(DRAWS,) choices, each by another key; or the one choice by `key`."""
        if mask is None:
            mask = np.ones(len(arms), bool)
        many = self.keys if key is None else jnp.broadcast_to(key, (DRAWS,))
        actions = np.asarray(self._select(many, state, arms, mask if self.takes_mask else None))
        return actions if key is None else actions[0]

    def update(
        self,
        state: Any,
        arms: Any,
        action: Any,
        reward: Any,
        *,
        key: Any = None,
        donate: bool = False,
    ) -> Any:
        if not donate:
            state = jax.tree.map(lambda leaf: jax.device_put(leaf, may_alias=False), state)
        key = self.key if key is None else key
        return self._update(state, arms, np.int32(action), arms.dtype.type(reward), key)

    def frequencies(self, actions: Any) -> np.ndarray:
        actions = np.asarray(actions)
        self.expect_arms(actions)
        return np.bincount(actions, minlength=self.num_arms) / len(actions)

    def expect_arms(self, actions: Any) -> None:
        actions = np.ravel(actions)
        wrong = actions[(actions < 0) | (actions >= self.num_arms)]
        expect(not len(wrong), f"select gave {wrong[:1]}, among {self.num_arms} arms.")

    @cached_property
    def keys(self) -> Array:
        return keys(DRAWS)

    @cached_property
    def first(self) -> Any:
        return self.start(self.key)

    @cached_property
    def learnt(self) -> Any:
        return self.teach(self.first)

    def teach(self, state: Any) -> Any:
        """Play the arms in turn, through all the rounds."""
        for t, (arms, rewards, _) in enumerate(zip(*self.rounds, strict=True)):
            state = self.update(state, arms, t % len(arms), rewards[t % len(arms)])
        return state

    @property
    def weighs_rewards(self) -> bool:
        return self.is_full and self.policy.weighs_rewards

    def play(
        self,
        state: Any,
        select: Callable[..., Any],
        update: Callable[..., Any],
        clean: bool = False,
    ) -> tuple[list[int], Any]:
        """A user's loop, over `select(t, state, arms, mask)` and `update(t, state, *feedback)`."""
        actions = []
        for t, (arms, rewards, mask) in enumerate(zip(*self.rounds, strict=True)):
            action = select(t, state, arms, mask)
            actions.append(int(action))
            self.expect_arms(actions[-1])
            if self.weighs_rewards and not clean:  # It must know which arms it could have drawn.
                arms = np.where(mask[:, None], arms, np.nan).astype(arms.dtype)
            state = update(t, state, arms, action, rewards[actions[-1]])
        return actions, state

    def play_without_jit(
        self, state: Any, each_round: Callable[[int], Any] = int, clean: bool = False
    ) -> Any:
        round_keys = self.round_keys

        def select(t: int, state: Any, arms: Any, mask: Any) -> Array:
            each_round(t)
            mask = jnp.asarray(mask) if self.takes_mask else None
            return self.call_select(round_keys[t], state, jnp.asarray(arms), mask)

        def update(t: int, state: Any, arms: Any, action: Array, reward: Any) -> Any:
            return self.call_update(state, jnp.asarray(arms), action, jnp.asarray(reward), self.key)

        return self.play(state, select, update, clean)

    @cached_property
    def round_keys(self) -> list[Array]:
        return list(keys(ROUNDS))

    def belief(self, state: Any, arms: Any = None) -> Any:
        """Predictions or choice frequencies, on which equivalent states agree."""
        arms = self.arms if arms is None else arms
        if self.offers("predict"):
            return np.stack(on_host(self.predict(state, arms)))
        return self.frequencies(self.select(state, arms))

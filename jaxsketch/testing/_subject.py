"""A policy under test, with the rounds and the compiled programs that its checks share."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._core._linalg import default_dtype
from jaxsketch._core._optional import accepts, offer
from jaxsketch._core._pytree import is_array
from jaxsketch._simulation._advance import RunSetup
from jaxsketch.envs import Environment, from_arrays
from jaxsketch.policies._wrapper import Wrapper
from jaxsketch.policies.adapter import Adapter, adapt
from jaxsketch.policies.base import FullPolicy
from jaxsketch.sweeps.compiling import quick_options
from jaxsketch.testing import _expect as expect
from jaxsketch.testing._runner import needs

ROUNDS = 38  # Past the end of the usual blocks, and a multiple of none.
DRAWS = 4096
SAMPLING_ERROR = 0.04  # Five standard errors of a frequency over DRAWS.


def quick_jit(function: Callable[..., Any]) -> Any:
    """`jit` with little optimisation on a CPU, since a check runs its program on a few rows."""
    is_cpu = jax.default_backend() == "cpu"
    return jax.jit(function, compiler_options=quick_options() if is_cpu else None)


def keys(count: int) -> Array:
    return jax.random.split(jax.random.key(1), count)


def row_of(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def telling_dim(settings: Mapping[str, Any]) -> int:
    """A small d, at which a sketch with these settings has to lose something."""
    return int(np.clip(settings.get("sketch_size", 0) + settings.get("block", 0) + 1, 6, 40))


def rank_kept(settings: Mapping[str, Any]) -> int:
    """A rank at which a sketch with these settings should lose nothing."""
    return int(np.clip(settings.get("sketch_size", 4) - 1, 1, 3))


def random_rows(count: int, dim: int, rank: int | None = None, seed: int = 0) -> np.ndarray:
    """Rows of lengths from 1/2 to 1."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(count, rank or dim)) @ rng.normal(size=(rank or dim, dim))
    lengths = rng.uniform(0.5, 1, (count, 1)) / np.linalg.norm(rows, axis=1, keepdims=True)
    return (rows * lengths).astype(default_dtype())


class Subject:
    """A policy, and ROUNDS rounds for it to play.

    Attributes:
        rounds: each round's arms (K, d), rewards (K,) and mask (K,).
        arms: those of the last round, for questions about a state.
    """

    def __init__(self, policy: Any, dim: int | None, num_arms: int | None) -> None:
        self.policy, self.key, self.keys = policy, jax.random.key(0), keys(DRAWS)
        self.settings = adapt(policy).settings()
        # Wrappers cannot keep a promise that the innermost policy does not make.
        self.core = policy
        while isinstance(self.core, Wrapper | Adapter):
            self.core = self.core.policy
        self.is_full = isinstance(self.core, FullPolicy)
        self.takes_mask = accepts(self.core.select, "mask")
        self.weighs_rewards = self.is_full and policy.weighs_rewards
        self.dim, self.num_arms = self._shape(dim, num_arms)

        rng, shape = np.random.default_rng(1), (ROUNDS, self.num_arms)
        arms = random_rows(ROUNDS * self.num_arms, self.dim).reshape(*shape, self.dim)
        masks = (rng.random(shape) < 0.6) | (not self.takes_mask)
        masks[np.arange(ROUNDS), rng.integers(self.num_arms, size=ROUNDS)] = True
        self.rounds, self.arms = list(zip(arms, self.pay(arms), masks, strict=True)), arms[-1]

        self._select = jax.jit(jax.vmap(self.call_select, (0, None, None, None)))
        self.donating_update = jax.jit(self.call_update, donate_argnums=0)
        self.start = jax.jit(self.init)
        self.predict = jax.jit(lambda state, arms: tuple(policy.predict(state, arms)))

    def _shape(self, dim: int | None, num_arms: int | None) -> tuple[int, int]:
        """The first d and K that suit: a prior mean or a network's weights may allow only one d."""

        def shape_at(dim: int) -> tuple[int, int]:
            if num_arms is None and isinstance(self.policy, FullPolicy):
                with contextlib.suppress(TypeError, ValueError):  # It waits to be told.
                    state = jax.eval_shape(lambda: self.policy.init(dim, horizon=ROUNDS))
                    return dim, self.policy.num_actions(state) or 4
            return dim, num_arms or 4

        def first_choice(dim: int, num_arms: int) -> Array:
            state = self.init(self.key, dim, num_arms)
            return self.call_select(self.key, state, jnp.zeros((num_arms, dim)), None)

        if dim is not None:
            return shape_at(dim)
        usual, arrays = telling_dim(self.settings), filter(is_array, jax.tree.leaves(self.policy))
        others = sorted({size for array in arrays for size in array.shape})
        for shape in map(shape_at, (usual, *others) if others else ()):
            with contextlib.suppress(TypeError, ValueError):
                jax.eval_shape(functools.partial(first_choice, *shape))
                return shape
        return shape_at(usual)

    def offers(self, method: str) -> bool:
        return callable(getattr(self.core if method == "predict" else self.policy, method, None))

    def needs(self, method: str) -> None:
        needs(self.offers(method), f"it has no {method}")

    def needs_full(self) -> None:
        needs(self.is_full, "only a policy made by compose, or a kit.FullPolicy, promises that")

    def pay(self, rows: np.ndarray) -> np.ndarray:
        """Rewards of 0 or 1, which every policy can learn from."""
        return (rows @ random_rows(1, self.dim, seed=2)[0] > 0).astype(rows.dtype)

    def env(self, hidden: float = np.nan) -> Environment:
        """The rounds, with `hidden` in the masked arms."""
        arms, rewards, mask = map(np.stack, zip(*self.rounds, strict=True))
        arms = np.where(mask[..., None], arms, hidden).astype(default_dtype())
        return from_arrays(arms, rewards.astype(arms.dtype), mask=mask if self.takes_mask else None)

    # The policy's own methods, given the keywords that they name. They work under any transform.

    def init(self, key: Array, dim: int | None = None, num_arms: int | None = None) -> Any:
        known = {"num_arms": num_arms or self.num_arms, "horizon": ROUNDS, "dtype": default_dtype()}
        return offer(self.policy.init, key=key, **known)(dim or self.dim)

    def call_select(self, key: Array, state: Any, arms: Any, mask: Any) -> Array:
        select = offer(self.policy.select, mask=mask if self.takes_mask else None)
        return jnp.asarray(select(key, state, arms))

    def call_update(self, state: Any, arms: Any, action: Any, reward: Any, key: Any = None) -> Any:
        return offer(self.policy.update, key=key)(state, arms, action, reward)

    def call_update_batch(self, state: Any, rows: Any, rewards: Any, actions: Any) -> Any:
        return offer(self.policy.update_batch, actions=actions)(state, rows, rewards)

    def call_merge(self, a: Any, b: Any) -> Any:
        """The merged state, or None if the policy refuses, and names `merge` as the cause."""
        try:
            return jax.jit(self.policy.merge)(a, b)
        except (ValueError, NotImplementedError) as error:
            if "merge" not in str(error):
                raise
            return None

    # The same, each compiled once.

    def select(self, state: Any, arms: Any, mask: Any = None, key: Array | None = None) -> Any:
        """(DRAWS,) choices, each by another key unless one `key` is given."""
        many = self.keys if key is None else jnp.broadcast_to(key, (DRAWS,))
        mask = np.ones(len(arms), bool) if mask is None else mask
        return np.asarray(self._select(many, state, arms, mask))

    def update(self, state: Any, arms: Any, action: Any, reward: Any, key: Any = None) -> Any:
        copy = jax.tree.map(lambda leaf: jax.device_put(leaf, may_alias=False), state)
        feedback = np.int32(action), arms.dtype.type(reward), self.key if key is None else key
        return self.donating_update(copy, arms, *feedback)

    def frequencies(self, actions: Any) -> np.ndarray:
        self.expect_arms(actions)
        return np.bincount(actions, minlength=self.num_arms) / len(actions)

    def expect_arms(self, actions: Any) -> None:
        wrong = np.setdiff1d(actions, range(self.num_arms))
        expect.that(not len(wrong), f"select gave {wrong[:1]}, among {self.num_arms} arms.")

    def belief(self, state: Any, arms: Any = None) -> Any:
        """Predictions or choice frequencies, on which equivalent states agree."""
        arms = self.arms if arms is None else arms
        if self.offers("predict"):
            return np.stack(self.predict(state, arms))
        return self.frequencies(self.select(state, arms))

    @functools.cached_property
    def first(self) -> Any:
        return self.start(self.key)

    @functools.cached_property
    def learnt(self) -> Any:
        return self.teach(self.first)

    def teach(self, state: Any) -> Any:
        """Play the arms in turn, through all the rounds."""
        for t, (arms, rewards, _) in enumerate(self.rounds):
            state = self.update(state, arms, t % len(arms), rewards[t % len(arms)])
        return state

    def play(
        self, state: Any, jit: bool, *, key: Any = None, length: int = ROUNDS, clean: bool = False
    ) -> tuple[np.ndarray, Any]:
        """The actions and the last state of a user's loop, which has the keys of `simulate`."""
        _, *streams = RunSetup.of(self.key if key is None else key, self.env(0)).streams
        actions = []
        for t, (arms, rewards, mask) in enumerate(self.rounds[:length]):
            to_select, to_update = (jax.random.fold_in(stream, t) for stream in streams)
            if jit:
                action = self.select(state, arms, mask, to_select)[0]
            else:
                action = self.call_select(to_select, state, jnp.asarray(arms), jnp.asarray(mask))
            self.expect_arms(action)
            if self.weighs_rewards and not clean:  # It must know which arms it could have drawn.
                arms = np.where(mask[:, None], arms, np.nan).astype(arms.dtype)
            feedback = jnp.asarray(arms), action, jnp.asarray(rewards[int(action)]), to_update
            state = (self.update if jit else self.call_update)(state, *feedback)
            actions.append(int(action))
        return np.array(actions), state

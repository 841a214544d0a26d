"""The settings that stay the same throughout an agent's life, and in its forks."""

import dataclasses
import functools
import json
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsketch import states
from jaxsketch._core import _checks
from jaxsketch._core._digest import digest
from jaxsketch._core._linalg import default_dtype
from jaxsketch._core._pytree import Packed
from jaxsketch._core._transforms import compiled
from jaxsketch.agent import _rows
from jaxsketch.agent._actions import ActionIndex
from jaxsketch.agent._resize import without_num_arms
from jaxsketch.policies._wrapper import Wrapper
from jaxsketch.policies.adapter import Adapter, adapt
from jaxsketch.policies.base import FullPolicy
from jaxsketch.policies.per_arm import PerArm, per_arm

if TYPE_CHECKING:
    from jaxsketch.data import Encoding


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    policy: Any
    dim: int
    encoding: "Encoding | None"
    takes_contexts: bool  # Whether a row is a whole request, and not one of its arms.
    floor: float
    draws: int
    horizon: int | None
    dtype: np.dtype
    seed: int  # For `init`. Forks share it, since only equal random projections can be merged.

    def __post_init__(self) -> None:
        needs_models = not identifies_by_index(self.policy) and self.takes_contexts
        vars(self).update(
            policy=per_arm(self.policy) if needs_models else self.policy,
            dim=_checks.count("dim", self.dim),
            floor=float(_checks.number("floor", self.floor, "from 0 to 1", lambda x: 0 <= x <= 1)),
            draws=_checks.count("draws", self.draws),
            horizon=None if self.horizon is None else _checks.count("horizon", self.horizon),
            dtype=np.dtype(default_dtype(self.dtype)),
            seed=check_seed(self.seed),
        )

    @functools.cached_property
    def adapted(self) -> FullPolicy:
        return adapt(self.policy)

    @functools.cached_property
    def packed(self) -> Packed:
        """The policy as an argument of `jit`, with its arrays on the device."""
        return jax.device_put(Packed.of(self.policy))

    @functools.cached_property
    def is_user_object(self) -> bool:
        """Whether the policy is an object of the user's own class. Its arms are never padded."""
        policy = self.policy
        while isinstance(policy, Wrapper) and not isinstance(policy, PerArm):
            policy = policy.policy
        return not isinstance(policy, FullPolicy) or isinstance(policy, Adapter)

    def rows(self, features: Any) -> _rows.Rows:
        return _rows.as_rows(features, self.dim, self.dtype)

    def num_arms(self, count: int) -> int:
        """How many arms, with padding, a policy with one model gets for `count` actions."""
        return count if self.is_user_object else _rows.padded(count)

    def init(self, num_arms: int | None, *, resized: bool = False) -> Any:
        """Make the initial state. If `resized`, `num_arms` overrides the policy's own number."""
        policy = adapt(without_num_arms(self.policy)) if resized else self.adapted
        if not (self.is_user_object or identifies_by_index(policy)):
            num_arms = None
        is_hashed = bool(self.encoding and self.encoding.hash_dim)
        fixed = policy, self.dim, num_arms, self.horizon, self.dtype.name, is_hashed
        return compiled(_init, fixed, np.uint32(self.seed % 2**32))

    def check_mergeable(self, other: "Setup") -> None:
        """Refuse to merge with an agent whose model, dimension, dtype or encoding differs."""
        theirs, ours = (
            states.meaning_of(one.policy)
            | {"dim": one.dim, "dtype": one.dtype.name, "encoding": encoding_id(one.encoding)}
            for one in (other, self)
        )
        if found := states.differences(theirs, ours):
            raise ValueError(f"The other agent cannot be merged into this one: {'; '.join(found)}.")


def _init(fixed: tuple[Any, ...], seed: jax.Array) -> Any:
    """`policy.init` as one program. Without jit, each small array would compile its own."""
    policy, dim, num_arms, horizon, dtype, sparse = fixed
    known = {"num_arms": num_arms, "horizon": horizon, "dtype": np.dtype(dtype), "sparse": sparse}
    return policy.init(dim, key=jax.random.key(seed, impl="threefry2x32"), **known)


def identifies_by_index(policy: Any) -> bool:
    """Whether the policy knows an arm by its index, so that arms need no features of their own."""
    return bool(adapt(policy).settings().get("per_arm"))


def check_seed(seed: Any) -> int:
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**64:
        raise ValueError(f"seed must be a whole number from 0 to 2⁶⁴ - 1, got {seed!r}.")
    return int(seed)


def encoding_id(encoding: "Encoding | None") -> str | None:
    """A digest that is equal for two encodings that make the same arms."""
    if encoding is None:
        return None
    settings, arrays = encoding.stored()
    del settings["unplayed"]
    settings |= {"actions": None} if encoding.per_arm else {}
    return digest([json.dumps(settings, sort_keys=True), sorted(arrays.items())])


def set_up(
    policy: Any, dim: int | None, names: Any, encoding: Any, **settings: Any
) -> tuple[Setup, ActionIndex | None]:
    """Check the arguments of `Agent`, and return its setup and its named actions."""
    actions = None if names is None else ActionIndex(names)
    if encoding is not None:
        from jaxsketch.data import Encoding, Table

        if isinstance(table := encoding, Table):
            if actions is None and table.classes and identifies_by_index(policy):
                actions = ActionIndex(table.classes)
            encoding = dataclasses.replace(Encoding.from_table(table, [0]), actions=())
        elif not isinstance(encoding, Encoding):
            raise ValueError(f"encoding must be a data.Table or an Encoding, got {encoding!r:.60}.")
        if encoding.actions:
            actions = actions or ActionIndex(encoding.actions)
            if not encoding.per_arm and actions.names != encoding.actions:
                raise ValueError("This encoding has features for its actions; leave out actions=.")
        if dim not in (None, encoding.dim):
            raise ValueError(f"dim is {dim}, but this encoding makes {encoding.dim} features.")
        dim = encoding.dim
    elif dim is None:
        raise ValueError("An agent needs dim, the length of an arm; or an encoding of raw rows.")
    takes_contexts = actions is not None and (encoding is None or encoding.per_arm)
    return Setup(policy, dim, encoding, takes_contexts, **settings), actions

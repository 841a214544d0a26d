"""What stays the same all through an agent's life, and in its forks."""

import dataclasses
import functools
import json
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsketch import _checks, states
from jaxsketch._digest import digest
from jaxsketch._linalg import default_dtype
from jaxsketch.agent._roster import Roster
from jaxsketch.agent._slots import for_any_number
from jaxsketch.policies._wrapper import Wrapper
from jaxsketch.policies.adapter import Adapter, adapt
from jaxsketch.policies.base import FullPolicy
from jaxsketch.policies.per_arm import PerArm, per_arm

if TYPE_CHECKING:
    from jaxsketch.data import Encoding

_ARGUMENTS = {
    "init(dim, num_arms=K)": "Agent(policy, dim, actions=names)",
    "init(dim, horizon=T)": "Agent(policy, dim, horizon=T)",
}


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
    seed: int  # Of `init`. Forks share it, since a random projection merges only with itself.

    def __post_init__(self) -> None:
        floor = _checks.number("floor", self.floor, "from 0 to 1", lambda x: 0 <= x <= 1)
        checked = {
            "policy": per_arm(self.policy)
            if self.takes_contexts and not tells_arms_apart(self.policy)
            else self.policy,
            "dim": _checks.count("dim", self.dim),
            "floor": float(floor),
            "draws": _checks.count("draws", self.draws),
            "horizon": None if self.horizon is None else _checks.count("horizon", self.horizon),
            "dtype": np.dtype(default_dtype(self.dtype)),
            "seed": check_seed(self.seed),
        }
        vars(self).update(checked)

    @functools.cached_property
    def full(self) -> FullPolicy:
        return adapt(self.policy)

    @functools.cached_property
    def is_plain(self) -> bool:
        """Whether a user's bare object sees the arms. It may count them, so they get no padding."""
        policy = self.policy
        while isinstance(policy, Wrapper) and not isinstance(policy, PerArm):
            policy = policy.policy
        return not isinstance(policy, FullPolicy) or isinstance(policy, Adapter)

    def init(self, num_arms: int | None, *, resized: bool = False) -> Any:
        """The state before any round. If `resized`, the policy's own number of arms gives way."""
        policy = adapt(for_any_number(self.policy)) if resized else self.full
        if not (self.is_plain or tells_arms_apart(policy)):
            num_arms = None
        key = jax.random.key(self.seed % 2**32, impl="threefry2x32")
        init = functools.partial(policy.init, key=key, horizon=self.horizon, dtype=self.dtype)
        is_hashed = bool(self.encoding and self.encoding.hash_dim)
        try:
            return init(self.dim, num_arms=num_arms, sparse=is_hashed)
        except ValueError as error:  # A policy's advice is for those who call `init` themselves.
            for argument, ours in _ARGUMENTS.items():
                if argument in str(error):
                    raise ValueError(str(error).replace(argument, ours)) from None
            raise


def tells_arms_apart(policy: Any) -> bool:
    """Whether it goes by an arm's place, and so needs no features of the arm's own."""
    return bool(adapt(policy).settings().get("per_arm"))


def check_seed(seed: Any) -> int:
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**64:
        raise ValueError(f"seed must be a whole number from 0 to 2⁶⁴ - 1, got {seed!r}.")
    return int(seed)


def check_alike(ours: Setup, theirs: Setup) -> None:
    """Refuse two agents whose states mean different things."""
    odd = states.differences(*(_meaning(setup) for setup in (theirs, ours)))
    if odd:
        raise ValueError(f"The other agent cannot be merged into this one: {'; '.join(odd)}.")


def encoding_id(encoding: "Encoding") -> str:
    """The same for two encodings that make the same arms."""
    settings, arrays = encoding.stored()
    del settings["unplayed"]
    settings |= {"actions": None} if encoding.per_arm else {}
    return digest([json.dumps(settings, sort_keys=True), sorted(arrays.items())])


def _meaning(setup: Setup) -> dict[str, Any]:
    encoding = setup.encoding and encoding_id(setup.encoding)
    own = {"dim": setup.dim, "dtype": setup.dtype.name, "encoding": encoding}
    return states.meaning_of(setup.policy) | own


def set_up(
    policy: Any, dim: int | None, actions: Any, encoding: Any, **settings: Any
) -> tuple[Setup, Roster | None]:
    """From the arguments of `Agent`."""
    roster = None if actions is None else Roster(actions)
    if encoding is not None:
        encoding, roster = _encoding(encoding, roster, policy)
        if dim not in (None, encoding.dim):
            raise ValueError(f"dim is {dim}, but this encoding makes {encoding.dim} features.")
        dim = encoding.dim
    elif dim is None:
        raise ValueError("An agent needs dim, the length of an arm; or an encoding of raw rows.")
    adapt(policy)
    takes_contexts = roster is not None and (encoding is None or encoding.per_arm)
    return Setup(policy, dim, encoding, takes_contexts, **settings), roster


def _encoding(given: Any, roster: Roster | None, policy: Any) -> tuple["Encoding", Roster | None]:
    from jaxsketch.data import Encoding, Table

    if isinstance(given, Table):
        if roster is None and given.classes and tells_arms_apart(policy):
            roster = Roster(given.classes)
        return dataclasses.replace(Encoding.from_table(given, [0]), actions=()), roster
    if not isinstance(given, Encoding):
        raise ValueError(f"encoding must be a data.Table or a data.Encoding, got {given!r:.60}.")
    if roster is None:
        return given, Roster(given.actions) if given.actions else None
    if given.actions and not given.per_arm and roster.names != given.actions:
        raise ValueError("This encoding has features for its own actions; leave out actions=.")
    return given, roster

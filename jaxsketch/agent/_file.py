"""An agent's file: one archive of arrays, with the settings as JSON and no pickle."""

import contextlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsketch import states
from jaxsketch._migrations.agents import upgrade_settings
from jaxsketch._migrations.states import upgrade_state
from jaxsketch._storage._archive import read_versioned, under_prefix, with_prefix, write_archive
from jaxsketch._storage._files import one_writer
from jaxsketch.agent._actions import ActionIndex
from jaxsketch.agent._history import History
from jaxsketch.agent._learner import Learner
from jaxsketch.agent._model import Model
from jaxsketch.agent._pending import PendingChoices
from jaxsketch.agent._policy_json import build_policy, describe_policy
from jaxsketch.agent._setup import Setup, check_seed
from jaxsketch.policies.greedy_form import is_greedy, without_bonus

FORMAT_VERSION = 4
_SETUP_KEYS = ("dim", "takes_contexts", "floor", "draws", "horizon", "seed")


def write(path: str | os.PathLike[str], learner: Learner) -> None:
    setup, actions = learner.setup, learner.actions
    encoding, encoding_arrays = setup.encoding.stored() if setup.encoding else (None, {})
    settings = {name: getattr(setup, name) for name in _SETUP_KEYS} | {
        "dtype": setup.dtype.name,
        "policy": describe_policy(setup.policy),
        "greedy": is_greedy(setup.policy),
        "meaning": states.meaning_of(setup.policy),
        "encoding": encoding,
        "actions": actions and actions.names,
        "removed": actions.removals if actions else {},
        "slots": learner.model.capacity,
        "dice": {"seed": learner.seed, "requests": learner.answered},
        "waiting": learner.pending,
        "start": learner.history.base,
        "news": learner.history.delta,
        "folded": learner.history.folded,
    }
    arrays = {
        "jaxsketch_agent_version": FORMAT_VERSION,
        "jaxsketch_agent_settings": np.bytes_(json.dumps(settings)),
        **states.to_arrays(path, learner.model.state),
        **with_prefix("news/", states.to_arrays(path, learner.delta and learner.delta.state)),
        **with_prefix("encoding/", encoding_arrays),
    }
    with one_writer(Path(file := os.path.realpath(path)).parent):
        if file in learner.files and _would_lose_data(path, learner):
            raise ValueError(
                f"Another agent has saved to {path} since this one read or wrote it, and what it "
                "learnt would be lost. Save this one to another file. To keep what several "
                "processes learn, give each a fork() and a file of its own, and merge those."
            )
        write_archive(path, arrays, private=True)


def _would_lose_data(path: str | os.PathLike[str], learner: Learner) -> bool:
    """Whether the file holds a round or an action that the learner has never had."""
    if os.path.isfile(path):
        with contextlib.suppress(ValueError, KeyError):  # A damaged file has nothing to lose.
            settings, actions = _open(path)[0], learner.actions
            known = actions.indices.keys() | actions.removals.keys() if actions else set()
            has_new_action = not known.issuperset(map(str, settings["actions"] or ()))
            return has_new_action or not learner.history.includes(_history(settings))
    return False


def read(path: str | os.PathLike[str], policy: Any) -> Learner:
    """Load an agent. A `policy` that is not None replaces the stored one."""
    try:
        return _restore(path, *_open(path), policy)
    except (KeyError, TypeError, AttributeError, RecursionError) as error:
        if policy is not None and not isinstance(error, KeyError):
            raise  # It may be the user's own code that failed.
        raise ValueError(f"{path} is damaged: its settings do not fit ({error!r}).") from None


def _open(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    version, settings, arrays = read_versioned(path, "agent", FORMAT_VERSION)
    if not isinstance(settings, dict):
        raise ValueError(f"{path} is not a saved agent, or it is damaged.")
    return upgrade_settings(version, settings), arrays


def _restore(path: Any, settings: dict[str, Any], arrays: dict[str, Any], policy: Any) -> Learner:
    if settings["dtype"] == "float64" and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise ValueError(f"{path} holds an agent in float64; enable that (JAX_ENABLE_X64=1).")
    if (encoding := settings["encoding"]) is not None:
        from jaxsketch.data import Encoding

        encoding = Encoding.restore(encoding, under_prefix("encoding/", arrays))
    plain = {name: settings[name] for name in (*_SETUP_KEYS, "dtype")}
    setup = Setup(_policy(path, settings, policy), encoding=encoding, **plain)
    if differences := states.differences(settings["meaning"], states.meaning_of(setup.policy)):
        raise ValueError(f"{path} was saved with another policy: {'; '.join(differences)}.")
    actions = ActionIndex(settings["actions"], settings["removed"]) if settings["actions"] else None
    num_arms: Any = settings["slots"] or (len(actions) if actions else None)
    names_fit = len(actions) <= num_arms if actions else not (num_arms or setup.takes_contexts)
    if not names_fit or (setup.encoding or setup).dim != setup.dim:
        raise ValueError(f"{path} is damaged: its actions or its encoding do not fit its state.")
    like = jax.eval_shape(lambda: setup.init(num_arms, resized=True))

    def model(stored: Mapping[str, np.ndarray]) -> Model:
        upgraded = upgrade_state(path, stored, like, setup.policy)
        return Model(setup, states.from_arrays(path, upgraded, like))

    state = {name: array for name, array in arrays.items() if name.startswith("state")}
    delta = under_prefix("news/", arrays)
    models = model(state), model(delta) if delta else None
    seed, answered = (check_seed(settings["dice"][name]) for name in ("seed", "requests"))
    tags, times, new_items = settings["waiting"]
    pending = PendingChoices(tuple(tags), tuple(times), dict(new_items))
    files = frozenset({os.path.realpath(path)})
    return Learner(setup, actions, _history(settings), *models, seed, answered, pending, files)


def _policy(path: object, settings: Mapping[str, Any], given: Any) -> Any:
    if given is not None:
        # `evaluate` stores a user's optimistic policy in the form it evaluated: with no bonus.
        return without_bonus(given) if settings["policy"] is None and settings["greedy"] else given
    if settings["policy"] is None:
        raise ValueError(
            f"{path} was saved with a policy that holds your own code, which a file cannot store. "
            "Give it again: Agent.load(path, policy=...)."
        )
    try:
        return build_policy(settings["policy"])
    except ValueError as error:
        raise ValueError(f"The policy in {path} cannot be made: {error}") from None


def _history(settings: Mapping[str, Any]) -> History:
    base, delta = (
        settings[name] and {stream: int(count) for stream, count in settings[name].items()}
        for name in ("start", "news")
    )
    return History(dict(base), delta, tuple(settings["folded"]))

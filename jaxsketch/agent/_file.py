"""An agent on disk: one archive of arrays, with its settings as JSON and no pickle."""

import contextlib
import io
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsketch import states
from jaxsketch._digest import digest
from jaxsketch._files import one_writer, write_privately
from jaxsketch.agent import _recipes
from jaxsketch.agent._drawing import Dice
from jaxsketch.agent._lineage import Lineage
from jaxsketch.agent._memory import Memory
from jaxsketch.agent._model import Model
from jaxsketch.agent._roster import Roster
from jaxsketch.agent._setup import Setup, check_seed
from jaxsketch.agent._waiting import Waiting
from jaxsketch.policies.greedy_form import is_greedy, without_bonus

FORMAT_VERSION = 2
_VERSION_KEY, _SETTINGS_KEY = "jaxsketch_agent_version", "jaxsketch_agent_settings"
_PLAIN = ("dim", "takes_contexts", "floor", "draws", "horizon", "seed")
_UNREADABLE = (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile, zlib.error)


Parts = tuple[Setup, Memory, Dice, Waiting]
Seen = dict[str, str]  # For each file that an agent has read or written, a digest of what it held.


def write(path: str | os.PathLike[str], parts: Parts, seen: Seen) -> Seen:
    setup, memory, dice, waiting = parts
    encoding, encoded = setup.encoding.stored() if setup.encoding else (None, {})
    roster, lineage = memory.roster, memory.lineage
    settings = {name: getattr(setup, name) for name in _PLAIN} | {
        "dtype": setup.dtype.name,
        "policy": _recipes.recipe_of(setup.policy),
        "greedy": is_greedy(setup.policy),
        "meaning": states.meaning_of(setup.policy),
        "encoding": encoding,
        "actions": roster and roster.names,
        "removed": roster.removals if roster else {},
        "slots": memory.model.slots,
        "dice": {"seed": dice.seed, "requests": dice.requests},
        "waiting": waiting,
        "start": lineage.start,
        "news": lineage.news,
    }
    arrays = {_VERSION_KEY: FORMAT_VERSION, _SETTINGS_KEY: np.bytes_(json.dumps(settings))}
    arrays |= states.to_arrays(path, memory.model.state)
    if memory.news:
        arrays |= {f"news/{k}": x for k, x in states.to_arrays(path, memory.news.state).items()}
    arrays |= {f"encoding/{name}": array for name, array in encoded.items()}
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)  # type: ignore[arg-type]
    with one_writer(Path(os.path.realpath(path)).parent):
        _refuse_to_lose(path, memory, seen)
        write_privately(Path(path), buffer.getbuffer())
    return seen | _seen(path, settings)


def _seen(path: str | os.PathLike[str], settings: dict[str, Any]) -> Seen:
    held = json.dumps([settings["start"], settings["news"], settings["actions"]])
    return {os.path.realpath(path): digest(held)}


def _refuse_to_lose(path: str | os.PathLike[str], memory: Memory, seen: Seen) -> None:
    """Another agent may have saved to this file since this one read or wrote it."""
    if os.path.realpath(path) not in seen or not os.path.isfile(path):
        return
    loses = False
    with contextlib.suppress(ValueError):  # What cannot be read cannot be lost.
        settings, roster = _open(path, with_arrays=False)[0], memory.roster
        known = roster.places.keys() | roster.retired if roster else set()
        is_held = memory.lineage.holds(_lineage(settings)) and known >= {
            *map(str, settings["actions"] or ())
        }
        loses = not (is_held or _seen(path, settings).items() <= seen.items())
    if loses:
        raise ValueError(
            f"Another agent has saved to {path} since this one read or wrote it, and what it "
            "learnt would be lost. Save this one to another file. To keep what several processes "
            "learn, give each a fork() and a file of its own, and merge those."
        )


def read(path: str | os.PathLike[str], policy: Any) -> tuple[Parts, Seen]:
    settings, arrays = _open(path)
    try:
        return _restore(path, settings, arrays, policy), _seen(path, settings)
    except (KeyError, TypeError, AttributeError, RecursionError) as error:
        if policy is not None and not isinstance(error, KeyError):
            raise  # It may be the user's own code that failed.
        raise ValueError(f"{path} is damaged: its settings do not fit ({error!r}).") from None


def _open(
    path: str | os.PathLike[str], with_arrays: bool = True
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with Path(path).open("rb") as file:
        try:
            with np.load(file) as archive:
                names = archive if with_arrays else (_VERSION_KEY, _SETTINGS_KEY)
                arrays = {name: archive[name] for name in names}
            version = int(arrays.pop(_VERSION_KEY))
            if version <= FORMAT_VERSION:
                settings = dict(json.loads(arrays.pop(_SETTINGS_KEY).item()))
                return _from_format_1(settings) if version == 1 else settings, arrays
        except (*_UNREADABLE, AttributeError, RuntimeError):
            raise ValueError(f"{path} is not a saved agent, or it is damaged.") from None
    raise ValueError(f"{path} has format {version}, from a newer jaxsketch. Upgrade to read it.")


def _from_format_1(settings: dict[str, Any]) -> dict[str, Any]:
    removed = dict.fromkeys(settings["removed"], 1)
    return settings | {"removed": removed, "waiting": [[], [], {}], "greedy": False}


def _restore(
    path: object, settings: dict[str, Any], arrays: dict[str, np.ndarray], policy: Any
) -> Parts:
    if settings["dtype"] == "float64" and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise ValueError(f"{path} holds an agent in float64; enable that (JAX_ENABLE_X64=1).")
    if settings["policy"] is None and settings["greedy"]:  # As `evaluate` judged a user's optimist.
        policy = without_bonus(policy)
    setup = Setup(
        _stored_policy(path, settings["policy"]) if policy is None else policy,
        encoding=_encoding(settings["encoding"], _under("encoding/", arrays)),
        dtype=settings["dtype"],
        **{name: settings[name] for name in _PLAIN},
    )
    if odd := states.differences(settings["meaning"], states.meaning_of(setup.policy)):
        raise ValueError(f"{path} was saved with another policy: {'; '.join(odd)}.")
    roster = Roster(settings["actions"], settings["removed"]) if settings["actions"] else None
    num_arms: Any = settings["slots"] or (len(roster) if roster else None)
    has_names = len(roster) <= num_arms if roster else not (num_arms or setup.takes_contexts)
    if not has_names or (setup.encoding or setup).dim != setup.dim:
        raise ValueError(f"{path} is damaged: its actions or its encoding do not fit its state.")
    like = jax.eval_shape(lambda: setup.init(num_arms, resized=True))
    state = {name: array for name, array in arrays.items() if name.startswith("state")}
    news = _under("news/", arrays)
    memory = Memory(
        Model(setup, states.from_arrays(path, state, like)),
        Model(setup, states.from_arrays(path, news, like)) if news else None,
        _lineage(settings),
        roster,
    )
    dice = Dice(check_seed(settings["dice"]["seed"]), check_seed(settings["dice"]["requests"]))
    tags, times, trials = settings["waiting"]
    return setup, memory, dice, Waiting(tuple(tags), tuple(times), dict(trials))


def _stored_policy(path: object, recipe: Any) -> Any:
    if recipe is None:
        raise ValueError(
            f"{path} was saved with a policy that holds your own code, which no file does. "
            "Give it again: Agent.load(path, policy=...)."
        )
    try:
        return _recipes.made_from(recipe)
    except ValueError as error:
        raise ValueError(f"The policy in {path} cannot be made: {error}") from None


def _encoding(settings: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if settings is None:
        return None
    from jaxsketch.data import Encoding

    return Encoding.restore(settings, arrays)


def _lineage(settings: Mapping[str, Any]) -> Lineage:
    return Lineage(_rounds(settings["start"]), settings["news"] and _rounds(settings["news"]))


def _rounds(stored: Mapping[str, Any]) -> dict[str, int]:
    return {stream: int(count) for stream, count in stored.items()}


def _under(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}

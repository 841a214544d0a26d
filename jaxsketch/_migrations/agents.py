"""Upgrades the settings in an agent's file, and the JSON of a choice, to the present formats."""

import time
import uuid
from typing import Any


def upgrade_settings(version: int, settings: dict[str, Any]) -> dict[str, Any]:
    """Format 1 listed the removed actions without counts, and recorded no pending choices."""
    if version == 1:
        removed = dict.fromkeys(settings["removed"], 1)
        settings = settings | {"removed": removed, "waiting": [[], [], {}], "greedy": False}
    # Before format 4, a history listed every stream.
    return settings | {"folded": []} if version < 4 else settings


def upgrade_choice(found: Any) -> Any:
    """Format 1 listed all the request's actions. It had no id or time, so it gets new ones."""
    if found["format_version"] != 1:
        return found
    actions = found["actions"]
    return found | {
        "format_version": 2,
        "id": str(uuid.uuid4()),
        "timestamp": time.time(),
        "place": [actions.index(found["action"]), len(actions)],
        "offered": [actions[index] for index in found["offered"]],
        "tag": found.get("tag"),
    }

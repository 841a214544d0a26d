"""Upgrades the settings in an agent's file to the present format."""

from typing import Any


def upgrade_settings(version: int, settings: dict[str, Any]) -> dict[str, Any]:
    """Format 1 listed the removed actions without counts, and recorded no pending choices."""
    if version == 1:
        removed = dict.fromkeys(settings["removed"], 1)
        settings = settings | {"removed": removed, "waiting": [[], [], {}], "greedy": False}
    return settings

"""The refusal of a process that was forked after JAX had started, in which JAX would hang."""

import os
import sys

_has_started = _is_forked = False


def check_process() -> None:
    if _is_forked:
        raise RuntimeError(
            "This process was forked from one that had used JAX, which does not survive a fork. "
            "Use JAX and load agents only after the fork (for Gunicorn, leave out --preload), or "
            "start workers by multiprocessing's 'spawn'."
        )


def watch_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_before, after_in_child=_in_child)


def _before() -> None:
    global _has_started
    # Each public way to ask would itself start JAX.
    _has_started = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _in_child() -> None:
    global _is_forked
    _is_forked = _has_started

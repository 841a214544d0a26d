"""The refusal of a forked process, in which JAX would hang."""

import os

_process: int | None = None  # The one that first made an agent.


def check_process() -> None:
    global _process
    _process = _process or os.getpid()
    if _process != os.getpid():
        raise RuntimeError(
            "This process was forked from one that had an agent, and JAX does not survive a fork. "
            "Make or load agents only after the fork (for Gunicorn, leave out --preload), or start "
            "workers by multiprocessing's 'spawn'."
        )

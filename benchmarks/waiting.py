"""What a newcomer waits for: a whole command, with an empty compilation cache."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence

from benchmarks import released
from benchmarks.timing import print_target


def main(arguments: Sequence[str]) -> None:
    cold, warm = _seconds(str(released.ROOT), arguments)
    title = f"jaxsketch {arguments[0]}"
    print(f"{title}: {cold:.0f} s, and {warm:.0f} s once it is compiled")
    if released.is_there():
        with released.unpacked() as folder:
            before, again = _seconds(folder, arguments)
        print(f"The release: {before:.0f} s, and {again:.0f} s")
        print_target(f"{title}: time over the release's", cold / before, 1 / 3, at_most=True)


def _seconds(package: str, arguments: Sequence[str]) -> list[float]:
    """Twice, with one cache, and with no results to reuse."""
    times = []
    with tempfile.TemporaryDirectory() as folder:
        variables = os.environ | {"PYTHONPATH": package, "XDG_CACHE_HOME": folder}
        variables.pop("JAX_COMPILATION_CACHE_DIR", None)
        for out in ("first", "second"):
            command = [sys.executable, "-m", "jaxsketch", *arguments, "--out", out]
            began = time.perf_counter()
            subprocess.run(command, cwd=folder, env=variables, check=True, capture_output=True)
            times.append(time.perf_counter() - began)
    return times

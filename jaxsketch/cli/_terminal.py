"""What the commands print, and what they set up for their own process."""

import contextlib
import gc
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box, progress
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from jaxsketch.cli import _cache
from jaxsketch.cli._text import printable, say, show, without_folders

if TYPE_CHECKING:
    import xarray as xr

_SECONDS_BETWEEN_LINES = 10


def keep_compilations() -> None:
    """Use JAX's cache on disk, so that a repeat run does not compile again; and trace faster."""
    import jax

    # Tracing makes millions of objects, and JAX's caches keep many, which each collection visits.
    gc.set_threshold(50_000, 20, 100)
    # Places in the source only label a program's operations. Errors keep their tracebacks.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    with contextlib.suppress(OSError):  # The cache only saves time.
        folder = jax.config.values["jax_compilation_cache_dir"]
        if folder is None:
            folder = str(_cache.own_folder())
            jax.config.update("jax_compilation_cache_dir", folder)
        if folder:
            _cache.remove_torn_entries(Path(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def leave_devices_to(scheduler: str | None) -> None:
    """A cluster's client starts no GPU, whose memory a worker on this host needs."""
    if scheduler is not None:
        import jax

        jax.config.update("jax_platforms", "cpu")


class Notes(list[str]):
    """What the user is told along the way, each thing once, as a report may repeat it."""

    def tell(self, *notes: str) -> None:
        for note in notes:
            if (kept := without_folders(note)) not in self:
                self.append(kept)
                say(f"Note: {note}")


@contextlib.contextmanager
def plain_warnings() -> Iterator[Notes]:
    """Turn warnings into notes."""
    notes = Notes()
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: notes.tell(str(message))
        yield notes


@contextlib.contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, and a line now and then in a log."""
    console = Console(stderr=True)
    if console.is_terminal:
        columns = (
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
        )
        with progress.Progress(*columns, console=console) as bar:
            task = bar.add_task(printable(title, sys.stderr), total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return

    began, last = time.monotonic(), -float("inf")

    def line(done: int, total: int) -> None:
        nonlocal last
        if done < total and time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            say(f"{title}: {100 * done // total}% after {last - began:.0f} s")

    yield line
    say(f"{title}: done in {time.monotonic() - began:.0f} s")


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    def cells(row: Sequence[str]) -> list[Text]:
        return [Text(printable(cell.replace("\n", "\\n"), sys.stdout)) for cell in row]

    first, *others = cells(header)
    columns = [Column(name, justify="right", overflow="fold") for name in others]
    table = Table(
        Column(first, overflow="fold"), *columns, box=box.SIMPLE_HEAD, collapse_padding=True
    )
    for row in rows:
        table.add_row(*cells(row))
    console = Console()
    (console if console.is_terminal else Console(width=200)).print(table)


def print_report(
    results: "xr.Dataset",
    folder: Path,
    keep: float,
    against: Sequence[str] = (),
    width: str | None = None,
) -> None:
    """Write the report, and print each problem's table and answer."""
    from jaxsketch import stats
    from jaxsketch.report._files import Paper, write_files

    answer, paths = write_files(results, folder, keep, Paper(against, width))
    for label, own in stats.by_problem(results).items():
        if isinstance(answer, dict):
            show(f"\nProblem: {label}")
        _print_search(own, keep)
        _print_summary(own)
        show(str(answer[label] if isinstance(answer, dict) else answer))
    show(f"\nPlot:   {paths['regret.png']}\nReport: {paths['report.html']}")
    show("LaTeX:  " + ", ".join(str(p) for p in paths.values() if p.suffix in (".tex", ".pdf")))


def _print_search(results: "xr.Dataset", keep: float) -> None:
    """The tests of a search for a size, if these are its results."""
    from jaxsketch.report._searched import cells, searched

    if search := searched(results, keep):
        rows = [cells(step) for step in search.steps]
        print_table(list(rows[0]), [list(row.values()) for row in rows])


def _print_summary(results: "xr.Dataset") -> None:
    from jaxsketch import stats
    from jaxsketch.report._units import number, settings, with_error

    table = stats.summary(results)
    columns = {"policy": list(table["label"]), **settings(table)}
    for name in ["mean_reward"] if "mean_reward" in table else ["reward", "regret"]:
        pairs = zip(table[name], table[f"{name}_se"], strict=True)
        columns[name.replace("_", " ")] = [with_error(*pair, places=1) for pair in pairs]
    if "observed" in table:
        columns["observed"] = list(map(number, table["observed"]))
    columns["µs/round"] = [f"{seconds * 1e6:,.1f}" for seconds in table["seconds"]]
    columns["kB"] = [f"{size / 1e3:,.1f}" for size in table["state_bytes"]]
    if table["failed"].any():
        columns["failed"] = list(map(str, table["failed"]))
    print_table(list(columns), list(zip(*columns.values(), strict=True)))
    if "scale" in results.attrs:
        intercept = "with an" if results.attrs.get("intercept") else "and no"
        show(f"Features: --scale {results.attrs['scale']}, {intercept} intercept.")

"""What the commands print, and what they set up for their own process."""

import contextlib
import gc
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click
from rich import box, markup, progress
from rich.console import Console
from rich.table import Column
from rich.table import Table as RichTable
from rich.text import Text

from jaxsketch.cli import _cache
from jaxsketch.cli._text import printable, say, show, taking_notes

if TYPE_CHECKING:
    import xarray as xr

    from jaxsketch.report._document import Table

_SECONDS_BETWEEN_LINES = 10


def set_up(scheduler: str | None = None, backend: str | None = None) -> None:
    """Prepare JAX for the running command, and print its warnings as notes until it ends."""
    import jax

    from jaxsketch._kernels import library

    if scheduler is not None:  # A worker on this host needs the GPU's memory.
        jax.config.update("jax_platforms", "cpu")
    keep_compilations()
    context = click.get_current_context()
    context.with_resource(library.using(backend))
    context.with_resource(taking_notes())
    say(library.describe())


def keep_compilations() -> None:
    """Turn on JAX's compilation cache on disk, and two settings that make tracing faster."""
    import jax

    # Collect garbage less often: tracing makes millions of objects, and JAX's caches keep many.
    gc.set_threshold(50_000, 20, 100)
    # Source locations only label a program's operations. Errors still have their tracebacks.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    with contextlib.suppress(OSError):  # The cache only saves time.
        folder = jax.config.values["jax_compilation_cache_dir"]
        if folder is None:
            folder = str(_cache.own_folder())
            jax.config.update("jax_compilation_cache_dir", folder)
        if folder:
            _cache.remove_torn_entries(Path(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@contextlib.contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """Show progress: as a bar on a terminal, and otherwise as a line every ten seconds."""
    console = Console(stderr=True)
    if console.is_terminal:
        columns = *progress.Progress.get_default_columns(), progress.TimeElapsedColumn()
        with progress.Progress(*columns, console=console) as bar:
            task = bar.add_task(markup.escape(printable(title, sys.stderr)), total=None)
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


def print_table(table: "Table") -> None:
    """Print a table, and below it its note."""

    def texts(row: Sequence[object]) -> list[Text]:
        return [Text(printable(str(cell).replace("\n", "\\n"), sys.stdout)) for cell in row]

    first, *others = texts(table.header)
    columns = [Column(name, justify="right", overflow="fold") for name in others]
    shown = RichTable(
        Column(first, overflow="fold"), *columns, box=box.SIMPLE_HEAD, collapse_padding=True
    )
    for row in table.rows:
        shown.add_row(*texts(row))
    console = Console()
    (console if console.is_terminal else Console(width=200)).print(shown)
    if table.note:
        show(table.note)


def print_report(
    results: "xr.Dataset",
    folder: Path,
    keep: float,
    against: Sequence[str] = (),
    width: str | None = None,
    figures: bool = False,
) -> None:
    """Write the report, and print each problem's table and answer."""
    from jaxsketch import stats
    from jaxsketch.report import _size_search
    from jaxsketch.report._table import brief
    from jaxsketch.report._write import write_files
    from jaxsketch.sizing._record import read_record

    answers, paths = write_files(results, folder, keep, [*against, "round"], width, figures)
    for label, own in stats.by_problem(results).items():
        if len(answers) > 1:
            show(f"\nProblem: {label}")
        if search := read_record(own, keep):
            print_table(_size_search.table(search.steps))
        print_table(brief(own))
        show(str(answers[label]))
    show(f"\nPlot:   {paths['regret.png']}\nReport: {paths['report.html']}")
    show("LaTeX:  " + ", ".join(str(p) for p in paths.values() if p.suffix in (".tex", ".pdf")))

"""What the commands print, and what they set up for their own process."""

import contextlib
import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import click
from rich import box, progress
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

_SECONDS_BETWEEN_LINES = 10


def say(message: str) -> None:
    click.echo(message, err=True)


def keep_compilations() -> None:
    """Use JAX's cache on disk, so that a repeat run does not compile again."""
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is None:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxsketch")
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return
        jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"Note: {message}")
        yield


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
            task = bar.add_task(title, total=None)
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
    first, *others = header
    columns = [Column(name, justify="right", overflow="fold") for name in others]
    table = Table(Column(first, overflow="fold"), *columns, box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*map(Text, row))
    console = Console()
    (console if console.is_terminal else Console(width=200)).print(table)


def print_report(results: Any, folder: Path, keep: float) -> None:
    """Write the report, and print its table and its answer."""
    from jaxsketch import report, stats

    answer = report.write(results, folder, keep)
    summary = stats.summary(results)
    measures = ("mean_reward", "observed") if "mean_reward" in summary else ("reward", "regret")
    rows = [
        [
            row["label"],
            *(_with_error(row[name], row.get(f"{name}_se", 0)) for name in measures),
            f"{row['seconds'] * 1e6:,.1f}",
            f"{row['state_bytes'] / 1e3:,.1f}",
            str(row["failed"]),
        ]
        for row in summary.to_dict("records")
    ]
    header = ("policy", *(name.replace("_", " ") for name in measures), "µs/round", "kB", "failed")
    print_table(header, rows)
    click.echo(answer.sentence)
    click.echo(f"\nPlot:   {folder / 'regret.png'}\nReport: {folder / 'report.html'}")


def _with_error(value: float, error: float) -> str:
    if value != value:
        return "-"
    digits = 1 if abs(value) >= 10 else 3
    return f"{value:,.{digits}f}" + (f" ± {error:,.{digits}f}" if error > 0 else "")

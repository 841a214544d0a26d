"""jaxsketch arena"""

from pathlib import Path
from typing import Any

import click

from jaxsketch.cli import _options, _own_code, _text
from jaxsketch.cli._options import Values


@click.command()
@_options.policy("an exact, a sketched and a diagonal one")
@click.option("--quick", is_flag=True, help="12 synthetic training problems, on fewer seeds.")
@click.option(
    "--problems",
    type=Values(str),
    metavar="NAMES",
    help="Only these: flat,tags; or the sets training, test, linear and synthetic.",
)
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    metavar="DIR",
    help="Holds the real problems' files, such as mushroom.arff.  [default: from OpenML]",
)
@click.option("--sketch-size", type=Values(), help="Rows: 8,16.  [default: the policy's, or 32]")
@_options.block
@_options.named_values(
    "--set", "settings", help="Any other argument of the policies. What is set is not tuned."
)
@click.option("--seeds", type=click.IntRange(2), help="Runs of each.  [default: 16; quick: 8]")
@click.option(
    "--tune/--no-tune",
    default=True,
    help="Also play each policy at its best settings for each problem.  [default: tune]",
)
@click.option("--out", type=_options.FOLDER, metavar="DIR", help="[default: results/arena]")
@_options.placement
def arena(
    policy: list[str] | None,
    sketch_size: list[Any] | None,
    block: list[Any] | None,
    settings: tuple[tuple[str, list[Any]], ...],
    out: Path | None,
    scheduler: str | None,
    backend: str | None,
    **options: Any,
) -> None:
    """Score policies on a fixed suite of problems, against tuned exact OFUL.

    Work is stored as it is done: the same command resumes, and a larger one reuses what is there.
    """
    from jaxsketch.arena import _leaderboard, run, write
    from jaxsketch.cli import _terminal

    axes = _options.axes({"sketch_size": sketch_size, "block": block}, settings)
    _options.refuse_own_arguments(axes, run)
    out = out or Path("results", "arena-quick" if options["quick"] else "arena")
    notes = _terminal.set_up(scheduler, backend)
    results = run(
        _own_code.policies(policy) if policy else None,
        out=out,
        executor=scheduler,
        progress=_terminal.progress_bar,
        **options,
        **axes,
    )
    paths = write(results.assign_attrs(command=_text.command_line()), out)
    notes.tell(*_leaderboard.notes(results))
    _terminal.print_table(_leaderboard.by_policy(results, note=_leaderboard.caption(results)))
    _text.show(
        f"\nTables: {paths['arena.csv']}, {paths['arena.tex']}\nReport: {paths['report.html']}"
    )

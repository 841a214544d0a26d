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
@_options.data("the real problems' files, such as mushroom.arff")
@_options.axes(
    sizes="Rows: 8,16.  [default: the policy's, or 32]",
    others="Any other argument of the policies. What is set is not tuned.",
)
@click.option("--seeds", type=click.IntRange(2), help="Runs of each.  [default: 16; quick: 8]")
@click.option(
    "--tune/--no-tune",
    default=True,
    help="Also play each policy at its best settings for each problem.  [default: tune]",
)
@_options.out("results/arena")
@_options.placement
def arena(
    policy: list[str] | None,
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

    axes = _options.take_axes(options)
    _options.refuse_own_arguments(axes, run)
    out = out or Path("results", "arena-quick" if options["quick"] else "arena")
    _terminal.set_up(scheduler, backend)
    policies, bar = _own_code.policies(policy) if policy else None, _terminal.progress_bar
    results = run(policies, out=out, executor=scheduler, progress=bar, **options, **axes)
    paths = write(results.assign_attrs(command=_text.command_line()), out)
    _text.note(*_leaderboard.notes(results))
    _terminal.print_table(_leaderboard.by_policy(results, note=_leaderboard.caption(results)))
    _text.show(
        f"\nTables: {paths['arena.csv']}, {paths['arena.tex']}\nReport: {paths['report.html']}"
    )

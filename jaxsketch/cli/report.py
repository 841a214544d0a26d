"""jaxsketch report"""

from pathlib import Path

import click

from jaxsketch.cli import _options, _text


@click.command()
@click.argument("folder", metavar="DIR", type=_options.FOLDER)
@_options.keep
@_options.figures
@click.option(
    "--against",
    type=_options.Values(str),
    metavar="AXES",
    help="Plot regret against these too, as regret-AXIS.pdf: sketch_size,ridge,noise.",
)
@click.option(
    "--width",
    metavar="column|page|INCHES",
    help="The PDF figures' width.  [default: a column, or a page for over four panels]",
)
def report(
    folder: Path, keep: float | None, figures: bool, against: list[str] | None, width: str | None
) -> None:
    """Write the report of a finished run again, with its PDF figures and LaTeX table."""
    from jaxsketch._storage._results_file import read_results
    from jaxsketch.cli._terminal import print_report

    results = read_results(folder / "results.nc")
    keep = keep or results.attrs.get("keep", 0.95)
    with _text.taking_notes():
        print_report(results, folder, keep, against or (), width, figures)

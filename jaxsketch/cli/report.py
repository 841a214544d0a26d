"""jaxsketch report"""

from pathlib import Path

import click

from jaxsketch.cli import _options


@click.command()
@click.argument("folder", metavar="DIR", type=_options.FOLDER)
@_options.keep
def report(folder: Path, keep: float | None) -> None:
    """Write the report of a finished run again."""
    from jaxsketch._results_file import read_results
    from jaxsketch.cli._terminal import print_report

    results = read_results(folder / "results.nc")
    print_report(results, folder, keep or results.attrs.get("keep", 0.95))

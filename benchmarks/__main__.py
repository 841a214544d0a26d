"""python -m benchmarks [speed | scaling | limits | compare]"""

import warnings
from pathlib import Path

import click

from benchmarks import compare, limits, scaling, speed, timing

_OUT = click.option(
    "--out", type=Path, default=Path("results", "benchmarks"), show_default=True, metavar="DIR"
)


@click.group(invoke_without_command=True)
@click.pass_context
def main(context: click.Context) -> None:
    """With no command: jaxsketch against its peers, and each speed target."""
    warnings.filterwarnings("ignore", "The horizon of")
    print(timing.machine(), end="\n\n", flush=True)
    if context.invoked_subcommand is None:
        speed.main()


@main.command("scaling")
@_OUT
def _scaling(out: Path) -> None:
    """Time and memory against d, m and the number of seeds."""
    scaling.main(out)


@main.command("limits")
def _limits() -> None:
    """Peak memory and time of very large sweeps, and the latency of one step."""
    limits.main()


@main.command("compare")
@click.option("--data", type=Path, metavar="DIR", help="Holds mnist5k.csv.gz and cnae9.arff.gz.")
@_OUT
def _compare(data: Path | None, out: Path) -> None:
    """Tune every method alike, and plot regret against cost. Run it again to resume."""
    compare.main(data, out)


if __name__ == "__main__":
    main()

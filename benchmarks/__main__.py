"""python -m benchmarks [COMMAND]"""

import warnings
from pathlib import Path

import click

from benchmarks import (
    accelerator,
    agent,
    arena_peers,
    arena_reference,
    arena_tables,
    auto,
    auto_tables,
    batches,
    cluster,
    forms,
    kernels,
    limits,
    logs,
    loops,
    offline,
    operations,
    quality,
    scaling,
    sparse,
    timing,
    waiting,
)

_OUT = click.option(
    "--out", type=Path, default=Path("results", "benchmarks"), show_default=True, metavar="DIR"
)


@click.group(invoke_without_command=True)
@click.pass_context
def main(context: click.Context) -> None:
    """With no command: the same as `forms`."""
    warnings.filterwarnings("ignore", "The horizon of")
    print(timing.machine(), end="\n\n", flush=True)
    if context.invoked_subcommand is None:
        forms.main()


@main.command("forms")
@click.argument("places", nargs=-1, type=click.IntRange(0, len(forms.WORKS) - 1))
@click.option("--brief", is_flag=True, help="Race only the kernels and the release.")
def _forms(places: tuple[int, ...], brief: bool) -> None:
    """Both forms against the release, Numba and Vowpal Wabbit: the works at PLACES, or all."""
    forms.main(places, brief)


@main.command("loops")
def _loops() -> None:
    """jaxsketch against NumPy loops and other libraries, on many arms, and on two cores."""
    loops.main()


@main.command("scaling")
@_OUT
def _scaling(out: Path) -> None:
    """Time and memory against d, m and the number of seeds."""
    scaling.main(out)


@main.command("limits")
def _limits() -> None:
    """Peak memory and time of very large sweeps, and the latency of one step."""
    limits.main()


@main.command("logs")
@click.argument("formats", nargs=-1, type=click.Choice(logs.FORMATS))
@click.option("--rows", type=click.IntRange(10_000), default=1_000_000, show_default=True)
def _logs(formats: tuple[str, ...], rows: int) -> None:
    """Time and peak memory of `jaxsketch evaluate`, on logs of some FORMATS or of all."""
    logs.main(formats or logs.FORMATS, rows)


@main.command("waiting", context_settings={"ignore_unknown_options": True})
@click.argument("command", nargs=-1)
def _waiting(command: tuple[str, ...]) -> None:
    """A COMMAND of jaxsketch with nothing compiled, against the release. By default `run`."""
    waiting.main(command or ["run"])


@main.command("accelerator")
def _accelerator() -> None:
    """The cost of a round in batches that suit a GPU."""
    accelerator.main()


@main.command("operations")
def _operations() -> None:
    """The operations that a round launches on a GPU. It needs no card."""
    operations.main()


@main.command("agent")
def _agent() -> None:
    """`js.Agent`: a round against its peers, its slowest rounds, and its first choice."""
    agent.main()


@main.command("batches")
def _batches() -> None:
    """`update_batch` against a scan of `update`."""
    batches.main()


@main.command("cluster")
@click.option("--seeds", type=click.IntRange(2), default=2048, show_default=True)
def _cluster(seeds: int) -> None:
    """A sweep on two Dask workers, each pinned to a core, against one."""
    cluster.main(seeds)


@main.command("auto")
@click.argument("studies", nargs=-1, type=click.Choice(list(auto.STUDIES)))
def _auto(studies: tuple[str, ...]) -> None:
    """What `auto` promises beyond the arena's scores: some STUDIES, or all."""
    for name in studies or auto.STUDIES:
        auto.STUDIES[name]()


@main.command("auto-tables")
@click.option("--data", type=Path, required=True, metavar="DIR", help="Holds the tables' files.")
def _auto_tables(data: Path) -> None:
    """`auto` against tuned OFUL on real tables, both scaled and in their own units."""
    auto_tables.main(data)


@main.command("offline")
@click.argument("studies", nargs=-1, type=click.Choice(list(offline.STUDIES)))
@click.option("--logs", type=click.IntRange(1), default=200, show_default=True)
def _offline(studies: tuple[str, ...], logs: int) -> None:
    """Off-policy estimates on simulated logs, and beside two peers: some STUDIES, or all."""
    offline.main(studies, logs)


@main.command("sparse")
@click.argument("studies", nargs=-1, type=click.Choice(list(sparse.STUDIES)))
def _sparse(studies: tuple[str, ...]) -> None:
    """Sparse rows, against Vowpal Wabbit and against dense ones: some STUDIES, or all."""
    for name in studies or sparse.STUDIES:
        sparse.STUDIES[name]()


@main.command("reference")
@click.argument("problems", nargs=-1)
@click.option("--data", type=Path, metavar="DIR", help="Holds the arena's real data.")
@_OUT
def _reference(problems: tuple[str, ...], data: Path | None, out: Path) -> None:
    """Tune the arena's reference again, on PROBLEMS or on all, and greedy play beside it."""
    arena_reference.main(problems, data, out / "reference")


@main.command("peers")
@click.option("--seeds", type=click.IntRange(2), default=3, show_default=True)
def _peers(seeds: int) -> None:
    """Other libraries on the rounds of some of the arena's problems."""
    arena_peers.main(seeds)


@main.command("tables")
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
def _tables(folder: Path) -> None:
    """Copy the results that `jaxsketch arena` left in FOLDER into the manual."""
    arena_tables.main(folder)


@main.command("kernels")
@click.option("--seeds", type=click.IntRange(2), default=8, show_default=True)
@click.option("--horizon", type=click.IntRange(1), default=1000, show_default=True)
def _kernels(seeds: int, horizon: int) -> None:
    """The regret of random Fourier features and a sketch, against an exact GP-UCB's."""
    kernels.main(seeds, horizon)


@main.command("quality")
@click.option("--data", type=Path, metavar="DIR", help="Holds movielens/.")
@_OUT
def _quality(data: Path | None, out: Path) -> None:
    """Logistic policies against tuned OFUL, and warm starts. The tuning is stored."""
    quality.main(data, out)


if __name__ == "__main__":
    main()

"""jaxsketch paper"""

from pathlib import Path

import click

from jaxsketch.cli import _options, _text


@click.command()
@_options.data("bank.arff, satimage.arff and so on")
@click.option("--seeds", type=click.IntRange(2), help="Runs of each policy.  [default: 100]")
@click.option(
    "--scale",
    type=_options.Values(str),
    default="unit",
    show_default=True,
    help="unit, standard or none. Give several to see how the verdicts depend on it.",
)
@click.option("--sets", type=_options.Values(str), help="Only these data sets: cmc,spam.")
@click.option("--quick", is_flag=True, help="A first look: fewer seeds and sizes.")
@_options.out("results/paper")
@_options.placement
def paper(
    data: Path | None,
    seeds: int | None,
    scale: list[str],
    sets: list[str] | None,
    quick: bool,
    out: Path | None,
    scheduler: str | None,
    memory: str | None,
    backend: str | None,
) -> None:
    """Run the study of Kuzborskij, Cella and Cesa-Bianchi, and judge its claims."""
    from jaxsketch.cli import _terminal
    from jaxsketch.paper import findings, study

    _terminal.set_up(scheduler, backend)
    protocol = study.QUICK if quick else study.FULL
    protocol = protocol._replace(seeds=seeds or protocol.seeds)
    out = out or Path("results", "paper-quick" if quick else "paper")
    tables = study.read_tables(data, sets or list(study.DATA_SETS), scale)
    out.mkdir(parents=True, exist_ok=True)

    results = {}
    options = {"executor": scheduler, "memory": memory}
    command = _text.command_line()
    for (name, scaling), table in tables.items():
        _text.say(table.describe())
        folder = out / name if scaling == scale[0] else out / f"scale-{scaling}" / name
        attrs = {"data": name, "scale": scaling, "command": command}
        bar = _terminal.progress_bar
        results[name, scaling] = study.run(table, protocol, folder, attrs, bar, **options)
    kept, verdicts = findings.write(results, out)
    _terminal.print_table(findings.as_table(kept[kept["scale"] == scale[0]]))
    _text.show("\n".join(verdicts))
    _text.show(f"\nFigures, tables and verdicts: {out}")

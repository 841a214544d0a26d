"""jaxsketch evaluate"""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxsketch.cli import _options, _own_code, _text
from jaxsketch.cli._options import column

if TYPE_CHECKING:
    from jaxsketch.agent import Agent
    from jaxsketch.data import Log


@click.command()
@click.argument("source", metavar="LOG")
@column("--action", "The actions that were taken. By name, or position from 1.")
@column("--reward", "What they paid.")
@column("--cost", "Or what they cost, where less is better.")
@click.option(
    "--propensity",
    metavar="COLUMN|NUMBER",
    help="The probabilities with which they were taken, or one for all rows: 0.25 or 1/3.",
)
@column("--offered", "Lists of the actions on offer, such as a|b.  [default: all, always]")
@column("--timestamp", "Puts the rows in order.  [default: the file's order]")
@column("--user", "One user's rows are one sample.  [default: a column such as user_id]")
@click.option("--rewards", metavar="FILE", help="A table of late rewards, joined by id.")
@column("--id", "The decisions' ids, in both files.  [default: a column such as id]")
@click.option(
    "--no-reward", type=float, metavar="NUMBER", help="What a reward that never came is worth."
)
@click.option(
    "--wait",
    type=float,
    metavar="SECONDS",
    help="Leave out decisions more recent than this.  [default: found from the rewards]",
)
@click.option("--items", metavar="FILE", help="A table of the actions' features, joined by id.")
@column("--item-id", "The ids in that table.  [default: one named so, or the first]")
@click.option(
    "--policy",
    type=_options.Values(str),
    metavar="NAMES",
    help="Such as oful,soful; your own, module:function or file.py:function; or a stored agent, "
    "FILE.npz, which is judged as it stands.  [default: auto, at a few sizes]",
)
@click.option(
    "--require-lift",
    is_flag=True,
    help="Unless a policy is shown to beat the logger, write no agent and exit with 1.",
)
@_options.axes(
    sizes="Rows, or shares of d: 8,16 or 20%,40%.",
    others="Any other argument of the policies.",
    betas="How much to explore: 0,1.  [default: optimists do not]",
)
@click.option(
    "--in-order",
    is_flag=True,
    help="Judge each tenth of the log by what came before it.  [default: cross-fit]",
)
@click.option(
    "--clip",
    type=float,
    metavar="WEIGHT",
    help="The most that a weight may be.  [default: only outliers are clipped; inf keeps them]",
)
@click.option(
    "--floor",
    type=float,
    metavar="SHARE",
    help="The least share of uniform play, in what is judged and in the agent.  [default: 0.02]",
)
@click.option("--confidence", type=float, help="Of the intervals.  [default: 0.95]")
@_options.keep
@click.option("--seed", type=click.IntRange(0, 2**31 - 1), default=0, help="[default: 0]")
@_options.out("under results/")
@click.option(
    "--scale", type=click.Choice(_options.SCALES), default="standard", help="[default: standard]"
)
@click.option(
    "--dim",
    type=click.IntRange(1, 2**31 - 1),
    help="The columns to hash features into.  [default: 262144, where they are hashed]",
)
@_options.columns
@_options.layout("csv, tsv, arff, parquet, xlsx, npz; Vowpal Wabbit's cb, cb_adf, dsjson.")
def evaluate(
    source: str,
    policy: list[str] | None,
    require_lift: bool,
    seed: int,
    out: Path | None,
    **flags: Any,
) -> None:
    """Say which policy to serve, how small, and whether it beats the one that wrote LOG.

    LOG is a table with a row for each decision, whose other columns are the context. An agent's
    records, the Open Bandit Dataset, and Vowpal Wabbit's formats need no column named.

    It leaves estimates.csv, report.html, and the best policy as agent.npz.
    """
    import jax

    from jaxsketch import offline
    from jaxsketch.cli import _terminal
    from jaxsketch.report import _evaluation

    _terminal.set_up()
    axes = _options.take_axes(flags)
    _options.refuse_own_arguments(axes, offline.evaluate)
    options = _options.take(flags, "in_order", "clip", "floor", "confidence", "keep")
    agents = _agents([spec for spec in policy or () if spec.endswith(".npz")])
    others = [spec for spec in policy or () if not spec.endswith(".npz")]
    if axes and policy and not others:
        raise ValueError(f"A stored agent is judged as it stands, so {min(axes)} cannot be set.")
    policies = _own_code.policies(others) if policy else None
    if out:
        _check_folder(out)
    log = _read(source, keep_requests=bool(agents), **flags)
    _text.say(log.describe())
    _check_folder(out := out or _evaluation.default_folder(Path("results"), log))
    if agents:
        _text.note(
            "A stored agent looks better than it is if it has learnt from this log's rewards."
        )

    with warnings.catch_warnings(record=True) as caught, _terminal.progress_bar("Judging") as bar:
        key = jax.random.key(seed)
        found = offline.evaluate(
            log, policies, agents=agents, key=key, progress=bar, **options, **axes
        )
    checks = {finding.message for finding in found.findings}  # These are printed below.
    _text.note(*(str(own.message) for own in caught if str(own.message) not in checks))
    is_rejected, line = require_lift and found.verdict != "better", _text.command_line()
    run = _evaluation.EvaluationRun(log, found, options, seed, line, _text.notes(), is_rejected)
    paths = _evaluation.write(run, out)

    _text.show(f"{found.sentence}\n{found.size_sentence}")
    _terminal.print_table(_evaluation.brief(run))
    _text.show("\nChecks of the log:")
    for _, level, message in found.findings:
        _text.show(f"  {level if level == 'ok' else level.upper():<8}{message}")
    _text.show(f"\nTable:  {paths['estimates.csv']}\nReport: {paths['report.html']}")
    if is_rejected:
        _text.show(f"Agent:  {_evaluation.agent_caption(run)}")
        click.get_current_context().exit(1)
    _text.show(f"Agent:  {paths['agent.npz']} ({_evaluation.agent_caption(run)})")


def _agents(specs: list[str]) -> dict[str, "Agent"]:
    """Load each `[name=]FILE.npz`. It is named by its file, with the folder if that is needed."""
    from jaxsketch.agent import Agent

    paths: dict[str, str] = {}
    for spec in dict.fromkeys(specs):
        name, _, path = ("", "", spec) if os.path.isfile(spec) else spec.rpartition("=")
        is_alone = sum(Path(other).name == Path(path).name for other in set(specs)) <= 1
        name = name or "/".join(Path(path).parts[-1 if is_alone else -2 :])
        if paths.setdefault(name, path) != path:
            raise ValueError(f"Two agents are named {name!r}. Name them, as in old={path}.")
    return {name: Agent.load(path) for name, path in paths.items()}


def _read(source: str, items: str | None, item_id: str | None, **flags: Any) -> "Log":
    from jaxsketch import data

    if item_id is not None and items is None:
        raise ValueError("--item-id needs --items FILE.")
    for name in ("drop", "categorical", "feature"):
        flags[name] = [column for columns in flags[name] for column in columns]
    table = items and data.load_items(items, item=item_id, scale=flags["scale"])
    return data.load_log(source, items=table or None, **flags)


def _check_folder(out: Path) -> None:
    """Refuse a folder that cannot be written in, before the work and not after it."""
    nearest = next(path for path in (out.absolute(), *out.absolute().parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise ValueError(f"Cannot write in {out}: {nearest} is not a writable folder.")

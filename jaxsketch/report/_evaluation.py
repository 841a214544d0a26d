"""The report of `jaxsketch evaluate`: its tables, its page and its files."""

import itertools
import math
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxsketch._core._digest import digest
from jaxsketch._version import __version__
from jaxsketch.agent import Agent
from jaxsketch.data import Log
from jaxsketch.offline import Evaluation
from jaxsketch.offline._words import rounded
from jaxsketch.report._document import (
    Block,
    Cell,
    Check,
    Code,
    Heading,
    Notes,
    Page,
    Paragraph,
    Picture,
    Table,
)
from jaxsketch.report._folder import publish
from jaxsketch.report._forest import ESTIMATORS, forest
from jaxsketch.report._units import MISSING, with_unit

_CHECKS = {"actions": "Actions on offer", "effective_sample_size": "Effective sample size"}
_MOST_SHOWN = 6  # The example of a request shows this many columns.


class EvaluationRun(NamedTuple):
    """An evaluation, with the log and the settings that it came from."""

    log: Log
    found: Evaluation
    settings: Mapping[str, Any]  # Those arguments of `offline.evaluate` that were given.
    seed: int
    command: str
    notes: Sequence[str]
    is_rejected: bool = False  # Whether a lift was required and not shown, so no agent is written.

    @property
    def level(self) -> str:
        return f"{100 * self.settings.get('confidence', 0.95):g}%"


def write(run: EvaluationRun, folder: Path) -> dict[str, Path]:
    """Write the estimates, the page and the agent, and return the path of each."""
    files = {
        "estimates.csv": run.found.estimates,
        "report.html": _page(run).html(),
    }
    if not run.is_rejected:
        files["agent.npz"] = _agent_file(run)
    return publish(folder, files, private=["agent.npz"])


def _page(run: EvaluationRun) -> Page:
    found, log = run.found, run.log
    styles: dict[str, Any] = {"better": "good", "untrusted": "fault"}
    caption = (
        f"{method(run)} The grey line is what the logger earned, and an arrow marks an interval "
        "that continues beyond the axis."
    )
    checks = [
        Check(_CHECKS.get(check.kind, check.kind.capitalize()), check.level, check.message)
        for check in found.findings
    ]
    example = (
        'agent = jaxsketch.Agent.load("agent.npz")\n'
        f"choice = agent.choose({_request(log)})\n"
        "# Log choice.action and choice.probability. Then, when the reward is known:\n"
        f"agent.learn(choice, {'-cost' if log.costs else 'reward'})"
    )
    blocks: list[Block] = [
        Paragraph(found.sentence, styles.get(found.verdict, "caution")),
        Paragraph(found.size_sentence),
        Notes(run.notes),
        Picture("Each policy's value and lift", caption, forest(found, run.level)),
        Heading("Checks of the log"),
        *checks,
        Heading("Lift, and its cost in memory"),
        _lifts(run),
        Heading("Mean reward, by each estimator"),
        _estimates(run),
        Code("To serve it", example),
        Paragraph(f"The agent is {agent_caption(run)}."),
        Code("The log", log.describe()),
        Code("To repeat this run", run.command),
    ]
    footer = {"jaxsketch": __version__, "JAX": jax.__version__, "log digest": _digest(log)}
    heading = f"Does any policy beat the logger of {log.name}?"
    return Page(log.name, heading, str(log), blocks, footer)


def default_folder(parent: Path, log: Log) -> Path:
    """Return the first of NAME-evaluation, NAME-evaluation-2, ... with no other log's agent."""
    own = _digest(log).encode()
    for number in itertools.count(1):
        folder = parent / f"{log.name}-evaluation{f'-{number}' * (number > 1)}"
        pages = folder.glob("report*.html")
        if not any(folder.glob("agent*.npz")) or any(own in page.read_bytes() for page in pages):
            break
    return folder


def _digest(log: Log) -> str:
    return digest([log.actions, log.rewards, log.propensities])


def _agent_file(run: EvaluationRun) -> bytes:
    found = run.found
    known = {"state": found.state, "floor": found.floor, "seed": run.seed, "horizon": len(run.log)}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "agent.npz")
        (found.agent or Agent(found.policy, encoding=run.log.encoding, **known)).save(path)
        return path.read_bytes()


def agent_caption(run: EvaluationRun) -> str:
    """Say which policy agent.npz holds."""
    found = run.found
    if run.is_rejected:
        return "not written, since no policy is shown to beat the logger"
    doubt = "" if found.verdict == "better" else "; it is not shown to beat the logger"
    if found.agent:
        return f"a copy of {found.best}{doubt}"
    if found.floor == 1:
        return f"uniform play, since {found.best} is not shown to be safe to serve"
    return f"{found.best}, trained on the whole log{doubt}"


def method(run: EvaluationRun) -> str:
    """Say how the estimates were made."""
    how = "the rows are cross-fitted in five parts"
    if run.settings.get("in_order"):
        how = "each tenth of the log but the first is used to evaluate what was learnt before it"
    said = f"Values are mean rewards a round, on rows that a policy did not learn from: {how}."
    if run.log.users is not None:
        said += " The rows of one user are one sample."
    if run.log.costs:
        said += " A reward is the negative of a cost, so higher is better."
    if (clip := run.found.clip) and clip < float("inf"):
        said += f" Weights are clipped at {clip:g}."
    return said


def brief(run: EvaluationRun) -> Table:
    """Return the main estimates, in a table that fits a terminal."""
    header = ["policy", f"doubly robust ({run.level})", "self-norm.", "weighted", "eff. rows", "kB"]
    sizes, rows = run.found.lifts.set_index("policy")["state_bytes"], []
    for name, own, spread in _by_policy(run.found):
        robust, *others = (own.loc[estimator] for estimator in ESTIMATORS)
        values = [rounded(other["value"], spread) for other in others]
        size = f"{sizes[name] / 1e3:,.1f}" if name in sizes else ""
        rows.append([name, _interval(robust, spread), *values, _effective(robust), size])
    return Table(header, rows, method(run))


def _estimates(run: EvaluationRun) -> Table:
    rows = [
        [
            name,
            *(_interval(own.loc[estimator], spread) for estimator in ESTIMATORS),
            _effective(own.loc["doubly_robust"]),
        ]
        for name, own, spread in _by_policy(run.found)
    ]
    note = (
        f"Each estimate has a {run.level} interval of its own. The effective sample size is the "
        "number of evenly weighted rows that would say as much."
    )
    header = ["Policy", *ESTIMATORS.values(), "Effective sample size"]
    return _tagged(run.found, header, rows, note)


def _lifts(run: EvaluationRun) -> Table:
    lifts = run.found.lifts.rename(columns={"lift": "value"})
    spread = min(_spread(lifts), _spread(run.found.estimates))
    rows = [
        [
            row["policy"],
            _interval(row, spread, "+"),
            f"{row['sketch_size']:,}" if row["sketch_size"] else MISSING,
            with_unit(row["state_bytes"], "B"),
            f"{row['mean_weight']:.2f}",
        ]
        for _, row in lifts.iterrows()
    ]
    note = (
        f"Lifts are doubly robust, on the same rows as the logger. These {run.level} intervals "
        "hold all at once, so the best may be picked from them. A mean weight far below 1 says "
        "that the policy plays what the logger seldom did."
    )
    header = ["Policy", "Lift over the logger", "Sketch size", "Memory", "Mean weight"]
    return _tagged(run.found, header, rows, note)


def _tagged(found: Evaluation, header: list[str], rows: list[list[str]], note: str) -> Table:
    """Make a table in which the agent's policy and the smallest good one are marked."""
    tags = {"the agent": found.best, "small enough": found.smallest}
    cells: list[list[str | Cell]] = [
        [Cell(name, tags=[tag for tag in tags if tags[tag] == name]), *others]
        for name, *others in rows
    ]
    best = next((place for place, row in enumerate(rows) if row[0] == found.best), None)
    return Table(header, cells, note, highlight=best)


def _by_policy(found: Evaluation) -> list[tuple[str, pd.DataFrame, float]]:
    """Return each policy's estimates, and the half-width that sets how all are rounded."""
    spread = _spread(found.estimates)
    groups = found.estimates.groupby("policy", sort=False)
    return [(str(name), own.set_index("estimator"), spread) for name, own in groups]


def _spread(table: pd.DataFrame) -> float:
    """Return the half-width of the narrowest interval."""
    halves = ((table["high"] - table["low"]) / 2).to_numpy()
    return float(np.min(halves, initial=np.inf, where=halves > 0))


def _interval(row: pd.Series, spread: float, sign: str = "") -> str:
    if math.isnan(row["value"]):
        return MISSING
    value, low, high = (rounded(row[name], spread, sign) for name in ("value", "low", "high"))
    return f"{value} ({low} to {high})"


def _effective(row: pd.Series) -> str:
    return f"{row['effective_sample_size']:,.0f}"


def _request(log: Log) -> str:
    """Return an example of a request to this log's agent, as Python source."""
    table = log.encoding.table
    if table is None:
        actions = "" if log.encoding.actions else ', "_multi": [{"namespace": {...}}, ...]'
        return f'{{"namespace": {{"feature": ...}}{actions}}}'
    fields = [f"{table.columns[column]!r}: ..." for column in table.inputs[:_MOST_SHOWN]]
    return f"{{{', '.join(fields + ['...'] * (len(table.inputs) > _MOST_SHOWN))}}}"

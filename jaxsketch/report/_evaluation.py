"""The report of `jaxsketch evaluate`: its tables, its plot, its page and its files."""

import itertools
import tempfile
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxsketch._core._digest import digest
from jaxsketch._version import __version__
from jaxsketch.agent import Agent
from jaxsketch.data import Log
from jaxsketch.offline import Evaluation
from jaxsketch.offline._findings import rounded
from jaxsketch.plots._style import GREY, MARKERS, PALETTE, legend_label
from jaxsketch.report._document import Cell, Code, Heading, Notes, Page, Paragraph, Picture, Table
from jaxsketch.report._folder import publish
from jaxsketch.report._pictures import render
from jaxsketch.report._units import MISSING, with_unit

_ESTIMATORS = {
    "doubly_robust": "Doubly robust",
    "self_normalised": "Self-normalised",
    "importance_weighted": "Importance weights",
}
_REACH = 8  # The plot shows this many widths of the logger's interval around each value.
_SHADES: dict[str, Any] = {"ok": "", "caution": "light", "fault": "dark"}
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
    files = {"estimates.csv": run.found.estimates, "report.html": _page(run).html()}
    if not run.is_rejected:
        files["agent.npz"] = _agent_file(run)
    return publish(folder, files, private=["agent.npz"])


def _page(run: EvaluationRun) -> Page:
    found, log = run.found, run.log
    styles: dict[str, Any] = {"better": "good", "untrusted": "fault"}
    caption = f"{_method(run)} The grey line is the logger's. A bar may run past the edge."
    checks: list[list[Any]] = [
        [kind.replace("_", " ").capitalize(), Cell(level, shade=_SHADES[level]), message]
        for kind, level, message in found.findings
    ]
    example = (
        'agent = jaxsketch.Agent.load("agent.npz")\n'
        f"choice = agent.choose({_request(log)})\n"
        "# Log choice.action and choice.probability. Then, when the reward is known:\n"
        f"agent.learn(choice, {'-cost' if log.costs else 'reward'})"
    )
    blocks: list[Any] = [
        Paragraph(found.sentence, styles.get(found.verdict, "caution")),
        Paragraph(found.size_sentence),
        Notes(run.notes),
        Picture("Each policy's value and lift", caption, forest(found, run.level)),
        Heading("Checks of the log"),
        Table(["Check", "Outcome", "Finding"], checks, prose=[2]),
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
    """Return the first of NAME-evaluation, NAME-evaluation-2, ... not used by another log."""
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


def _method(run: EvaluationRun) -> str:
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
    for name, robust, normalised, weighted, effective in _estimates(run).cells:
        size = f"{sizes[name.text] / 1e3:,.1f}" if name.text in sizes else ""
        rows.append([name.text, str(robust), normalised.text, weighted.text, effective.text, size])
    return Table(header, rows, _method(run))


def _estimates(run: EvaluationRun) -> Table:
    table, columns = run.found.estimates, dict[str, Any]()
    for estimator, title in _ESTIMATORS.items():
        columns[title] = _cells(table[table["estimator"] == estimator], "value", _spread(table))
    robust = table[table["estimator"] == "doubly_robust"]
    columns["Effective sample size"] = list(map("{:,.0f}".format, robust["effective_sample_size"]))
    note = (
        f"Each estimate has a {run.level} interval of its own. The effective sample size is the "
        "number of evenly weighted rows that would say as much."
    )
    return _by_policy(run.found, list(robust["policy"]), columns, note)


def _lifts(run: EvaluationRun) -> Table:
    lifts = run.found.lifts
    spread = min(_spread(lifts), _spread(run.found.estimates))
    columns = {
        "Lift over the logger": _cells(lifts, "lift", spread, "+"),
        "Sketch size": [f"{size:,}" if size else MISSING for size in lifts["sketch_size"]],
        "Memory": [with_unit(size, "B") for size in lifts["state_bytes"]],
        "Mean weight": [f"{weight:.2f}" for weight in lifts["mean_weight"]],
    }
    note = (
        f"Lifts are doubly robust, on the same rows as the logger. These {run.level} intervals "
        "hold all at once, so the best may be picked from them. A mean weight far below 1 says "
        "that the policy plays what the logger seldom did."
    )
    return _by_policy(run.found, list(lifts["policy"]), columns, note)


def _by_policy(found: Evaluation, names: list[str], columns: dict[str, Any], note: str) -> Table:
    """Make a table in which the agent's policy and the smallest good one are marked."""
    tags = {"the agent": found.best, "small enough": found.smallest}
    first = {"Policy": [Cell(name, tags=[t for t in tags if tags[t] == name]) for name in names]}
    return Table.from_columns(first | columns, note=note, highlight=names.index(found.best))


def _spread(table: pd.DataFrame) -> float:
    """Return the half-width of the narrowest interval, which sets how all are rounded."""
    halves = ((table["high"] - table["low"]) / 2).to_numpy()
    return float(np.min(halves, initial=np.inf, where=halves > 0))


def _cells(table: pd.DataFrame, column: str, spread: float, sign: str = "") -> list[Cell]:
    show = partial(rounded, spread=spread, sign=sign)
    return [
        Cell(MISSING) if np.isnan(value) else Cell(show(value), f"{show(low)} to {show(high)}")
        for value, low, high in table[[column, "low", "high"]].to_numpy()
    ]


def _request(log: Log) -> str:
    """Return an example of a request to this log's agent, as Python source."""
    table = log.encoding.table
    if table is None:
        actions = "" if log.encoding.actions else ', "_multi": [{"namespace": {...}}, ...]'
        return f'{{"namespace": {{"feature": ...}}{actions}}}'
    fields = [f"{table.columns[column]!r}: ..." for column in table.inputs[:_MOST_SHOWN]]
    return f"{{{', '.join(fields + ['...'] * (len(table.inputs) > _MOST_SHOWN))}}}"


def forest(found: Evaluation, level: str) -> bytes:
    """Plot each policy's estimated values, and its lift over the logger."""
    return render(partial(_draw, found, level))


def _draw(found: Evaluation, level: str) -> Figure:
    values = found.estimates
    lifts = found.lifts.assign(value=found.lifts["lift"], estimator="doubly_robust")
    places = {name: place for place, name in enumerate(values["policy"].unique())}
    figure = Figure((9.5, 1.2 + 0.5 * len(places)), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
    logger, low_variance = values.iloc[0], values[values["estimator"] != "importance_weighted"]
    reach = _REACH * (logger["high"] - logger["low"]) + np.ptp(low_variance["value"].dropna())
    for ax, table, shown, line in (
        (left, values, low_variance, logger["value"]),
        (right, lifts, lifts, 0),
    ):
        for index, (estimator, title) in enumerate(_ESTIMATORS.items()):
            rows, colour = table[table["estimator"] == estimator], PALETTE[1 + index]
            heights = [places[name] + 0.22 * (index - 1) for name in rows["policy"]]
            ax.hlines(heights, rows["low"], rows["high"], colour)
            ax.plot(rows["value"], heights, MARKERS[index], color=colour, ms=5, label=title)
        # Each interval is shown only up to `reach`, since a huge one would hide the rest.
        low = np.nanmin([line, *np.maximum(shown["low"], shown["value"] - reach)])
        high = np.nanmax([line, *np.minimum(shown["high"], shown["value"] + reach)])
        margin = 0.08 * (high - low) or 0.5
        ax.set(xlim=(low - margin, high + margin), axisbelow=True)
        ax.axvline(line, color=GREY, zorder=1)
        ax.locator_params(axis="x", nbins=5)
        ax.grid(axis="x", color="#e8e8e8", linewidth=0.7)
        ax.spines[["top", "right"]].set_visible(False)
    left.set_yticks(list(places.values()), [legend_label(name) for name in places])
    left.set(xlabel=f"Mean reward, with {level} intervals", ylim=(len(places) - 0.5, -0.5))
    right.set_xlabel("Lift over the logger")
    right.tick_params(left=False)
    figure.legend(handles=left.lines[:3], loc="outside lower center", ncols=3, frameon=False)
    return figure

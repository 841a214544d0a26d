"""jaxsketch run"""

import re
import shlex
import sys
from pathlib import Path
from typing import Any

import click

from jaxsketch.cli import _options, _problem
from jaxsketch.cli._options import Values

_BOUNDS = ("noise", "parameter_norm", "arm_norm", "delta")
_SYNTHETIC_HORIZON = 1000


@click.command()
@click.argument("source", metavar="[DATA]", required=False)
@click.option(
    "--policy",
    type=Values(str),
    metavar="NAMES",
    help="Such as oful,soful,linear_ts,sketched_ts.  [default: exact and sketched ones]",
)
@click.option("--sketch-size", type=Values(), help="Rows, or shares of d: 8,16 or 20%,40%.")
@click.option("--block", type=Values(), help="Rows between two shrinks: 1,16,size.")
@click.option("--ridge", type=Values(), help="Values of λ: 0.1,1.")
@click.option("--beta", type=Values(), help="How much to explore: 1,100,theory.")
@click.option(
    "--set",
    "settings",
    type=_options.Setting(),
    multiple=True,
    metavar="NAME=V1,V2",
    help="Sweep any other argument, such as compensate, discount, delay or batch.",
)
@click.option("--seeds", type=int, default=100, show_default=True, help="Runs of each.")
@click.option("--horizon", type=int, metavar="T", help="Rounds.  [default: what the data give]")
@click.option("--tune", is_flag=True, help="Choose beta and ridge first, on other seeds.")
@click.option("--out", type=_options.FOLDER, metavar="DIR", help="[default: under results/]")
@_options.keep
@_options.placement
@click.option("--points", type=int, default=2000, show_default=True, help="Rounds kept a curve.")
@click.option("--diagnostics", type=Values(str), help="Record these too: shrinkage,width.")
@_problem.flags
@click.option("--noise", type=float, help="R, for --beta theory; the noise of synthetic data.")
@click.option("--parameter-norm", type=float, help="S, for --beta theory.")
@click.option("--arm-norm", type=float, help="L, for --beta theory.  [default: the longest row]")
@click.option("--delta", type=float, help="δ, for --beta theory.  [default: 0.05]")
def run(
    source: str | None,
    policy: list[str] | None,
    settings: tuple[tuple[str, list[Any]], ...],
    seeds: int,
    horizon: int | None,
    tune: bool,
    out: Path | None,
    keep: float | None,
    scheduler: str | None,
    memory: str | None,
    points: int,
    diagnostics: list[str] | None,
    **flags: Any,
) -> None:
    """Compare policies on DATA, and say how small a sketch will do.

    DATA is a file, openml:ID, or "synthetic". With none, it is scikit-learn's digits. Work is
    stored as it is done: the same command resumes, and a larger one reuses what is there.
    """
    from jaxsketch.cli import _terminal

    axes = _axes({n: flags.pop(n) for n in ("sketch_size", "block", "ridge", "beta")}, settings)
    bounds = {name: value for name in _BOUNDS if (value := flags.pop(name)) is not None}
    problem = _problem.read_problem(source, bounds.get("noise"), **flags)
    _terminal.say(problem.attrs["description"])
    if horizon is None and source == "synthetic":
        horizon = _SYNTHETIC_HORIZON

    from jaxsketch import sweep
    from jaxsketch.cli import _lineup

    _terminal.keep_compilations()
    shared: dict[str, Any] = {"wrap": _lineup.wrappers(problem, axes), "bounds": bounds}
    policies, notes = _lineup.lineup(policy, problem, axes, memory, **shared)
    shared |= {"executor": scheduler, "memory": memory}
    keep = keep or 0.95
    out = out or _default_folder(problem, horizon, points, diagnostics)
    with _terminal.plain_warnings():
        if tune:
            with _terminal.progress_bar("Tuning") as progress:
                policies, edges = _lineup.tuned(policies, problem, axes, progress, shared)
            notes, axes = [*notes, *edges], {}
        for note in notes:
            _terminal.say(f"Note: {note}")
        command = shlex.join(["jaxsketch", *sys.argv[1:]])
        attrs = {**problem.attrs, "command": command, "notes": "\n".join(notes), "keep": keep}
        with _terminal.progress_bar("Running") as progress:
            results = sweep(
                policies,
                problem.env,
                seeds,
                horizon,
                diagnostics=diagnostics or (),
                points=points,
                out=out,
                progress=progress,
                attrs=attrs,
                **shared,
                **axes,
            )
    _terminal.print_report(results, out, keep)


def _axes(flags: dict[str, Any], settings: tuple[tuple[str, list[Any]], ...]) -> dict[str, Any]:
    axes = {name: values for name, values in flags.items() if values is not None}
    for name, values in settings:
        if name in axes:
            raise ValueError(f"{name} is set twice. Give all its values at once, as in 1,2.")
        axes[name] = values
    return axes


def _default_folder(problem: _problem.Problem, *settings: Any) -> Path:
    """One for each problem, so that no run stands in another's way."""
    from jaxsketch._fingerprint import fingerprint

    name = re.sub(r"[^\w-]+", "_", problem.attrs["data"])[:40].strip("_-") or "data"
    return Path("results", f"{name}-{fingerprint((problem.env, settings))[:6]}")

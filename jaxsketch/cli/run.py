"""jaxsketch run"""

import functools
from pathlib import Path
from typing import Any

import click

from jaxsketch.cli import _experiment_file, _options, _own_code, _problem_flags, _text
from jaxsketch.cli._options import Values

_AXES = ("sketch_size", "block", "ridge", "beta")
_BOUNDS = ("parameter_norm", "arm_norm", "delta")
_DATA = _options.FileOr("synthetic|(?i:openml:).*")


@click.command(cls=_experiment_file.Command)
@click.argument("source", metavar="[DATA]", type=_DATA, required=False)
@_experiment_file.flags
@_options.policy("exact and sketched ones")
@click.option(
    "--env",
    type=_options.Code(),
    metavar="MODULE:FUNCTION",
    help="Your own environment, in place of DATA. --set gives its arguments.",
)
@click.option(
    "--import-from",
    type=_options.FOLDER,
    metavar="DIR",
    help="Where your modules are.  [default: the current folder, or that of --config]",
)
@click.option(
    "--sketch-size",
    type=Values(),
    help="Rows, or shares of d: 8,16 or 20%,40%. Or search, to double it until one is enough.",
)
@_options.block
@click.option("--ridge", type=Values(), help="Values of the regulariser: 0.1,1.")
@click.option("--beta", type=Values(), help="How much to explore: 1,100,theory.")
@_options.named_values(
    "--set",
    "settings",
    help="Sweep any other argument, such as compensate, discount, delay or batch.",
)
@click.option("--seeds", type=int, default=100, show_default=True, help="Runs of each.")
@click.option(
    "--max-seeds",
    type=int,
    metavar="N",
    help="search: the most seeds that one test may use.  [default: 8 times --seeds]",
)
@click.option("--horizon", type=int, metavar="T", help="Rounds.  [default: what the data give]")
@click.option(
    "--tune/--no-tune",
    default=None,
    help="Choose each policy's settings first, on other seeds.  [default: if there is no --policy]",
)
@_options.named_values(
    "--tune-over", help="Tune, and choose this argument of a policy among these values."
)
@click.option(
    "--tune-budget",
    type=int,
    metavar="N",
    help="Rounds for one policy's tuning.  [default: 10000000]",
)
@click.option("--out", type=_options.FOLDER, metavar="DIR", help="[default: under results/]")
@_options.keep
@_options.figures
@_options.placement
@click.option("--points", type=int, default=2000, show_default=True, help="Rounds kept a curve.")
@click.option("--diagnostics", type=Values(str), help="Record these too: width,covariance_error.")
@_problem_flags.flags
@click.option(
    "--noise", type=_options.FLOATS, help="R, for --beta theory; the noise of drawn rewards."
)
@click.option("--parameter-norm", type=float, help="S, for --beta theory.")
@click.option("--arm-norm", type=float, help="L, for --beta theory.  [default: the longest row]")
@click.option("--delta", type=float, help="The risk, for --beta theory.  [default: 0.05]")
def run(
    source: str | None,
    config: Path | None,
    policy: list[str] | None,
    env: str | None,
    import_from: Path | None,
    settings: tuple[tuple[str, list[Any]], ...],
    seeds: int,
    max_seeds: int | None,
    horizon: int | None,
    tune: bool | None,
    tune_over: tuple[tuple[str, list[Any]], ...],
    tune_budget: int | None,
    out: Path | None,
    keep: float | None,
    figures: bool,
    scheduler: str | None,
    memory: str | None,
    backend: str | None,
    points: int,
    diagnostics: list[str] | None,
    **flags: Any,
) -> None:
    """Compare policies on DATA, and say how small a sketch will do.

    DATA is a file, openml:ID, or "synthetic". With none, it is scikit-learn's digits. Work is
    stored as it is done: the same command resumes, and a larger one reuses what is there.

    A flag that shapes the problem takes a list, as in --dim 64,1024, and each point is then a
    problem of its own.
    """
    from jaxsketch.cli import _terminal
    from jaxsketch.experiment import policies, problems, running
    from jaxsketch.sweeps import driver

    notes = _terminal.set_up(scheduler, backend)
    axes = _options.axes({name: flags.pop(name) for name in _AXES}, settings + tune_over)
    bounds = {name: flags.pop(name) for name in _BOUNDS} | {"noise": flags["noise"]}
    bounds = {name: value for name, value in bounds.items() if isinstance(value, float)}
    named = _own_code.policies(policy or (), import_from)
    if env is None:
        found = problems.from_data(source, horizon, flags, axes)
    elif source is None:
        code, possible = _own_code.CodeName.of(env), policies.possible_policies(named, axes)
        own = _own_code.load(code, import_from)
        found = problems.from_code(own, code.short, code.name or code.short, flags, axes, possible)
    else:
        raise ValueError("Give DATA or --env, not both.")

    write_file = functools.partial(_experiment_file.write, click.get_current_context())
    command = _text.command_line()
    experiment = running.Experiment(
        problems=found,
        policies=named,
        bounds=bounds,
        seeds=seeds,
        max_seeds=max_seeds,
        horizon=horizon,
        tune=True if tune_over and tune is None else tune,
        tune_over=[name for name, _ in tune_over],
        tune_budget=tune_budget,
        keep=keep or 0.95,
        options=driver.Options(
            out, scheduler, memory, diagnostics=diagnostics or (), points=points
        ),
        observer=running.Observer(
            _text.say, _terminal.progress_bar, write_file, notes.tell, notes, command
        ),
    )
    for problem, results, folder in experiment.run():
        if problem:
            _text.show(f"\nProblem: {problem}")
        _terminal.print_report(results, folder, experiment.keep, figures=figures)

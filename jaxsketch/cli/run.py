"""jaxsketch run"""

from pathlib import Path
from typing import Any

import click

from jaxsketch.cli import _experiment_file, _options, _own_code, _problem_flags
from jaxsketch.cli._options import Values, take

_PLAN = ("seeds", "max_seeds", "horizon", "tune", "tune_over", "tune_budget", "figures")


@click.command(cls=_experiment_file.Command)
@click.argument("data", type=_options.FileOr("synthetic|(?i:openml:).*"), required=False)
@click.option(
    "--config",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE",
    help="An experiment file, with flags as TOML keys. Flags beside it override it.",
)
@click.option(
    "--allow-code",
    is_flag=True,
    help="Run the code that the experiment file names. Otherwise it can name only built-ins.",
)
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
@_options.axes(
    sizes="Rows, or shares of d: 8,16 or 20%,40%. Or search, to double it until one is enough.",
    others="Sweep any other argument, such as compensate, discount, delay or batch.",
    betas="How much to explore: 1,100,theory.",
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
@_options.named_values("--tune-over", "Tune, and choose this argument among these values.")
@click.option(
    "--tune-budget", type=int, metavar="N", help="Rounds to tune one policy.  [default: 10000000]"
)
@_options.out("under results/")
@_options.keep
@_options.figures
@_options.placement
@click.option("--points", type=int, default=2000, show_default=True, help="Rounds kept a curve.")
@click.option("--diagnostics", type=Values(str), help="Record these too: width,covariance_error.")
@_problem_flags.flags
@click.option("--noise", type=_options.FLOATS, help="Of drawn rewards; and R, for --beta theory.")
@click.option("--parameter-norm", type=float, help="S, for --beta theory.")
@click.option("--arm-norm", type=float, help="L, for --beta theory.  [default: the longest row]")
@click.option("--delta", type=float, help="The risk, for --beta theory.  [default: 0.05]")
def run(
    data: str | None,
    config: Path | None,
    policy: list[str] | None,
    env: str | None,
    import_from: Path | None,
    out: Path | None,
    keep: float | None,
    scheduler: str | None,
    backend: str | None,
    **flags: Any,
) -> None:
    """Compare policies on DATA, and say how small a sketch will do.

    DATA is a file, openml:ID, or "synthetic". With none, it is scikit-learn's digits. Work is
    stored as it is done: the same command resumes, and a larger one reuses what is there.

    A flag that shapes the problem takes a list, as in --dim 64,1024, and each point is then a
    problem of its own.
    """
    from jaxsketch.cli import _terminal
    from jaxsketch.cli.experiment import problems, running
    from jaxsketch.sweeps import driver

    _terminal.set_up(scheduler, backend)
    axes = _options.take_axes(flags, flags["tune_over"])
    plan = {name: flags.pop(name) for name in _PLAN}
    options = driver.Options(out, scheduler, **take(flags, "memory", "points", "diagnostics"))
    bounds = take(flags, "parameter_norm", "arm_norm", "delta")
    if isinstance(flags["noise"], float):
        bounds["noise"] = flags["noise"]
    # The flags that are left describe the problem.
    named = _own_code.policies(policy or (), import_from)
    if env is None:
        found = problems.from_data(data, plan["horizon"], flags, axes)
    elif data is None:
        found = problems.from_code(_own_code.CodeName.of(env), import_from, flags, axes, named)
    else:
        raise ValueError("Give DATA or --env, not both.")
    running.Experiment(found, named, bounds, options, keep or 0.95, **plan).run()

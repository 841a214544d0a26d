"""jaxsketch run"""

from pathlib import Path
from typing import Any

import click

from jaxsketch.cli import _experiment_file, _options, _own_code
from jaxsketch.cli._options import FLOATS, INTS, SCALES, WORDS, Values, column, switch, take

_PROTOCOLS = ("classes", "per-arm", "numeric", "logged", "ratings", "embeddings")
_PLAN = ("seeds", "max_seeds", "horizon", "tune", "tune_over", "tune_budget", "figures")


@click.command(cls=_experiment_file.Command)
@click.argument("data", required=False)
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
@click.option("--seeds", type=int, default=100, show_default=True, help="Runs of each policy.")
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
@click.option("--points", type=int, default=2000, show_default=True, help="Points in a curve.")
@click.option("--diagnostics", type=Values(str), help="Record these too: width,covariance_error.")
@column("--label", "By name, or position from 1.  [default: last]")
@click.option("--target", metavar="CLASS", help="The class that pays.  [default: by seed]")
@switch("--replace", "classes: draw the rows with replacement.")
@click.option("--scale", type=click.Choice(SCALES), help="How to scale.  [default: unit]")
@click.option(
    "--intercept/--no-intercept",
    default=None,
    help="Add a constant feature after scaling.  [default: except for classes and embeddings]",
)
@click.option(
    "--protocol",
    type=click.Choice(_PROTOCOLS),
    help="classes: a row of each class, and one class pays (default). per-arm: guess a row's "
    "label. numeric: random rows pay their label. logged: replay; the label is the action. "
    "ratings: users' ratings of items, none shown twice. embeddings: no label; random rows "
    "pay x'w* for a drawn w* (default for a .npy matrix).",
)
@switch("--numeric-label", "Same as --protocol numeric.")
@column("--reward", "logged: the rewards.")
@column("--propensity", "logged: the logger's probabilities.")
@click.option("--acceptance", type=float, help="logged: the share of rounds to keep.")
@switch("--in-order", "logged: keep the log's order.  [default: each seed shuffles the rows]")
@column("--user", "ratings: the users' ids.")
@column("--item", "ratings: the items' ids.")
@column("--rating", "ratings: what an item pays.")
@column("--timestamp", "ratings: when each was given. Of two for one item, the later counts.")
@click.option(
    "--item-features",
    metavar="low-rank|sparse|FILE",
    help="ratings: learnt from other users, or a table of your own.  [default: low-rank]",
)
@column("--item-id", "ratings: the ids in FILE.")
@click.option(
    "--min-ratings",
    type=int,
    metavar="N",
    help="ratings: the fewest that a user must have.  [default: twice the horizon, or the median]",
)
@click.option("--arms", type=INTS, help="Arms per round, where they are drawn.  [default: 10]")
@_options.columns
@click.option("--categories", metavar="one-hot|integer", help="How to code categories.")
@_options.layout("csv, tsv, arff, libsvm, parquet, xlsx, npy, npz.")
@click.option("--dim", type=INTS, help="synthetic: features.  [default: 128]")
@click.option(
    "--rank",
    type=INTS,
    help="synthetic: the arms' rank [default: dim]. ratings: the number of factors [default: 32].",
)
@click.option("--decay", type=FLOATS, help="synthetic: eigenvalue i is i^-decay.  [default: 0]")
@click.option("--noise-type", type=WORDS, help="synthetic: gaussian, bounded or bernoulli.")
@click.option("--base-rate", type=FLOATS, help="bernoulli: the mean reward.  [default: 0.5]")
@click.option("--signal", type=FLOATS, help="bernoulli: the logit's deviation.  [default: 1]")
@switch("--fixed-arms", "synthetic: the same arms in every round.")
@click.option("--drift", type=FLOATS, help="synthetic: radians that w* turns per round.")
@click.option("--switch-every", type=INTS, help="synthetic: rounds between two draws of w*.")
@click.option("--noise", type=FLOATS, help="The noise of drawn rewards; and R, for --beta theory.")
@click.option("--parameter-norm", type=float, help="S, for --beta theory.")
@click.option("--arm-norm", type=float, help="L, for --beta theory.  [default: the longest row]")
@click.option(
    "--delta", type=float, help="The failure probability, for --beta theory.  [default: 0.05]"
)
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
    flags = {name: value for name, value in flags.items() if value not in (None, ())}
    named = _own_code.policies(policy or (), import_from)
    if env is None:
        found = problems.from_data(data, plan["horizon"], flags, axes)
    elif data is None:
        found = problems.from_code(_own_code.CodeName.of(env), import_from, flags, axes, named)
    else:
        raise ValueError("Give DATA or --env, not both.")
    running.Experiment(found, named, bounds, options, keep or 0.95, **plan).run()

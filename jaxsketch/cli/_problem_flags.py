"""The flags of `jaxsketch run` that turn DATA into a problem."""

import click

from jaxsketch.cli import _options
from jaxsketch.cli._options import FLOATS, INTS, SCALES, WORDS, FileOr, column, switch, together

_PROTOCOLS = ("classes", "per-arm", "numeric", "logged", "ratings", "embeddings")

flags = together(
    column("--label", "By name, or position from 1.  [default: last]"),
    click.option("--target", metavar="CLASS", help="The class that pays.  [default: by seed]"),
    switch("--replace", "classes: draw the rows with replacement."),
    click.option("--scale", type=click.Choice(SCALES), help="How to scale.  [default: unit]"),
    click.option(
        "--intercept/--no-intercept",
        default=None,
        help="Add a constant feature after scaling.  [default: except for classes and embeddings]",
    ),
    click.option(
        "--protocol",
        type=click.Choice(_PROTOCOLS),
        help="classes: a row of each class, and one class pays (default). per-arm: guess a row's "
        "label. numeric: random rows pay their label. logged: replay; the label is the action. "
        "ratings: users' ratings of items, none shown twice. embeddings: no label; random rows "
        "pay x'w* for a drawn w* (default for a .npy matrix).",
    ),
    switch("--numeric-label", "Same as --protocol numeric."),
    column("--reward", "logged: the rewards."),
    column("--propensity", "logged: the logger's probabilities."),
    click.option("--acceptance", type=float, help="logged: the share of rounds to keep."),
    switch("--in-order", "logged: keep the log's order.  [default: each seed shuffles the rows]"),
    column("--user", "ratings: the users' ids."),
    column("--item", "ratings: the items' ids."),
    column("--rating", "ratings: what an item pays."),
    column("--timestamp", "ratings: of two, the later counts."),
    click.option(
        "--item-features",
        type=FileOr("low-rank|sparse|(?i:openml:).*"),
        metavar="low-rank|sparse|FILE",
        help="ratings: learnt from other users, or a table of your own.  [default: low-rank]",
    ),
    column("--item-id", "ratings: the ids in FILE."),
    click.option(
        "--min-ratings",
        type=int,
        metavar="N",
        help="ratings: what a user needs to play.  [default: twice the horizon, or the median]",
    ),
    click.option("--arms", type=INTS, help="Arms a round, where they are drawn.  [default: 10]"),
    _options.columns,
    click.option("--categories", metavar="one-hot|integer", help="How to code categories."),
    _options.layout("csv, tsv, arff, libsvm, parquet, xlsx, npy, npz."),
    click.option("--dim", type=INTS, help="synthetic: features.  [default: 128]"),
    click.option(
        "--rank",
        type=INTS,
        help="synthetic: of the arms' span [default: dim]. ratings: the factors [default: 32].",
    ),
    click.option("--decay", type=FLOATS, help="synthetic: eigenvalue i is i^-decay.  [default: 0]"),
    click.option("--noise-type", type=WORDS, help="synthetic: gaussian, bounded or bernoulli."),
    click.option("--base-rate", type=FLOATS, help="bernoulli: the mean reward.  [default: 0.5]"),
    click.option("--signal", type=FLOATS, help="bernoulli: the logit's deviation.  [default: 1]"),
    switch("--fixed-arms", "synthetic: never new arms."),
    click.option("--drift", type=FLOATS, help="synthetic: radians that w* turns a round."),
    click.option("--switch-every", type=INTS, help="synthetic: rounds between two draws of w*."),
)

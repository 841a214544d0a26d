"""The flags of `jaxsketch run` that turn DATA into a problem."""

import click

from jaxsketch.cli import _options
from jaxsketch.cli._options import FLOATS, INTS, SCALES, WORDS, FileOr, together

_PROTOCOLS = ("classes", "per-arm", "numeric", "logged", "ratings", "embeddings")

flags = together(
    click.option("--label", metavar="COLUMN", help="By name, or position from 1.  [default: last]"),
    click.option("--target", metavar="CLASS", help="The class that pays.  [default: by seed]"),
    click.option(
        "--replace", is_flag=True, default=None, help="classes: draw the rows with replacement."
    ),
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
    click.option("--numeric-label", is_flag=True, default=None, help="Same as --protocol numeric."),
    click.option("--reward", metavar="COLUMN", help="logged: the rewards."),
    click.option("--propensity", metavar="COLUMN", help="logged: the logger's probabilities."),
    click.option("--acceptance", type=float, help="logged: the share of rounds to keep."),
    click.option(
        "--in-order",
        is_flag=True,
        default=None,
        help="logged: keep the log's order.  [default: each seed shuffles the rows]",
    ),
    click.option("--user", metavar="COLUMN", help="ratings: the users' ids."),
    click.option("--item", metavar="COLUMN", help="ratings: the items' ids."),
    click.option("--rating", metavar="COLUMN", help="ratings: what an item pays."),
    click.option("--timestamp", metavar="COLUMN", help="ratings: of two, the later counts."),
    click.option(
        "--item-features",
        type=FileOr("low-rank|sparse|(?i:openml:).*"),
        metavar="low-rank|sparse|FILE",
        help="ratings: learnt from other users, or a table of your own.  [default: low-rank]",
    ),
    click.option("--item-id", metavar="COLUMN", help="ratings: the ids in FILE."),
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
    click.option(
        "--noise-type",
        type=WORDS,
        metavar="gaussian|bounded|bernoulli",
        help="synthetic: its kind.",
    ),
    click.option("--base-rate", type=FLOATS, help="bernoulli: the mean reward.  [default: 0.5]"),
    click.option("--signal", type=FLOATS, help="bernoulli: the logit's deviation.  [default: 1]"),
    click.option("--fixed-arms", is_flag=True, default=None, help="synthetic: never new arms."),
    click.option("--drift", type=FLOATS, help="synthetic: radians that w* turns a round."),
    click.option("--switch-every", type=INTS, help="synthetic: rounds between two draws of w*."),
)

"""A built-in policy as plain data: the public constructors that make it, and their arguments.

A file can name only what these tables hold, and its arguments pass the constructors' own checks.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsketch import estimators, features, policies, sketches
from jaxsketch._pytree import Packed, is_array
from jaxsketch.policies import neural
from jaxsketch.policies.radii import radius

_DISTRIBUTIONS = ("normal", "rademacher", "laplace", "logistic", "gumbel", "cauchy", "uniform")
_OPTIMIZERS = (
    *("adabelief", "adadelta", "adafactor", "adagrad", "adam", "adamax", "adamaxw", "adamw"),
    *("adan", "amsgrad", "fromage", "lamb", "lars", "lbfgs", "lion", "nadam", "nadamw"),
    *("novograd", "optimistic_adam", "optimistic_gradient_descent", "polyak_sgd", "radam"),
    *("rmsprop", "rprop", "sgd", "sign_sgd", "sm3", "yogi"),
)


class _NotBuiltInError(Exception):
    pass


class _Maker(NamedTuple):
    make: Callable[..., Any]
    classes: tuple[str, ...]  # Of what it makes. They are matched here, and never stored.
    # How to read back an argument that is not an attribute of the same name.
    readers: Mapping[str, Callable[[Any], Any]] = {}


def _optimizer(estimator: Any) -> str:
    import optax

    return _name_among(_OPTIMIZERS, optax, estimator.trainer.optimizer)


def _name_among(names: tuple[str, ...], module: Any, value: Any) -> str:
    for name in names:
        if getattr(module, name, None) is value:
            return name
    raise _NotBuiltInError


def _thompson(distribution: str = "normal") -> Any:
    if distribution not in _DISTRIBUTIONS:
        raise ValueError(f"there is no distribution {distribution!r}")
    return policies.thompson(getattr(jax.random, distribution))


def _mlp(
    hidden: int,
    sketch: Any,
    learning_rate: float,
    optimizer: str,
    replay_size: int,
    batch_size: int,
    steps: int,
) -> Any:
    """The estimator of `mlp_ucb`, on any sketch."""
    network = policies.mlp_ucb(hidden=hidden).estimator
    training = {"replay_size": replay_size, "batch_size": batch_size, "steps": steps}
    weights = network.make_params
    return estimators.neural(network.apply, weights, sketch, learning_rate, optimizer, **training)


def _hidden(estimator: Any) -> int:
    if getattr(estimator.make_params, "__module__", None) != neural.__name__:
        raise _NotBuiltInError
    return len(jax.eval_shape(lambda: estimator.make_params(jax.random.key(0), 1))["hidden"])


_SIZED = {"sketch_size": lambda sketch: sketch.size}
_TRAINED = {"learning_rate": lambda part: part.trainer.learning_rate, "optimizer": _optimizer}
_MAKERS = {
    "compose": _Maker(policies.compose, ("Composed",)),
    "uniform": _Maker(policies.uniform, ("Uniform",)),
    "per_arm": _Maker(policies.per_arm, ("PerArm", "Blocks")),
    "delayed": _Maker(policies.delayed, ("Delayed",)),
    "with_features": _Maker(policies.with_features, ("WithFeatures",)),
    "features.random_fourier": _Maker(features.random_fourier, ("RandomFourier",)),
    "theory.radius": _Maker(radius, ("Radius",)),
    "optimism": _Maker(policies.optimism, ("Optimism",)),
    "thompson": _Maker(
        _thompson,
        ("Thompson",),
        {"distribution": lambda rule: _name_among(_DISTRIBUTIONS, jax.random, rule.distribution)},
    ),
    "inverse_gap": _Maker(policies.inverse_gap, ("InverseGap",)),
    "epsilon": _Maker(policies.epsilon, ("Epsilon",)),
    "exponential_weights": _Maker(policies.exponential_weights, ("ExponentialWeights",)),
    "estimators.ridge": _Maker(estimators.ridge, ("Ridge",)),
    "estimators.recursive": _Maker(estimators.recursive, ("Recursive",)),
    "estimators.self_tuning": _Maker(estimators.self_tuning, ("SelfTuning",)),
    "estimators.logistic": _Maker(estimators.logistic, ("Logistic",)),
    "estimators.gradient": _Maker(estimators.gradient, ("Gradient",), _TRAINED),
    "estimators.counts": _Maker(estimators.counts, ("Counts",)),
    "estimators.beta_bernoulli": _Maker(estimators.beta_bernoulli, ("BetaBernoulli",)),
    "estimators.importance_weighted": _Maker(
        estimators.importance_weighted, ("ImportanceWeighted",)
    ),
    "mlp": _Maker(_mlp, ("Neural",), _TRAINED | {"hidden": _hidden}),
    "sketches.exact": _Maker(
        sketches.exact, ("Exact", "Spectral"), {"can_forget": lambda sketch: sketch.can_forget}
    ),
    "sketches.frequent_directions": _Maker(
        sketches.frequent_directions, ("FrequentDirections",), _SIZED
    ),
    "sketches.partly_compensated": _Maker(
        sketches.partly_compensated,
        ("PartlyCompensated",),
        _SIZED | {"compensation": lambda sketch: sketch.share},
    ),
    "sketches.truncated_svd": _Maker(sketches.truncated_svd, ("TruncatedSVD",), _SIZED),
    "sketches.adaptive": _Maker(
        sketches.adaptive, ("Adaptive",), {"initial_size": lambda sketch: sketch.size}
    ),
    "sketches.diagonal": _Maker(sketches.diagonal, ("Diagonal",)),
    "sketches.diagonal_low_rank": _Maker(sketches.diagonal_low_rank, ("DiagonalLowRank",), _SIZED),
    "sketches.random_projection": _Maker(
        sketches.random_projection,
        ("RandomProjection",),
        _SIZED | {"can_forget": lambda sketch: sketch.can_forget},
    ),
}


def recipe_of(policy: Any) -> dict[str, Any] | None:
    """What JSON can hold, and `made_from` turns into this very policy. None for a user's own."""
    try:
        recipe = _described(policy)
    except _NotBuiltInError:
        return None
    return recipe if _are_same(made_from(recipe), policy) else None


def made_from(recipe: Any) -> Any:
    if not isinstance(recipe, dict):
        return recipe
    if recipe["part"] not in _MAKERS:
        raise ValueError(f"this release has no part {recipe['part']!r}")
    arguments = {name: made_from(value) for name, value in recipe["arguments"].items()}
    if arguments.get("optimizer", "sgd") not in _OPTIMIZERS:
        raise ValueError(f"there is no optimiser {arguments['optimizer']!r}")
    return _MAKERS[recipe["part"]].make(**arguments)


def _described(part: Any) -> Any:
    if part is None or isinstance(part, bool | int | float | str):
        return part
    if is_array(part):
        return np.asarray(part).tolist()
    kind = type(part)
    for name, (make, classes, readers) in _MAKERS.items():
        if kind.__name__ in classes and kind.__module__.startswith("jaxsketch."):
            arguments = {
                argument: readers[argument](part)
                if argument in readers
                else getattr(part, argument)
                for argument in inspect.signature(make).parameters
                if argument in readers or hasattr(part, argument)
            }
            return {"part": name, "arguments": {k: _described(v) for k, v in arguments.items()}}
    raise _NotBuiltInError


def _are_same(first: Any, second: Any) -> bool:
    a, b = Packed.of(first), Packed.of(second)
    same_form = (a.rest, a.structure, a.classes) == (b.rest, b.structure, b.classes)
    return same_form and all(map(np.array_equal, a.arrays, b.arrays))

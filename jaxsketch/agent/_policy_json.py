"""Describes a built-in policy as JSON, by the public constructors that make it and their arguments.

A file can name only the constructors in the table below, and their own checks apply to its values.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsketch import estimators, features, policies, sketches
from jaxsketch._core._pytree import Packed, is_array
from jaxsketch.estimators.revisiting import revisiting
from jaxsketch.policies.radii import radius

_DISTRIBUTIONS = ("normal", "rademacher", "laplace", "logistic", "gumbel", "cauchy", "uniform")
_OPTIMIZERS = (
    *("adabelief", "adadelta", "adafactor", "adagrad", "adam", "adamax", "adamaxw", "adamw"),
    *("adan", "amsgrad", "fromage", "lamb", "lars", "lbfgs", "lion", "nadam", "nadamw"),
    *("novograd", "optimistic_adam", "optimistic_gradient_descent", "polyak_sgd", "radam"),
    *("rmsprop", "rprop", "sgd", "sign_sgd", "sm3", "yogi"),
)


class _Part(NamedTuple):
    make: Callable[..., Any]
    classes: tuple[str, ...]  # The names of the classes that it returns. They are never stored.
    # How to read back an argument that is not an attribute of the same name.
    readers: Mapping[str, Callable[[Any], Any]] = {}


def _optimizer(estimator: Any) -> str:
    import optax

    return _name_among(_OPTIMIZERS, optax, estimator.trainer.optimizer)


def _name_among(names: tuple[str, ...], module: Any, value: Any) -> str:
    for name in names:
        if getattr(module, name, None) is value:
            return name
    raise ValueError(f"{value!r} has no stored name")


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
    """Make the estimator of `mlp_ucb`, with any sketch."""
    network = policies.mlp_ucb(hidden=hidden).estimator
    training = {"replay_size": replay_size, "batch_size": batch_size, "steps": steps}
    weights = network.make_params
    return estimators.neural(network.apply, weights, sketch, learning_rate, optimizer, **training)


def _hidden(estimator: Any) -> int:
    if estimator.apply is not policies.mlp_ucb().estimator.apply:
        raise ValueError("only the network of mlp_ucb has a stored name")
    return len(jax.eval_shape(lambda: estimator.make_params(jax.random.key(0), 1))["hidden"])


_SIZED = {"sketch_size": lambda sketch: sketch.size}
_TRAINED = {"learning_rate": lambda part: part.trainer.learning_rate, "optimizer": _optimizer}
_CONSTRUCTORS = {
    "compose": _Part(policies.compose, ("Composed",)),
    "uniform": _Part(policies.uniform, ("Uniform",)),
    "per_arm": _Part(policies.per_arm, ("PerArm", "Blocks")),
    "delayed": _Part(policies.delayed, ("Delayed",)),
    "with_features": _Part(policies.with_features, ("WithFeatures",)),
    "features.random_fourier": _Part(features.random_fourier, ("RandomFourier",)),
    "theory.radius": _Part(radius, ("Radius",)),
    "optimism": _Part(policies.optimism, ("Optimism",)),
    "thompson": _Part(
        _thompson,
        ("Thompson",),
        {"distribution": lambda rule: _name_among(_DISTRIBUTIONS, jax.random, rule.distribution)},
    ),
    "inverse_gap": _Part(policies.inverse_gap, ("InverseGap",)),
    "epsilon": _Part(policies.epsilon, ("Epsilon",)),
    "exponential_weights": _Part(policies.exponential_weights, ("ExponentialWeights",)),
    "estimators.ridge": _Part(estimators.ridge, ("Ridge",)),
    "estimators.recursive": _Part(estimators.recursive, ("Recursive",)),
    "revisiting": _Part(revisiting, ("Revisiting",)),
    "estimators.self_tuning": _Part(estimators.self_tuning, ("SelfTuning",)),
    "estimators.logistic": _Part(estimators.logistic, ("Logistic",)),
    "estimators.gradient": _Part(estimators.gradient, ("Gradient",), _TRAINED),
    "estimators.counts": _Part(estimators.counts, ("Counts",)),
    "estimators.beta_bernoulli": _Part(estimators.beta_bernoulli, ("BetaBernoulli",)),
    "estimators.importance_weighted": _Part(
        estimators.importance_weighted, ("ImportanceWeighted",)
    ),
    "mlp": _Part(_mlp, ("Neural",), _TRAINED | {"hidden": _hidden}),
    "sketches.exact": _Part(sketches.exact, ("Exact", "Spectral")),
    "sketches.frequent_directions": _Part(
        sketches.frequent_directions, ("FrequentDirections",), _SIZED
    ),
    "sketches.partly_compensated": _Part(
        sketches.partly_compensated,
        ("PartlyCompensated",),
        _SIZED | {"compensation": lambda sketch: sketch.share},
    ),
    "sketches.truncated_svd": _Part(sketches.truncated_svd, ("TruncatedSVD",), _SIZED),
    "sketches.adaptive": _Part(
        sketches.adaptive, ("Adaptive",), {"initial_size": lambda sketch: sketch.size}
    ),
    "sketches.dyadic": _Part(sketches.dyadic, ("Dyadic",), _SIZED),
    "sketches.projector_splitting": _Part(
        sketches.projector_splitting, ("ProjectorSplitting",), _SIZED
    ),
    "sketches.diagonal": _Part(sketches.diagonal, ("Diagonal",)),
    "sketches.diagonal_low_rank": _Part(sketches.diagonal_low_rank, ("DiagonalLowRank",), _SIZED),
    "sketches.random_projection": _Part(sketches.random_projection, ("RandomProjection",), _SIZED),
}


def describe_policy(policy: Any) -> dict[str, Any] | None:
    """Return the JSON from which `build_policy` makes this very policy, or else None."""
    try:
        description = _described(policy)
        return description if _are_same(build_policy(description), policy) else None
    except (ValueError, TypeError, AttributeError, LookupError):  # It holds a user's own code.
        return None


def build_policy(description: Any) -> Any:
    """Call the constructors that a description names, from the innermost part outwards."""
    if not isinstance(description, dict):
        return description
    if description["part"] not in _CONSTRUCTORS:
        raise ValueError(f"this release has no part {description['part']!r}")
    arguments = {name: build_policy(value) for name, value in description["arguments"].items()}
    if arguments.get("optimizer", "sgd") not in _OPTIMIZERS:
        raise ValueError(f"there is no optimiser {arguments['optimizer']!r}")
    return _CONSTRUCTORS[description["part"]].make(**arguments)


def _described(part: Any) -> Any:
    if part is None or isinstance(part, bool | int | float | str):
        return part
    if is_array(part):
        return np.asarray(part).tolist()
    for name, (make, classes, readers) in _CONSTRUCTORS.items():
        if type(part).__name__ in classes:
            arguments = {
                key: _described(readers[key](part) if key in readers else getattr(part, key))
                for key in inspect.signature(make).parameters
                if key in readers or hasattr(part, key)
            }
            return {"part": name, "arguments": arguments}
    raise ValueError(f"{type(part)} has no stored name")


def _are_same(first: Any, second: Any) -> bool:
    a, b = Packed.of(first), Packed.of(second)
    same_form = (a.rest, a.structure, a.classes) == (b.rest, b.structure, b.classes)
    return same_form and all(map(np.array_equal, a.arrays, b.arrays))

"""Describes a built-in policy as JSON, by the public constructors that make it and their arguments.

A file can name only the constructors in the table below, and their own checks apply to its values.
"""

import inspect
from collections.abc import Callable
from typing import Any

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


def _optimizer(estimator: Any) -> str:
    import optax

    names = {getattr(optax, name, None): name for name in _OPTIMIZERS}
    return names[estimator.trainer.optimizer]


def _thompson(distribution: str = "normal") -> Any:
    if distribution not in _DISTRIBUTIONS:
        raise ValueError(f"there is no distribution {distribution!r}")
    return policies.thompson(getattr(jax.random, distribution))


def _mlp(hidden: int, **settings: Any) -> Any:
    """Make the estimator of `mlp_ucb`, with any sketch."""
    network = policies.mlp_ucb(hidden=hidden).estimator
    return estimators.neural(network.apply, network.make_params, **settings)


def _hidden(estimator: Any) -> int:
    if estimator.apply is not policies.mlp_ucb().estimator.apply:
        raise ValueError("only the network of mlp_ucb has a stored name")
    return len(jax.eval_shape(lambda: estimator.make_params(jax.random.key(0), 1))["hidden"])


_MLP_ARGUMENTS = ("hidden", *list(inspect.signature(estimators.neural).parameters)[2:])
_OF_POLICIES = ("compose", "uniform", "per_arm", "delayed", "with_features")
_RULES = ("optimism", "inverse_gap", "epsilon", "exponential_weights")
_CONSTRUCTORS: dict[str, Callable[..., Any]] = {
    **{f"sketches.{name}": getattr(sketches, name) for name in sketches.__all__ if name.islower()},
    **{
        f"estimators.{name}": getattr(estimators, name)
        for name in estimators.__all__
        if name.islower() and name != "neural"
    },
    **{name: getattr(policies, name) for name in (*_OF_POLICIES, *_RULES)},
    "features.random_fourier": features.random_fourier,
    "theory.radius": radius,
    "revisiting": revisiting,
    "thompson": _thompson,
    "mlp": _mlp,
}
# A constructor's name by that of its class, in lower case. Few of them differ.
_NAMES = {name.split(".")[-1].replace("_", ""): name for name in _CONSTRUCTORS}
_NAMES.update(composed="compose", blocks="per_arm", spectral="sketches.exact", neural="mlp")
# How to read back an argument that is not a plain attribute of the same name.
_READERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("sketch_size", "initial_size"), lambda sketch: sketch.size),
    "compensation": lambda sketch: sketch.share,
    "distribution": lambda rule: rule.distribution.__name__,
    "learning_rate": lambda part: getattr(part, "trainer", part).learning_rate,
    "optimizer": _optimizer,
    "hidden": _hidden,
}


def describe_policy(policy: Any) -> dict[str, Any] | None:
    """Return the JSON from which `build_policy` makes this very policy, or else None."""
    try:
        description = _described(policy)
        a, b = Packed.of(build_policy(description)), Packed.of(policy)
        is_alike = (a.rest, a.structure, a.classes) == (b.rest, b.structure, b.classes)
        return description if is_alike and all(map(np.array_equal, a.arrays, b.arrays)) else None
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
    return _CONSTRUCTORS[description["part"]](**arguments)


def _described(part: Any) -> Any:
    if part is None or isinstance(part, bool | int | float | str):
        return part
    if is_array(part):
        return np.asarray(part).tolist()
    name = _NAMES[type(part).__name__.lower()]
    keys = _MLP_ARGUMENTS if name == "mlp" else inspect.signature(_CONSTRUCTORS[name]).parameters
    arguments = {
        key: _described(_READERS[key](part) if key in _READERS else getattr(part, key))
        for key in keys
        if key in _READERS or hasattr(part, key)
    }
    return {"part": name, "arguments": arguments}

"""An Optax optimiser whose learning rate may be traced."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxsketch._core import _checks
from jaxsketch._core._optional import accepts
from jaxsketch._core._pytree import pytree, static

Optimizer: TypeAlias = (
    str | Callable[[Any], optax.GradientTransformation] | optax.GradientTransformation
)
# These take a square root of a moment that may be exactly 0.
_TAKE_ROOTS = (optax.adam, optax.adamw, optax.amsgrad, optax.lamb, optax.nadam, optax.radam)


@pytree
class Trainer:
    learning_rate: Any
    optimizer: Any = static()  # A function of the learning rate, or a built optimiser.

    @classmethod
    def of(cls, optimizer: Optimizer, learning_rate: Any) -> "Trainer":
        found = getattr(optax, optimizer, None) if isinstance(optimizer, str) else optimizer
        usable = callable(found) or isinstance(found, optax.GradientTransformation)
        if not usable or (isinstance(optimizer, str) and not _takes_a_rate(found)):
            raise ValueError(
                "optimizer must be an Optax optimiser, its name (such as 'sgd' or 'adam'), or a "
                f"function from a learning rate to one; got {optimizer!r}."
            )
        return cls(_checks.positive("learning_rate", learning_rate), found)

    @property
    def has_sparse_updates(self) -> bool:
        """Whether a weight with a zero gradient keeps its value and its optimiser state."""
        return self.optimizer in (optax.sgd, optax.adagrad)

    def search_space(self, rates: tuple[float, ...]) -> dict[str, tuple[float, ...]]:
        return {"learning_rate": rates} if callable(self.optimizer) else {}

    def init(self, params: Any) -> optax.OptState:
        return self._build(params).init(params)

    def step(
        self, loss: Callable[[Any], Array], params: Any, state: optax.OptState
    ) -> tuple[Any, optax.OptState]:
        value, grad = jax.value_and_grad(loss)(params)
        extras = {"value": value, "grad": grad, "value_fn": loss}  # For line searches and the like.
        updates, state = self._build(params).update(grad, state, params, **extras)
        return optax.apply_updates(params, updates), state

    def _build(self, params: Any) -> optax.GradientTransformationExtraArgs:
        optimizer = self.optimizer
        if callable(optimizer):
            dtype = jnp.result_type(*jax.tree.leaves(params))
            # The square root has no derivative at 0. This offset is too small to change a step.
            smooth = {"eps_root": 1e-36} if optimizer in _TAKE_ROOTS else {}
            optimizer = optimizer(jnp.asarray(self.learning_rate, dtype), **smooth)
        return optax.with_extra_args_support(optimizer)


def _takes_a_rate(function: Any) -> bool:
    return accepts(function, "learning_rate") or accepts(function, "max_learning_rate")

"""Least squares with V = D + B'B, which between two shrinks only ever projects onto B.

The weights move by coefficients on B's rows, and a leverage is Woodbury's difference. Only a round
in which that difference cancels forms residuals.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._core._linalg import einsum, matmul, root, squared_norm
from jaxsketch._core._transforms import in_any_run
from jaxsketch.estimators._regressions import Model, Surprise, usable
from jaxsketch.sketches._many_arms import MOST_CANCELLED
from jaxsketch.sketches._woodbury import Inverse
from jaxsketch.sketches.diagonal_low_rank import DiagonalLowRank


class Block(NamedTuple):
    """What is kept beside the sketch, from one shrink to the next."""

    loadings: Array  # (d, n): B', in which a column's numbers lie together
    centres: Any  # For sparse rows, (R, n): B D⁻¹ c, for the mean row c
    steps: Array  # (R, n): each ridge's weights are yet to move by D⁻¹B' times these


def fit_by_steps(
    sketch: DiagonalLowRank,
    model: Model,
    row: Array,
    products: Array,
    live: Array,
    targets: Array,
    others: Any,
) -> tuple[Model, Surprise]:
    """`products` (R, n) are B D⁻¹ `row`, and `others` (R,) any leverage that lies elsewhere."""
    held, block = model.sketch, model.block
    scales, slot = scales_of(model), sketch._slot(held)
    whole, whitened = matmul(scales, row * row), einsum("rmn,rn->rm", held.factor, products)
    rough, own = jnp.maximum(whole - squared_norm(whitened), 0), jnp.arange(len(held.rows))
    along = (own == slot)[None] - einsum("rmn,rm->rn", held.factor, whitened)
    errors = targets - matmul(model.weights, row) - jnp.sum(products * block.steps, axis=1)

    def by_steps(weights: Array) -> tuple[Array, Array, Array]:
        return weights, block.steps + (errors / (1 + rough + others))[:, None] * along, rough

    def careful(weights: Array) -> tuple[Array, Array, Array]:
        def take(scales: Array, factor: Array) -> tuple[Array, Array]:
            return Inverse(held.rows, scales, factor, 1).take(row, slot)[1:]

        leverages, solved = jax.vmap(take)(scales, held.factor)
        gains = errors / (1 + leverages + others)
        return weights + gains[:, None] * solved, block.steps, leverages

    cancels = _cancels(model, whole, rough + others)
    weights, steps, leverages = lax.cond(cancels, careful, by_steps, model.weights)
    borders = along * lax.rsqrt(1 + leverages)[:, None]
    loadings = lax.dynamic_update_index_in_dim(block.loadings, row, slot, 1)
    model = model._replace(
        sketch=sketch._write(held, row, borders, live),
        weights=weights,
        block=block._replace(loadings=loadings, steps=steps),
    )
    return model, Surprise(errors, leverages + others)


def measure(
    model: Model, index: Array, rows: Array, products: Array, others: Any
) -> tuple[Array, Array]:
    """The means and widths of centred `rows` (K, d) at one ridge, given their B D⁻¹x (K, n)."""
    factor, scales = model.sketch.factor[index], scales_at(model, index)
    whole = jnp.sum(rows * rows * scales[None], axis=1)
    whitened = einsum("mn,kn->mk", factor, products).T
    rough = jnp.maximum(whole - squared_norm(whitened), 0)

    def careful() -> Array:
        inside = matmul(whitened, factor)
        outside = rows - matmul(inside, model.sketch.rows)
        return squared_norm(inside) + matmul(outside * outside, scales)

    leverages = lax.cond(_cancels(model, whole, rough + others), careful, lambda: rough)
    mean = matmul(rows, model.weights[index]) + matmul(products, model.block.steps[index])
    return mean, root(leverages + others)


def scales_of(model: Model) -> Array:
    """(R, d): 1 / D."""
    return 1 / (model.sketch.diagonal[None] + usable(model)[:, None])


def scales_at(model: Model, index: Array) -> Array:
    return 1 / (model.sketch.diagonal + usable(model)[index])


def _cancels(model: Model, wholes: Array, leverages: Array) -> Array:
    """Whether too little is left of any of `wholes`, in a width that has the intercept's too."""
    left = leverages + 1 / jnp.maximum(model.seen, 1)
    return in_any_run(lax.stop_gradient((left * MOST_CANCELLED < wholes).any()))


def open_block(model: Model) -> Model:
    loadings = model.sketch.rows.T
    centres = matmul(scales_of(model) * model.centre[:1, :-1], loadings)
    block = Block(loadings, None if model.rest is None else centres, jnp.zeros_like(centres))
    return model._replace(block=block)


def close_block(model: Model) -> Model:
    moved = scales_of(model) * matmul(model.block.steps, model.sketch.rows)
    return model._replace(weights=model.weights + moved, block=None)

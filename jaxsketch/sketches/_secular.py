"""The eigenproblem of diag(poles) + cc', in O(n²) and with no call to LAPACK.

The eigenvalues are the roots of f(x) = 1 + Σ c²/(poles - x), one above each pole. Each is held
as an offset from its nearer pole, so small eigenvalues keep their relative accuracy.

Arrays are indexed (pole, root, *batch): with runs on the last axis, they fill the vector lanes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxsketch._core._transforms import batch_of

_MOST_STEPS = 20  # Among 18,000 problems with ties and entries over 16 decades, 16 sufficed.
_MOST_UNROLLED = 9  # A CPU vectorises only a sum short enough to unroll, which is ten times faster.


class _Search(NamedTuple):
    offset: Array  # Distance of each root from its nearer pole, as a share of the interval.
    low: Array
    high: Array
    done: Array
    steps: Array


@custom_vmap
def rank_one_eigh(poles: Array, vector: Array) -> tuple[Array, Array]:
    """Eigenvalues, descending, and eigenvectors as columns. `poles` descend and are ≥ 0."""
    eps = jnp.finfo(poles.dtype).eps
    floor = eps**2.5  # The least whose square does not underflow.
    scale = jnp.maximum(poles[0] + jnp.sum(vector**2, axis=0), floor)[None]
    index = jnp.arange(len(poles)).reshape(-1, *[1] * (poles.ndim - 1))
    behind = index[:, None] - index[None]  # ≥ 0 where the pole lies below the root

    # Separating equal poles and flooring the weights stands in for deflation, which would branch.
    pushed = (poles / scale)[:, None] * (1 + 4 * eps * behind) + floor * behind
    separated = jnp.max(jnp.where(behind >= 0, pushed, 0), axis=0)
    weights = jnp.maximum(vector**2 / scale, floor)

    from_below, offset = _find_roots(separated, weights)
    origin = jnp.where(from_below, separated, _above(separated))
    gaps = (separated[:, None] - origin[None]) - offset[None]

    # Gu and Eisenstat: use the weights for which these roots are exact, and the vectors are
    # orthogonal however close the roots are.
    apart = jnp.where(behind == 0, -1, separated[:, None] - separated[None])
    exact = jnp.sqrt(jnp.prod(gaps / apart, axis=1))
    vectors = jnp.where(vector < 0, -exact, exact)[:, None] * (offset[None] / gaps)
    vectors *= lax.rsqrt(jnp.sum(vectors**2, axis=0, keepdims=True))
    # Scaling a converged direction by 1 - eps would round it the same way each time, and turn it.
    vectors = jnp.where(jnp.abs(vectors) >= 1 - 2 * eps, jnp.sign(vectors), vectors)
    values = jnp.where(from_below, poles, _above(poles)) + offset * scale
    return values, vectors


@rank_one_eigh.def_vmap
def _runs_last(size: int, batched: list[bool], *arrays: Array) -> tuple[tuple, tuple]:
    arrays = tuple(jnp.moveaxis(array, 0, -1) for array in batch_of(size, batched, arrays))
    values, vectors = rank_one_eigh(*arrays)
    return (jnp.moveaxis(values, -1, 0), jnp.moveaxis(vectors, -1, 0)), (True, True)


def _above(poles: Array) -> Array:
    return jnp.concatenate([poles[:1], poles[:-1]])


def _find_roots(poles: Array, weights: Array) -> tuple[Array, Array]:
    """For each root: whether the pole below it is the nearer, and its offset from that pole."""
    eps = jnp.finfo(poles.dtype).eps
    top = np.arange(len(poles)).reshape(-1, *[1] * (poles.ndim - 1)) == 0
    # The top root lies within Σc² of its pole. A pole of no weight closes its interval.
    width = jnp.where(top, 2.5 * jnp.sum(weights, axis=0, keepdims=True), _above(poles) - poles)
    to_middle = (poles[:, None] - poles[None]) - width[None] / 2
    middle = 1 + jnp.sum(weights[:, None] / to_middle, axis=0)
    from_below = middle >= 0
    side = jnp.where(from_below, 1, -1).astype(poles.dtype)
    origin = jnp.where(from_below, poles, _above(poles))

    def step(add_up: Callable[..., list[Array]], search: _Search) -> _Search:
        # Li's middle way: the poles on each side are modelled by their nearest, to first order.
        x = search.offset
        distance = width * x
        sums = add_up(poles, weights, origin, side * distance)
        value, near, far = (total / distance for total in sums)
        value, near, far = side + value, near, far * (1 - x) / x
        guess = _model_root(value + near - far, near * x, far * (1 - x))
        low = jnp.where(value < 0, x, search.low)
        high = jnp.where(value < 0, search.high, x)
        close = ~(jnp.abs(guess - x) > jnp.sqrt(eps) / 4 * x)  # NaN ends the search too.
        inside = (low < guess) & (guess < high)
        guess = jnp.where(close | inside, guess, jnp.sqrt(low) * jnp.sqrt(high))
        done = search.done | close | (high - low <= 4 * eps * high)
        return _Search(jnp.where(search.done, x, guess), low, high, done, search.steps + 1)

    # Start from the two ends with their true weights, and all the other poles as a constant.
    lower, upper = weights / width, jnp.where(top, 0, _above(weights) / width)
    near, far = jnp.where(from_below, lower, upper), jnp.where(from_below, upper, lower)
    start = _model_root(side * middle + 2 * near - 2 * far, near, far)
    first = _Search(start, start / 2, jnp.full_like(start, 0.501), start < 0, jnp.int32(0))

    def until_done(search: _Search) -> _Search:
        grouped = functools.partial(step, _sums_in_groups)
        return lax.while_loop(lambda s: ~s.done.all() & (s.steps < _MOST_STEPS), grouped, search)

    def for_fixed_steps(search: _Search) -> _Search:
        return lax.fori_loop(0, _MOST_STEPS, lambda _, s: step(_sums, s), search, unroll=5)

    # An accelerator's host would wait for `done` at every step. A root that is done stays put.
    last = lax.platform_dependent(first, cpu=until_done, default=for_fixed_steps)
    return from_below, side * width * last.offset


def _terms(poles: Array, weights: Array, origin: Array, offset: Array) -> tuple[Array, ...]:
    """f's terms times the offset, and its slope's on the near and the far side."""
    # Negative for the poles on the nearer side, and never above 1 in size, so safe to square.
    ratios = offset / ((poles - origin) - offset)
    terms = weights * ratios
    squares = terms * ratios
    return terms, jnp.where(ratios < 0, squares, 0), jnp.where(ratios < 0, 0, squares)


def _sums(poles: Array, weights: Array, origin: Array, offset: Array) -> list[Array]:
    """The sums of `_terms` for each root. A GPU makes one kernel of them and their terms."""
    parts = _terms(poles[:, None], weights[:, None], origin[None], offset[None])
    return [part.sum(axis=0) for part in parts]


def _sums_in_groups(poles: Array, weights: Array, origin: Array, offset: Array) -> list[Array]:
    """`_sums` for a CPU: in one pass, or XLA would repeat the division for each."""
    groups = -(-len(poles) // _MOST_UNROLLED)
    padding = [(0, -len(poles) % groups), *[(0, 0)] * (poles.ndim - 1)]
    shape = groups, -1, 1, *poles.shape[1:]
    poles = jnp.pad(poles, padding, mode="edge").reshape(shape)
    weights = jnp.pad(weights, padding).reshape(shape)
    parts = _terms(poles, weights, origin[None, None], offset[None, None])
    zeros = (np.zeros((), offset.dtype),) * 3
    sums = lax.reduce(parts, zeros, lambda a, b: tuple(map(jnp.add, a, b)), (1,))
    return [functools.reduce(jnp.add, total) for total in sums]


def _model_root(constant: Array, near: Array, far: Array) -> Array:
    """The root in (0, 1) of constant - near/x + far/(1 - x)."""
    scale = 1 / (jnp.abs(constant) + near + far)
    constant, near, far = constant * scale, near * scale, far * scale
    total = constant + near + far
    root = jnp.sqrt((constant - near + far) ** 2 + 4 * near * far)
    return jnp.where(total > 0, 2 * near, total - root) / jnp.where(
        total > 0, total + root, 2 * constant
    )

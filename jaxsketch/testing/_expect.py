"""The assertions of the checks. `otherwise` is the message of a failure."""

from typing import Any

import jax
import numpy as np

from jaxsketch._core._pytree import without_keys

TOLERANCE = 2e-3  # For two ways to the same float32 numbers, which are of order 1.


def on_host(tree: Any) -> Any:
    """A copy in NumPy, with keys as their bits."""
    return jax.tree.map(np.array, without_keys(tree))


def is_finite(tree: Any) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(on_host(tree)))


def that(condition: Any, otherwise: str) -> None:
    if not np.all(condition):
        raise AssertionError(otherwise)


def close(found: Any, wanted: Any, otherwise: str, tolerance: float = TOLERANCE) -> None:
    def compare(path: Any, *pair: Any) -> None:
        a, b = (np.asarray(leaf, np.float64) for leaf in pair)
        message = f"{otherwise} {jax.tree_util.keystr(path)}"
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance, err_msg=message)

    jax.tree.map_with_path(compare, on_host(found), on_host(wanted))


def equal(found: Any, wanted: Any, otherwise: str) -> None:
    close(found, wanted, otherwise, tolerance=0)


def same_types(before: Any, after: Any, step: str) -> None:
    """Check that a step keeps the shapes and dtypes of a state, as `lax.scan` demands."""

    def loop(state: Any, after: Any) -> Any:
        return jax.lax.scan(lambda state, _: (after, None), state, length=1)

    try:
        jax.eval_shape(loop, before, after)
    except TypeError as error:
        raise AssertionError(f"{step} changes the state's type. {error}") from None


def shapes(arrays: Any, wanted: list[tuple[int, ...]], what: str) -> None:
    found = [array.shape for array in arrays]
    that(found == wanted, f"The shapes of {what} are {found}, and not {wanted}.")

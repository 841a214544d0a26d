"""The runner of the checks, and their assertions.

A check is a function of its subject. Its name is the one that `only` and `skip` take, and its
docstring is the promise that a failure quotes.
"""

import contextlib
import functools
import gc
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxsketch._core._pytree import is_key
from jaxsketch.sweeps.compiling import quick_options

Check: TypeAlias = Callable[[Any], None]
Names: TypeAlias = str | Iterable[str]

TOLERANCE = 2e-3  # For two ways to the same float32 numbers, which are of order 1.


class NotOffered(Exception):
    """The part makes no such promise."""


class Refused(NotOffered):
    """The part says by name that it lacks an ability, which keeps the promise of its check."""


class Missing(NotOffered):
    """The part lacks an ability, and its author may not know."""


def run(
    checks: Sequence[Check],
    make_subject: Callable[[], Any],
    who: str,
    only: Names | None,
    skip: Names,
    remedies: Mapping[str, str] | None = None,
) -> dict[str, str]:
    """Run the checks. Return the reason for each that did not apply, by its name."""
    known = {check.__name__: check for check in checks}
    wanted, skipped = _read(known if only is None else only, known), _read(skip, known)
    subject = functools.cache(make_subject)  # An error in making it fails the first check.
    lacking: dict[str, NotOffered] = {}
    for name, check in known.items():
        if name not in wanted or name in skipped:
            continue
        try:
            with _few_collections():
                check(subject())
        except NotOffered as reason:
            if only is not None and not isinstance(reason, Refused):
                raise AssertionError(f"{who} cannot be checked for {name!r}: {reason}.") from None
            lacking[name] = reason
        except Exception as error:
            kind = "" if isinstance(error, AssertionError) else f"{type(error).__name__}: "
            promise = " ".join((inspect.getdoc(check) or "").split())
            remedy = f"\nRemedy: {remedies[name]}" if remedies and name in remedies else ""
            raise AssertionError(
                f"{who} fails {name!r}. {promise}\n{kind}{error}{remedy}"
            ) from error
    if missing := [reason for reason in lacking.values() if isinstance(reason, Missing)]:
        warnings.warn(f"{who} passes, but {missing[0]}.", stacklevel=3)
    return {name: str(reason) for name, reason in lacking.items()}


@contextlib.contextmanager
def _few_collections() -> Iterator[None]:
    """Tracing makes millions of objects that last, which the garbage collector visits in vain."""
    before = gc.get_threshold()
    gc.set_threshold(50_000, 20, 100)
    try:
        yield
    finally:
        gc.set_threshold(*before)


def _read(names: Names, known: Iterable[str]) -> set[str]:
    names = {names} if isinstance(names, str) else set(names)
    if unknown := sorted(map(repr, names - set(known))):
        raise ValueError(f"There is no check {unknown[0]}; there are: {', '.join(known)}.")
    return names


def quick_jit(function: Callable[..., Any], **options: Any) -> Any:
    """`jit` with little optimisation on a CPU, since a check runs its program on a few rows."""
    is_cpu = jax.default_backend() == "cpu"
    return jax.jit(function, compiler_options=quick_options() if is_cpu else None, **options)


def needs(condition: Any, otherwise: str) -> None:
    if not condition:
        raise NotOffered(otherwise)


def expect(condition: Any, otherwise: str) -> None:
    if not np.all(condition):
        raise AssertionError(otherwise)


def unless_refused(merge: Callable[..., Any], *states: Any) -> Any:
    """The merged states, or None if the error names `merge` as its cause."""
    try:
        return merge(*states)
    except (ValueError, NotImplementedError) as error:
        if "merge" not in str(error):
            raise
        return None


def on_host(tree: Any) -> Any:
    """A copy in NumPy, with keys as their bits."""
    return jax.tree.map(lambda x: np.array(jax.random.key_data(x) if is_key(x) else x), tree)


def is_finite(tree: Any) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(on_host(tree)))


def expect_close(found: Any, wanted: Any, otherwise: str, tolerance: float = TOLERANCE) -> None:
    def compare(path: Any, *pair: Any) -> None:
        a, b = (np.asarray(leaf, np.float64) for leaf in pair)
        message = f"{otherwise} {jax.tree_util.keystr(path)}"
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance, err_msg=message)

    jax.tree.map_with_path(compare, on_host(found), on_host(wanted))


def expect_equal(found: Any, wanted: Any, otherwise: str) -> None:
    expect_close(found, wanted, otherwise, tolerance=0)


def expect_same_types(before: Any, after: Any, step: str) -> None:
    """Check the shapes and dtypes as `lax.scan` does. A weakly typed number may change dtype."""
    before, after = jax.eval_shape(lambda trees: trees, (before, after))
    structures: list[Any] = [jax.tree.structure(tree) for tree in (before, after)]
    expect(structures[0] == structures[1], "{} turns {} into {}.".format(step, *structures))
    for (path, old), new in zip(
        jax.tree.leaves_with_path(before), jax.tree.leaves(after), strict=True
    ):
        expect(
            old.shape == new.shape and (old.dtype == new.dtype or old.weak_type),
            f"{step} turns state{jax.tree_util.keystr(path)} from {old.dtype} of shape "
            f"{old.shape} into {new.dtype} of shape {new.shape}.",
        )


def expect_shapes(arrays: Any, wanted: list[tuple[int, ...]], what: str) -> None:
    found = [array.shape for array in arrays]
    expect(found == wanted, f"The shapes of {what} are {found}, and not {wanted}.")


def keys(count: int) -> jax.Array:
    return jax.random.split(jax.random.key(1), count)


def row_of(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)

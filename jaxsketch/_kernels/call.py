"""A call to a kernel, whose arrays go by name. Under `vmap` it stays one call."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from jaxsketch._kernels import library

Named = dict[str, Any]

_LEAST_SHARED_WORK = 200_000  # Numbers that are read. For fewer, waking a thread does not pay.


def call(
    attributes: Named, work: int, read: Named, written: Named, results: Named
) -> tuple[Named, Named]:
    """Run a kernel, and return the arrays that it has `written` in place, and its results.

    Args:
        attributes: the static arguments of `src/handler.cc`.
        work: about how many numbers one run reads.
        read: the arrays that stay as they are.
        written: the arrays that it changes.
        results: the shape and type of each new array.
    """
    return _over(attributes, work, results, (), read, written)


def _over(
    attributes: Named, work: int, results: Named, batch: tuple[int, ...], *arrays: Named
) -> tuple[Named, Named]:
    """`call`, for arrays that begin with the axes of a batch."""
    run = custom_vmap(functools.partial(_run, attributes, work, results, batch))

    @run.def_vmap
    def _(size: int, mapped: list[Any], read: Named, written: Named) -> tuple[Any, Any]:
        def widened(length: int, array: Array, is_mapped: bool) -> Array:
            return array if is_mapped else jnp.broadcast_to(array, (length, *array.shape))

        read = jax.tree.map(functools.partial(widened, 1), read, mapped[0])
        written = jax.tree.map(functools.partial(widened, size), written, mapped[1])
        found = _over(attributes, work, results, (size, *batch), read, written)
        return found, jax.tree.map(lambda _: True, found)

    return run(*arrays)


def _run(
    attributes: Named,
    work: int,
    results: Named,
    batch: tuple[int, ...],
    read: Named,
    written: Named,
) -> tuple[Named, Named]:
    shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in written.values()]
    shapes += [jax.ShapeDtypeStruct((*batch, *shape), dtype) for shape, dtype in results.values()]
    aliases = {len(read) + i: i for i in range(len(written))}
    found = jax.ffi.ffi_call(library.TARGET, shapes, input_output_aliases=aliases)(
        *read.values(),
        *written.values(),
        **attributes,
        names=" ".join([*read, *written, *results]),
        shared=np.int64(len(written)),
        batch_rank=np.int64(len(batch)),
        uses_threads=not library.one_thread.value and work * math.prod(batch) > _LEAST_SHARED_WORK,
    )
    return dict(zip(written, found, strict=False)), dict(
        zip(results, found[len(written) :], strict=True)
    )

"""Identifying a user's code by what it computes: its traced program, with its constants."""

import contextlib
import dataclasses
import enum
import re
import uuid
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend import core

from jaxsketch._core._digest import digest
from jaxsketch._kernels import library

T = TypeVar("T")

_OPAQUE = "opaque-"

_cache_tag = jax.make_user_context()  # Its value is part of the key of each of JAX's caches.


class _OpaqueError(Exception):
    """A program's outputs depend on something that its trace does not show."""


def uncached(needed: bool = True) -> contextlib.AbstractContextManager[Any]:
    """Bypass JAX's caches, which keep a function's old trace after a global of it has changed."""
    return cached_for(uuid.uuid4().hex if needed else None)


def cached_for(code: str | None) -> contextlib.AbstractContextManager[Any]:
    """Make this id of a user's code a part of JAX's cache keys. With None, do nothing."""
    return contextlib.nullcontext() if code is None else _cache_tag(code)


def trace_id(function: Callable[..., Any], *arguments: Any) -> str:
    """Hash a function's trace, alike in every process.

    A function that calls back to Python is opaque, and gets a new id each time.
    """
    with library.using("jax"):  # The hash must not depend on whether the kernels are built.
        program, outputs = jax.make_jaxpr(function, return_shape=True)(*arguments)
    try:
        return digest((_Hasher().program(program), str(jax.tree.structure(outputs))))
    except _OpaqueError:
        return _OPAQUE + uuid.uuid4().hex


def while_tracing(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function on tracers, for a result that is known without computing, such as a shape."""
    found = []
    jax.eval_shape(lambda *traced: found.append(function(*traced)), *arguments)
    return found[0]


def is_opaque(id_: str) -> bool:
    """Whether this id is of code that calls back to Python, so that its trace hides changes."""
    return id_.startswith(_OPAQUE)


class _Hasher:
    """Hashes jaxprs, leaving out what changes no number: names, addresses and source lines."""

    def __init__(self) -> None:
        self._hashes: dict[int, tuple[Any, str]] = {}

    def program(self, program: Any) -> str:
        if id(program) not in self._hashes:  # Many calls share one body.
            self._hashes[id(program)] = program, digest(self._text(program), self._parameter)
        return self._hashes[id(program)][1]

    def _text(self, program: Any) -> list[Any]:
        jaxpr = getattr(program, "jaxpr", program)
        numbers: dict[Any, int] = {}

        def define(variable: Any) -> str:
            numbers[variable] = len(numbers)
            return str(variable.aval)

        def use(atom: Any) -> Any:
            if isinstance(atom, core.Literal):
                return str(atom.aval), _constant(atom.val)
            return numbers[atom]

        text: list[Any] = [[_constant(value) for value in getattr(program, "consts", ())]]
        text.append([define(variable) for variable in (*jaxpr.constvars, *jaxpr.invars)])
        for step in jaxpr.eqns:
            if "callback" in step.primitive.name and step.outvars:
                raise _OpaqueError
            parameters = [item for item in sorted(step.params.items()) if item[0] != "name"]
            inputs = [use(atom) for atom in step.invars]
            text.append((step.primitive.name, parameters, inputs, [*map(define, step.outvars)]))
        return [*text, [use(atom) for atom in jaxpr.outvars]]

    def _parameter(self, value: Any) -> Any:
        if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
            return self.program(value)
        if isinstance(value, type):
            return value.__name__
        if isinstance(value, enum.Enum | np.dtype):
            return str(value)
        if isinstance(value, tuple | list):
            return list(value)
        if isinstance(value, set | frozenset):
            return sorted(map(str, value))
        if isinstance(value, Mapping):
            return dict(value)
        # Rules for derivatives and batches have been applied by now, if they are ever needed.
        is_rule = callable(value) or hasattr(value, "call_wrapped")
        if is_rule or isinstance(value, jax.tree_util.PyTreeDef):
            return None
        if dataclasses.is_dataclass(value):
            return [getattr(value, field.name) for field in dataclasses.fields(value)]
        return re.sub(r"0x[0-9a-f]+", "", repr(value))


def _constant(value: Any) -> Any:
    if isinstance(value, jax.Ref):  # It may be written to while the sweep runs.
        raise _OpaqueError
    return value if isinstance(value, jax.Array) else np.asarray(value)

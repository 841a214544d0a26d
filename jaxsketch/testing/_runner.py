"""The runner of the checks.

A check is a function of its subject. Its name is the one that `only` and `skip` take, and its
docstring is the promise that a failure quotes.
"""

import functools
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

Check: TypeAlias = Callable[[Any], None]
Names: TypeAlias = str | Iterable[str]


class NotOffered(Exception):
    """The part makes no such promise."""


class Refused(NotOffered):
    """The part says by name that it lacks an ability, which keeps the promise of its check."""


class Missing(NotOffered):
    """The part lacks an ability, and its author may not know."""


def needs(condition: Any, otherwise: str) -> None:
    if not condition:
        raise NotOffered(otherwise)


def run(
    checks: Iterable[Check],
    make_subject: Callable[[], Any],
    who: str,
    only: Names | None,
    skip: Names,
    remedies: Mapping[str, str] | None = None,
) -> dict[str, str]:
    """Run the checks. Return the reason for each that did not apply, by its name."""
    known = {check.__name__: check for check in checks}
    wanted = _read(known if only is None else only, known) - _read(skip, known)
    subject = functools.cache(make_subject)  # An error in making it fails the first check.
    lacking: dict[str, NotOffered] = {}
    for name in filter(wanted.__contains__, known):
        try:
            known[name](subject())
        except NotOffered as reason:
            if only is not None and not isinstance(reason, Refused):
                raise AssertionError(f"{who} cannot be checked for {name!r}: {reason}.") from None
            lacking[name] = reason
        except Exception as error:
            kind = "" if isinstance(error, AssertionError) else f"{type(error).__name__}: "
            remedy = f"\nRemedy: {remedies[name]}" if remedies and name in remedies else ""
            message = f"{who} fails {name!r}. {known[name].__doc__}\n{kind}{error}{remedy}"
            raise AssertionError(message) from error
    if missing := [reason for reason in lacking.values() if isinstance(reason, Missing)]:
        warnings.warn(f"{who} passes, but {missing[0]}.", stacklevel=3)
    return {name: str(reason) for name, reason in lacking.items()}


def _read(names: Names, known: Iterable[str]) -> set[str]:
    names = {names} if isinstance(names, str) else set(names)
    if unknown := sorted(map(repr, names - set(known))):
        raise ValueError(f"There is no check {unknown[0]}; there are: {', '.join(known)}.")
    return names

"""Keywords that a user's function may take or leave."""

import functools
import inspect
from collections.abc import Callable
from typing import Any


def accepts(function: Callable[..., Any], name: str) -> bool:
    parameters = inspect.signature(function).parameters
    return name in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def offer(function: Callable[..., Any], **keywords: Any) -> Callable[..., Any]:
    """Bind those of the keywords that `function` takes. None leaves its own default."""
    parameters = inspect.signature(function).parameters

    def is_wanted(name: str, value: Any) -> bool:
        required = name in parameters and parameters[name].default is inspect.Parameter.empty
        return required or (value is not None and accepts(function, name))

    return functools.partial(function, **{n: v for n, v in keywords.items() if is_wanted(n, v)})

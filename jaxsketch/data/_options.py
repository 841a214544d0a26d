"""The settings of a load, checked before any reading."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxsketch.data._errors import DataError, check_choice, fold
from jaxsketch.data._numbers import MISSING, as_float
from jaxsketch.data._scaling import SCALES

Column = str | int  # a name, or a position from 1

FORMATS = ("csv", "tsv", "arff", "libsvm", "parquet", "xlsx", "npz", "npy")
LOG_FORMATS = {"cb": "--cb format", "cb_adf": "--cb_adf format", "dsjson": "DSJSON"}
_LAYOUT = ("separator", "decimal", "encoding", "header", "skip_rows", "missing", "sheet", "format")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECIMAL_NAMES = {"point": ".", "comma": ","}


@dataclasses.dataclass
class Options:
    """The keyword arguments of `load`, which documents them."""

    label: Column | None = None
    drop: Iterable[Column] = ()
    extra: Iterable[Column] = ()
    scale: str = "unit"
    intercept: bool = False
    categories: str = "one-hot"
    categorical: Iterable[Column] = ()
    feature: Iterable[Column] = ()
    numeric_label: bool = False
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    missing: Any = ()
    sheet: str | int | None = None
    format: str | None = None
    labelled: bool | None = None
    has_ids: bool = False  # Whether this is a table of ratings, items or decisions.
    is_log: bool = False

    def __post_init__(self) -> None:
        self.drop, self.extra = _as_tuple(self.drop), _as_tuple(self.extra)
        self.categorical, self.feature = _as_tuple(self.categorical), _as_tuple(self.feature)
        self.missing = tuple(str(value).strip() for value in _as_tuple(self.missing))
        check_choice("--scale", self.scale, SCALES)
        if not isinstance(self.intercept, bool | np.bool_):
            raise DataError(f"intercept must be True or False, not {self.intercept!r}.")
        self.intercept = bool(self.intercept)
        check_choice("--categories", self.categories, ("one-hot", "integer"))
        if self.label is not None or self.numeric_label:
            if self.labelled is not None and not self.labelled:
                raise DataError("Data with no label cannot have --label or --numeric-label.")
            self.labelled = True
        if self.format is not None:
            check_choice(
                "--format", self.format, (*FORMATS, *LOG_FORMATS) if self.is_log else FORMATS
            )
        if self.decimal is not None:
            self.decimal = _DECIMAL_NAMES.get(self.decimal, self.decimal)
            check_choice("--decimal", self.decimal, (".", ","))
        if self.separator is not None:
            self.separator = _SEPARATOR_NAMES.get(self.separator, self.separator)
            if (len(self.separator) != 1 and self.separator != "::") or self.separator in '"\r\n':
                raise DataError(
                    "--separator must be one character, 'tab', 'space' or '::', not"
                    f" {self.separator!r}."
                )
        if self.skip_rows is not None and not str(self.skip_rows).isdecimal():
            raise DataError(f"--skip-rows must be a whole number from 0, not {self.skip_rows!r}.")

    @functools.cached_property
    def gaps(self) -> set[str]:
        """The text, in lower case, that marks a missing value."""
        return {*MISSING, *map(str.lower, self.missing), *map(fold, self.missing)}

    @property
    def markers(self) -> list[float]:
        """The numbers that mark a missing value."""
        return list(map(as_float, self.missing))

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        """The options among a loader's `locals()`."""
        names = {field.name for field in dataclasses.fields(cls)}
        return cls(**{name: arguments[name] for name in arguments if name in names})

    @classmethod
    def with_ids(cls, layout: dict[str, Any], **others: Any) -> "Options":
        """The options of a table of ratings, items or decisions, which has no label."""
        if odd := [name for name in layout if name not in _LAYOUT]:
            raise TypeError(f"There is no argument {odd[0]!r}; a layout has {', '.join(_LAYOUT)}.")
        return cls(**layout, **others, labelled=False, has_ids=True)

    def refuse(self, kind: str, *names: str) -> None:
        """Refuse settings that a `kind` of source would otherwise ignore."""
        for name in names:
            if getattr(self, name) is not None:
                raise DataError(f"--{name.replace('_', '-')} does not apply to {kind}.")


def _as_tuple(values: Any) -> tuple[Any, ...]:
    if values is None:
        return ()
    return (values,) if isinstance(values, str) or not np.iterable(values) else tuple(values)

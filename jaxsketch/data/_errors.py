"""The error for bad input, and helpers for the text of errors and notes."""

import contextlib
import unicodedata
from collections.abc import Iterator, Sequence


class DataError(ValueError):
    """The data cannot be read as given. The message says why, and what to do.

    Examples:
        >>> try:
        ...     js.data.from_arrays(np.eye(2), ["a", "a"])
        ... except js.data.DataError as error:
        ...     print(error)
        The label 'label' has one class, 'a'. Name another column with --label.
    """


def quote(text: str, most: int = 40) -> str:
    """`text` in quotes, on one short line, with control characters spelled out."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:most])
    return f"'{shown}...'" if len(text) > most else f"'{shown}'"


def fold(text: str) -> str:
    """Normalise a name, so that case, spacing and equivalent Unicode forms do not matter."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def listing(items: Sequence[str], most: int = 8) -> str:
    """The first few of `items`, and how many more there are."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def quoted(names: Sequence[str], most: int = 12) -> str:
    """A `listing` of names, each in quotes."""
    return listing([*map(quote, names[:most]), *names[most:]], most)


def count(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def reason(error: BaseException) -> str:
    """The first line of another library's error, shortened."""
    return str(error).partition("\n")[0][:160].rstrip(". ") or type(error).__name__


def check_choice(flag: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise DataError(f"{flag} must be one of {quoted(choices)}, not {value!r}.")


@contextlib.contextmanager
def decoding(kind: str) -> Iterator[None]:
    """Report any error of a decoder as a damaged file. Decoders raise errors of many types."""
    try:
        yield
    except (DataError, ImportError):
        raise
    except Exception as error:
        if "allow_pickle" in str(error):  # NumPy's advice is not something that users can follow.
            raise DataError(
                "An array holds pickled objects, which are not safe to load. Save it as numbers or"
                " strings."
            ) from error
        raise DataError(
            f"The file is damaged, cut short or not {kind}: {reason(error)}."
        ) from error

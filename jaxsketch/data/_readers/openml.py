"""Data sets from OpenML, through scikit-learn's client and its cache."""

import contextlib
import re
import socket
import warnings
from collections.abc import Iterator
from typing import Any
from urllib.error import HTTPError

from sklearn.datasets import fetch_openml

from jaxsketch.data._errors import DataError, reason
from jaxsketch.data._raw import Raw
from jaxsketch.data._readers import memory

TIMEOUT = 10.0  # seconds of silence from the server


def read(identifier: str) -> tuple[str, Raw]:
    if not re.fullmatch(r"[1-9][0-9]{0,9}", identifier):
        raise DataError("Give a data set's number, as in openml:1461.")
    with warnings.catch_warnings(record=True) as caught, _patience(TIMEOUT):
        warnings.simplefilter("always")
        # The client warns before it sleeps and tries again; stopping there makes failure quick.
        warnings.filterwarnings("error", "A network error occurred")
        bunch = _fetch(int(identifier))
    raw = _to_raw(bunch)
    doubts = (str(warning.message) for warning in caught)
    raw.notes += [doubt for doubt in doubts if re.match("OpenML|Version", doubt)]
    return bunch.details["name"], raw


def _fetch(identifier: int) -> Any:
    try:
        return fetch_openml(data_id=identifier)
    except (OSError, UserWarning) as error:
        cause = error.__context__ if isinstance(error, UserWarning) else error
        if isinstance(cause, HTTPError):
            cause.close()
        raise DataError(
            f"Cannot download the data set from OpenML, and it is not in the cache"
            f" ({reason(cause or error)}). Check the connection, or give the path of its ARFF file."
        ) from error
    except Exception as error:  # The client has no error type of its own for a bad answer.
        raise DataError(f"OpenML did not give the data set: {reason(error)}.") from error


@contextlib.contextmanager
def _patience(seconds: float) -> Iterator[None]:
    """The client sets no time-out, and would wait for ever behind a firewall."""
    before = socket.getdefaulttimeout()
    socket.setdefaulttimeout(before or seconds)
    try:
        yield
    finally:
        socket.setdefaulttimeout(before)


def _to_raw(bunch: Any) -> Raw:
    features, targets = list(bunch.feature_names), list(bunch.target_names)
    if bunch.frame is not None:
        raw = memory.from_frame(bunch.frame[features + targets])
    else:
        columns = bunch.target.reshape(-1, len(targets)).T if targets else ()
        raw = memory.join(
            [memory.from_matrix(bunch.data), *map(memory.from_vector, columns, targets)]
        )
        raw.names = features + targets
        declared = bunch.categories
        raw.levels = {i: tuple(declared[n]) for i, n in enumerate(features) if n in declared}
    if len(targets) == 1:
        raw.label = len(features)
    return raw

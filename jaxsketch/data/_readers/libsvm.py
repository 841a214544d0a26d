"""Read LIBSVM (SVMlight) files with scikit-learn."""

import io
import re

import numpy as np

from jaxsketch.data import _limits
from jaxsketch.data._errors import DataError, quote, reason
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Raw
from jaxsketch.data._readers import memory
from jaxsketch.data._readers.cells import lines_of

_REMEDY = "If the file is not LIBSVM, give --format."


def read(text: str, options: Options) -> Raw:
    from sklearn.datasets import load_svmlight_file

    _limits.check_cells(text.count(":"))
    stream = io.BytesIO(text.replace("\u00a0", " ").encode())
    try:
        features, labels = load_svmlight_file(stream, zero_based=True)
    except (ValueError, OverflowError) as error:
        # scikit-learn names no line, but it reads line by line and has stopped at the bad one.
        seen = stream.getvalue()[: stream.tell()].splitlines()
        raise DataError(
            f"Line {len(seen)}, {quote(seen[-1].decode().strip())}, is not one numeric label and"
            f" then index:value pairs in rising order ({reason(error)}). {_REMEDY}"
        ) from error
    if features.nnz == 0:
        raise DataError(f"No line has an index:value pair. {_REMEDY}")
    first = 0 if features.indices.min() == 0 else 1
    _limits.check_columns(features.shape[1] - first)
    raw = memory.labelled(features[:, first:], labels)
    raw.names[:-1] = [f"feature {index}" for index in range(first, features.shape[1])]
    lines = enumerate(lines_of(text), 1)
    raw.lines = np.array([number for number, line in lines if line.partition("#")[0].strip()])
    raw.unit = "line"
    if "qid:" in text and re.search(r"(?m)^[^#\n]*?\sqid:", text):
        raw.notes.append("Dropped the groups that qid gives: each row stands alone.")
    return raw

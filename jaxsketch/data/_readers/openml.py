"""Data sets from OpenML: the ARFF file, read as one on disk is, and the roles of its columns."""

import contextlib
import functools
import hashlib
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from sklearn.datasets import get_data_home

from jaxsketch.data._errors import DataError, quote, readable
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Raw
from jaxsketch.data._readers import arff, download, files

API = "https://www.openml.org/api/v1/json"

_BUSY = "107"  # OpenML's code for an overloaded database, which it sends with status 412


def read(identifier: str, options: Options) -> tuple[str, Raw]:
    if not re.fullmatch(r"[1-9][0-9]{0,9}", identifier):
        raise DataError("Give a data set's number, as in openml:1461.")
    address = f"{API}/data/{identifier}"
    about = _fetch(address, _description)
    try:
        columns = _fetch(f"{API}/data/features/{identifier}", _columns)
    except download.RefusedError:  # OpenML lists no columns for a set that it has not processed.
        columns = []
    try:
        data = _fetch(about["url"], functools.partial(_verified, about["md5_checksum"]))
    except DataError:
        with contextlib.suppress(OSError):  # The description may be what is out of date.
            _cache(address).unlink()
        raise

    text = files.decode(data, options.encoding)
    del data
    raw = arff.read(text, options)
    role = functools.partial(_with_role, raw.names, columns, about)
    raw.targets = role("is_target", "default_target_attribute")
    if not raw.targets and about.get("default_target_attribute") and options.label is None:
        target = quote(str(about["default_target_attribute"]))
        raise DataError(f"OpenML names the target {target}, which its file lacks. Give --label.")
    raw.ignored = role("is_ignore", "ignore_attribute")
    raw.ignored += role("is_row_identifier", "row_id_attribute")
    raw.notes[:0] = _doubts(about)
    return readable(str(about["name"])), raw


def _fetch(url: str, parse: Callable[[bytes], download.T]) -> download.T:
    return download.fetch(url, _cache(url), parse, _refusal)


def _cache(url: str) -> Path:
    """Where scikit-learn keeps the same file, so that neither downloads what the other has."""
    parts = [part for part in re.split(r"[/\\:]", urlsplit(url).path) if part.strip(".")]
    try:
        home = Path(get_data_home())
    except OSError as error:  # It could not be made, and the download will not be kept.
        home = Path(error.filename)
    return home / "openml" / "openml.org" / f"{'/'.join(parts)}.gz"


def _description(data: bytes) -> dict[str, Any]:
    match json.loads(data):
        case {"data_set_description": {"name": _, "url": str(url), "md5_checksum": str()} as about}:
            if urlsplit(url).scheme in ("http", "https"):
                return about
    raise ValueError("the answer does not describe a data set")


def _columns(data: bytes) -> list[dict[str, Any]]:
    match json.loads(data):
        case {"data_features": {"feature": list(columns)}}:
            return columns
    raise ValueError("the answer does not list the columns")


def _verified(checksum: str, data: bytes) -> bytes:
    if hashlib.md5(data, usedforsecurity=False).hexdigest() != checksum.lower():
        raise ValueError("the file does not have the checksum that OpenML gives")
    return data


def _refusal(status: int, body: bytes) -> str | None:
    try:
        error = json.loads(body)["error"]
        code, message = str(error["code"]), str(error["message"])
    except (ValueError, LookupError, TypeError):
        code, message = "", f"HTTP status {status}"
    if status >= 500 or status in (408, 429) or code == _BUSY:
        return None
    return f"The data set was not found on OpenML, or is not public: {quote(message, 160)}."


def _with_role(
    names: list[str], columns: list[dict[str, Any]], about: dict[str, Any], flag: str, field: str
) -> list[int]:
    """The columns that OpenML flags; if there are none, those that the description names."""
    wanted = {column.get("name") for column in columns if column.get(flag) == "true"}
    if not wanted and (listed := about.get(field)):
        entries = [listed] if isinstance(listed, str) else listed
        wanted = {name for e in entries for name in ([e] if e in names else e.split(","))}
    wanted = {str(name).strip(" '\"") for name in wanted}
    return [index for index, name in enumerate(names) if name.strip("'\"") in wanted]


def _doubts(about: dict[str, Any]) -> list[str]:
    doubts = [
        f"OpenML has recorded this {kind}: {quote(str(about[kind]), 160)}."
        for kind in ("error", "warning")
        if kind in about
    ]
    if about.get("status", "active") != "active":
        status = quote(str(about["status"]))
        doubts.append(f"OpenML gives the set's status as {status}; it may have a newer version.")
    return doubts

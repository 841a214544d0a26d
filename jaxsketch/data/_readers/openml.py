"""Download a data set's ARFF file from OpenML, and mark its targets and its ignored columns."""

import contextlib
import functools
import gzip
import hashlib
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from jaxsketch.data._errors import DataError, quote, reason
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Raw
from jaxsketch.data._readers import arff, files

API = "https://www.openml.org/api/v1/json"
TIMEOUT = 60.0  # Seconds of silence from the server.
RETRIES = 3


def read(identifier: str, options: Options) -> tuple[Raw, str]:
    if not re.fullmatch(r"[1-9][0-9]{0,9}", identifier):
        raise DataError("Give a data set's number, as in openml:1461.")
    about, data = _download(f"{API}/data/{identifier}")
    raw = arff.read(files.decode(data, options.encoding), options)
    target = about.get("default_target_attribute")
    raw.targets = _columns(raw, target)
    if target and not raw.targets and options.label is None:
        raise DataError(
            f"OpenML names the target {quote(str(target))}, which its file lacks. Give --label."
        )
    raw.ignored = _columns(raw, about.get("ignore_attribute"))
    raw.ignored += _columns(raw, about.get("row_id_attribute"))
    for kind in ("error", "warning"):
        if kind in about:
            raw.notes.append(f"OpenML has recorded this {kind}: {quote(str(about[kind]), 160)}.")
    if (status := str(about.get("status", "active"))) != "active":
        raw.notes.append(f"OpenML gives the status {quote(status)}; a newer version may exist.")
    return raw, str(about["name"])


def _download(address: str) -> tuple[dict[str, Any], bytes]:
    """Return a data set's description and its file. Both are kept in scikit-learn's cache."""
    import pooch
    from sklearn.datasets import get_data_home

    copies: list[Path] = []

    def fetch(url: str, parse: Callable[[bytes], Any]) -> Any:
        def download(url: str, path: str, _: object) -> None:
            with gzip.open(path, "wb", compresslevel=3) as file:  # scikit-learn stores it gzipped.
                pooch.HTTPDownloader(timeout=TIMEOUT, chunk_size=2**20)(url, file, None)
            parse(files.read_bytes(Path(path)))  # If it is damaged, pooch tries again.

        parts = [part for part in re.split(r"[/\\:]", urlsplit(url).path) if part.strip(".")]
        name = f"openml/openml.org/{'/'.join(parts)}.gz"
        cache = pooch.Pooch(get_data_home(), "", {name: None}, {name: url}, RETRIES)
        copies.append(cache.abspath / name)
        return parse(files.read_bytes(Path(cache.fetch(name, downloader=download))))

    try:
        about = fetch(address, _description)
        return about, fetch(about["url"], functools.partial(_verified, about["md5_checksum"]))
    except (OSError, ValueError) as error:
        for copy in copies:  # The description may be out of date, so the next load starts afresh.
            with contextlib.suppress(OSError):
                copy.unlink()
        cause: BaseException = error
        while cause.__context__:  # The HTTP library wraps the real cause several times.
            cause = cause.__context__
        raise DataError(
            f"The data set could not be downloaded or read from the cache ({reason(cause)})."
            " Check the id and the connection and try again, or give the path of its ARFF file."
        ) from error


def _description(data: bytes) -> dict[str, Any]:
    match json.loads(data):
        case {"data_set_description": {"name": _, "url": str(url), "md5_checksum": str()} as about}:
            if urlsplit(url).scheme in ("http", "https"):
                return about
    raise ValueError("the answer does not describe a data set")


def _verified(checksum: str, data: bytes) -> bytes:
    if hashlib.md5(data, usedforsecurity=False).hexdigest() != checksum.lower():
        raise ValueError("the file does not have the checksum that OpenML gives")
    return data


def _columns(raw: Raw, listed: str | list[str] | None) -> list[int]:
    """The columns that a field of the description names, in a list or between commas."""
    entries = [listed] if isinstance(listed, str) else listed or []
    names = (name for e in entries for name in ([e] if e in raw.names else e.split(",")))
    wanted = {name.strip(" '\"") for name in names}
    return [index for index, name in enumerate(raw.names) if name.strip("'\"") in wanted]

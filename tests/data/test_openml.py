import collections
import gc
import gzip
import hashlib
import http.server
import json
import socket
import threading
import types

import numpy as np
import pooch
import pytest
from scipy import sparse

from jaxsketch.data import DataError, load
from jaxsketch.data._readers import openml

DENSE = """@relation r
@attribute y {b,a}
@attribute x numeric
@attribute offer {none,'10% off'}
@data
a,1,none
b,2,'10% off'
?,5,none
b,?,none
"""
SPARSE = DENSE.partition("a,1")[0] + "{0 a,1 1}\n{1 2,2 '10% off'}\n{0 ?}\n{1 3}\n"
ROLES = """@relation r
@attribute id numeric
@attribute first {n,p}
@attribute x numeric
@attribute second {n,p}
@attribute leak numeric
@data
7,n,1,p,0
3,p,2,p,0
5,p,4,n,1
"""
ABOUT, FILE = "/api/v1/json/data/1", "/data/1/tiny.arff"


def failure(code, message):
    return 412, json.dumps({"error": {"code": code, "message": message}}).encode()


class OpenML(http.server.ThreadingHTTPServer):
    """Serves `pages`, but first each of a path's `faults`: a (status, body), or None to stall."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.address = f"http://127.0.0.1:{self.server_port}"
        self.pages, self.asked = {}, []
        self.faults = collections.defaultdict(list)

    def publish(self, text, **about):
        about = {
            "name": "tiny",
            "status": "active",
            "default_target_attribute": "y",
            "url": self.address + FILE,
            "md5_checksum": hashlib.md5(text.encode()).hexdigest(),
            **about,
        }
        self.pages = {ABOUT: json.dumps({"data_set_description": about}), FILE: text}


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        page, faults = self.server.pages.get(self.path), self.server.faults[self.path]
        usual = failure("111", "Unknown dataset") if page is None else (200, page.encode())
        answer = faults.pop(0) if faults else usual
        if answer is None:
            self.rfile.read()  # until the client hangs up
            return
        status, body = answer
        self.send_response(status)
        if answer is usual and "gzip" in self.headers["Accept-Encoding"]:
            self.send_header("Content-Encoding", "gzip")
            body = gzip.compress(body)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *args):
        pass


@pytest.fixture(autouse=True, scope="module")
def collected():
    """pooch leaves a failed response open, and a later test must not get the warning of that."""
    yield
    gc.collect()


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("SCIKIT_LEARN_DATA", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch.core, "time", types.SimpleNamespace(sleep=lambda seconds: None))
    with OpenML() as server:
        monkeypatch.setattr(openml, "API", f"{server.address}/api/v1/json")
        server.publish(DENSE)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("text", [DENSE, SPARSE], ids=["dense", "sparse"])
def test_a_data_set_is_what_its_file_is_from_disk(text, server, write):
    server.publish(text)
    table, expected = load("openml:1"), load(write(text, "tiny.arff"), label="y")
    assert table.describe() == expected.describe()
    assert table.feature_names == expected.feature_names
    assert sparse.issparse(table.features) == (text == SPARSE)
    assert (table.features != expected.features).sum() == 0
    assert table.feature_names[-1] == "offer=10% off"
    assert (table.classes, table.labels.tolist()) == (("b", "a"), [1, 0, 0])


def test_other_targets_row_ids_and_ignored_columns_are_not_features(server):
    about = {"default_target_attribute": "first,second", "ignore_attribute": ["leak"]}
    server.publish(ROLES, **about, row_id_attribute="id")
    table = load("openml:1")
    assert (table.label, table.feature_names) == ("second", ("x",))
    assert "Left out 'id', 'first', 'leak', which the source marks" in table.describe()
    table = load("openml:1", label="first", extra="leak")
    assert (table.labels.tolist(), table.feature_names) == ([0, 1, 1], ("x",))
    assert table.extra["leak"].tolist() == [0, 0, 1]
    assert load("openml:1", label="leak").labels.tolist() == [0, 0, 1]


def test_with_no_target_the_label_is_the_last_column_in_use(server):
    server.publish(ROLES, default_target_attribute=None, ignore_attribute="leak")
    assert load("openml:1").label == "second"


def test_a_target_that_the_file_lacks_is_refused(server):
    server.publish(ROLES, default_target_attribute="class")
    with pytest.raises(DataError, match="target 'class', which its file lacks"):
        load("openml:1")


def test_openmls_doubts_are_passed_on(server):
    server.publish(DENSE, status="deactivated", warning="Odd values")
    notes = load("openml:1").describe()
    assert "'deactivated'" in notes
    assert "warning: 'Odd values'" in notes


def test_a_second_load_asks_for_nothing(server):
    first = load("openml:1")
    np.testing.assert_array_equal(load("openml:1").features, first.features)
    assert server.asked == [ABOUT, FILE]


def test_the_cache_is_scikit_learns(server, tmp_path):
    for path, page in server.pages.items():
        copy = tmp_path / "cache" / "openml" / f"openml.org{path}.gz"
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(gzip.compress(page.encode()))
    assert load("openml:1").name == "tiny"
    assert server.asked == []


@pytest.mark.parametrize("damage", [b"", b"not gzip", gzip.compress(b"other", mtime=0)])
def test_a_damaged_copy_is_reported_and_then_replaced(damage, server, tmp_path):
    expected = load("openml:1").describe()
    next(tmp_path.rglob("tiny.arff.gz")).write_bytes(damage)
    with pytest.raises(DataError, match=r"read from the cache.*try again"):
        load("openml:1")
    assert load("openml:1").describe() == expected
    assert server.asked == [ABOUT, FILE] * 2


def test_a_cache_that_cannot_be_written_is_named(write):
    write("a file, where the folder should be", "cache")
    with pytest.raises(DataError, match="File exists"):
        load("openml:1")


@pytest.mark.parametrize("path", [ABOUT, FILE])
@pytest.mark.parametrize(
    "fault",
    [(503, b"busy"), (429, b""), failure("107", "Database connection error"), (200, b"@rel")],
    ids=["unavailable", "throttled", "database", "cut short"],
)
def test_passing_faults_are_tried_again(fault, path, server):
    server.faults[path] = [fault] * 3
    assert load("openml:1").label == "y"
    assert server.asked.count(path) == 4


def test_a_stalled_request_is_sent_again(server, monkeypatch):
    monkeypatch.setattr(openml, "TIMEOUT", 1.0)
    server.faults[ABOUT] = [None]
    assert load("openml:1").name == "tiny"
    assert server.asked.count(ABOUT) >= 2


def test_a_lasting_fault_is_named(server):
    server.faults[ABOUT] = [(503, b"")] * 4
    with pytest.raises(DataError, match=r"not be downloaded.*503"):
        load("openml:1")


def test_a_file_with_another_checksum_is_refused_and_not_kept(server):
    server.publish(DENSE, md5_checksum="0" * 32)
    with pytest.raises(DataError, match="checksum"):
        load("openml:1")
    server.publish(SPARSE)
    assert sparse.issparse(load("openml:1").features)


def test_the_file_must_be_at_a_web_address(server, write):
    server.publish(DENSE, url=write(DENSE).as_uri())
    with pytest.raises(DataError, match="does not describe a data set"):
        load("openml:1")


@pytest.mark.parametrize(
    ("source", "message"), [("openml:3", "412.*Check the id"), ("openml:x", "number")]
)
def test_unknown_data_sets(source, message):
    with pytest.raises(DataError, match=f"{source}: .*{message}"):
        load(source)


@pytest.mark.parametrize("cause", ["refused", "timed out"])
def test_offline(cause, monkeypatch):
    monkeypatch.setattr(openml, "TIMEOUT", 0.05)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if cause == "timed out":
            silent.listen()
        monkeypatch.setattr(openml, "API", f"http://127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises(DataError, match=f"not be downloaded.*{cause}.*path of its ARFF file"):
            load("openml:1")
    assert socket.getdefaulttimeout() is None

import hashlib
import http.server
import json
import socket
import threading

import numpy as np
import pytest
from sklearn.datasets import _openml as client

from jaxsketch.data import DataError, load
from jaxsketch.data._readers import openml

HEADER = "@relation r\n@attribute y {a,b}\n@attribute x numeric\n@attribute c {u,v}\n@data\n"
SETS = {
    1: ("ARFF", HEADER + "a,1,u\nb,2,v\nb,3,u\n"),
    2: ("Sparse_ARFF", HEADER + "{1 1}\n{0 b,1 2,2 v}\n{0 b,1 3}\n"),
}


def attribute(index, name, kind):
    return {
        "index": str(index),
        "name": name,
        "data_type": kind,
        "is_target": json.dumps(name == "y"),
        "is_ignore": "false",
        "is_row_identifier": "false",
        "number_of_missing_values": "0",
    }


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        _, part, number = self.path.split("/")
        if int(number) not in SETS:
            self.send_error(412)
            return
        kind, text = SETS[int(number)]
        description = {
            "name": "tiny",
            "description": "",
            "status": "active",
            "format": kind,
            "url": f"http://127.0.0.1:{self.server.server_port}/file/{number}",
            "md5_checksum": hashlib.md5(text.encode()).hexdigest(),
        }
        columns = map(attribute, range(3), "yxc", ["nominal", "numeric", "nominal"])
        answer = {
            "data_set_description": description,
            "data_features": {"feature": list(columns)},
            "data_qualities": {"quality": [{"name": "NumberOfInstances", "value": "3"}]},
        }
        self.send_response(200)
        self.end_headers()
        self.wfile.write((text if part == "file" else json.dumps(answer)).encode())

    def log_message(self, *args):
        pass


@pytest.fixture
def aim_at(tmp_path, monkeypatch):
    monkeypatch.setenv("SCIKIT_LEARN_DATA", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def aim_at(port):
        for name in ("_DATA_INFO", "_DATA_FEATURES", "_DATA_QUALITIES"):
            monkeypatch.setattr(client, name, f"http://127.0.0.1:{port}/{name}/{{}}")

    return aim_at


@pytest.fixture
def server(aim_at):
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        aim_at(server.server_port)
        yield server
        server.shutdown()


def test_a_data_set_is_fetched_and_then_cached(server, monkeypatch):
    table = load("openml:1", scale="none")
    assert (table.name, table.label, table.labels.tolist()) == ("tiny", "y", [0, 1, 1])
    assert table.features.tolist() == [[1, 1, 0], [2, 0, 1], [3, 1, 0]]
    monkeypatch.delitem(SETS, 1)
    np.testing.assert_array_equal(load("openml:1", scale="none").features, table.features)


def test_a_sparse_data_set_stays_sparse(server):
    table = load("openml:2", scale="none")
    assert table.feature_names == ("x", "c=v")
    assert table.features.toarray().tolist() == [[1, 0], [2, 1], [3, 0]]
    assert (table.classes, table.labels.tolist()) == (("a", "b"), [0, 1, 1])


@pytest.mark.parametrize(("source", "message"), [("openml:3", "not found"), ("openml:x", "number")])
def test_unknown_data_sets(source, message, server):
    with pytest.raises(DataError, match=f"{source}: .*{message}"):
        load(source)


@pytest.mark.parametrize("cause", ["refused", "timed out"])
def test_offline(cause, aim_at, monkeypatch):
    monkeypatch.setattr(openml, "TIMEOUT", 0.1)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if cause == "timed out":
            silent.listen()
        aim_at(silent.getsockname()[1])
        with pytest.raises(DataError, match=f"not in the cache.*{cause}.*path of its ARFF file"):
            load("openml:1")
    assert socket.getdefaulttimeout() is None

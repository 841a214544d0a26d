import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def frame():
    """A small table with each kind of column."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "mass": rng.normal(0, 3000, 12).round(2),
            "visits": [0, 1500, 2000, 0] * 3,
            "colour": ["dark red", "green", "écru"] * 4,
            "kind": ["cat", "dog"] * 6,
        }
    )


@pytest.fixture
def assert_is_frame(frame):
    """Checks that a table, loaded with scale="none", holds exactly what `frame` does."""

    def check(table):
        expected = np.column_stack([frame.mass, frame.visits, np.tile(np.eye(3), (4, 1))])
        np.testing.assert_array_equal(table.features, expected)
        assert table.classes == ("cat", "dog")
        assert table.labels.tolist() == [0, 1] * 6

    return check

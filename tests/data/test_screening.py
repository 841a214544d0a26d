"""Columns that should not be features as they stand, and those that only look so."""

import numpy as np
import pandas as pd
import pytest

from jaxsketch.data import DataError, Encoding, load, load_log

ROWS = 300
RNG = np.random.default_rng(0)
COUNT, AGES = np.arange(ROWS), RNG.integers(18, 80, ROWS)
DAYS = pd.Timestamp("2024-01-20") + pd.to_timedelta(COUNT // 20, "D")
BASE = pd.DataFrame({"x": RNG.normal(size=ROWS), "a": ["p", "q"] * (ROWS // 2), "r": 0})
ROLES = {"action": "a", "reward": "r", "propensity": 0.5}


def logged(columns, **options):
    return load_log(BASE.assign(**columns), **ROLES, **options)


@pytest.mark.parametrize(
    "column",
    [
        {"n": COUNT},
        {"n": COUNT[::-1]},
        {"n": RNG.permutation(ROWS)},
        {"order_no": 9000 + COUNT // 2},
        {"n": DAYS.strftime("%Y%m%d").astype(int)},
        {"n": np.cumsum(RNG.integers(1, 5, ROWS))},
        {"order_id": RNG.permutation(10**6)[:ROWS]},
        {"n": 1.7e9 + RNG.integers(3600, size=ROWS)},
        {"n": 1.5e12 + 1e9 * COUNT + RNG.normal(0, 2e9, ROWS)},
        {"elapsed": np.cumsum(RNG.random(ROWS))},
        {"n": DAYS},
        {"n": DAYS.strftime("%d/%m/%Y")},
    ],
    ids=lambda column: str(next(iter(column.values()))[:2].tolist()),
)
def test_row_numbers_and_clocks_are_left_out(column):
    (name,) = column
    for table in (logged(column), load(BASE.assign(**column), label="a", drop="r")):
        assert any(note.startswith(f"Left out {name!r}: a row number") for note in table.notes)
    assert logged(column).encoding.dim == 2
    assert logged(column, feature=name).encoding.dim > 2


@pytest.mark.parametrize(
    "column",
    [
        {"age": np.sort(AGES)},
        {"income": np.sort(RNG.permutation(10**6)[:ROWS])},
        {"time": RNG.random(ROWS)},
        {"hour": COUNT % 24},
        {"member": RNG.normal(size=ROWS)},
        {"joined": RNG.uniform(1.2e9, 1.7e9, ROWS)},
        {"customer": RNG.choice(["new", "known"], ROWS)},
        {"cohort": RNG.permutation(DAYS.strftime("%Y-%m"))},
    ],
    ids=lambda column: next(iter(column)),
)
def test_a_feature_stays_even_if_the_table_is_sorted_by_it(column):
    log = logged(column)
    assert (log.encoding.dim > 2, log.users) == (True, None)


@pytest.mark.filterwarnings("error")
def test_rare_and_new_categories_share_a_feature():
    column = {"town": ["Oslo", "Rome"] * 120 + [f"village {n // 2}" for n in range(60)]}
    log = logged(column, scale="none")
    assert [*log.column_names.values()] == ["x", "town", "town", "town"]
    encoding = Encoding.restore(*log.encoding.stored())
    found = encoding.contexts([{"x": 0, "town": town} for town in ("rome", "village 3", "new")])
    assert found[:, 1:4].tolist() == [[0, 1, 0], [0, 0, 1], [0, 0, 1]]
    assert logged(column, feature="town").encoding.dim == 34


def test_outliers_are_clipped_before_gaps_are_filled():
    ages = np.r_[19850412, np.nan, -999, AGES[3:]]
    log = logged({"age": ages}, missing=[-999])
    assert np.corrcoef(log.contexts[3:, 1], AGES[3:])[0, 1] == pytest.approx(1)
    assert log.contexts[3:, 1].std() > 0.9
    np.testing.assert_allclose(log.contexts[1:3, 1], 0, atol=1e-12)
    for request in ({"x": 0, "age": 1e9}, {"x": 0, "age": "1e9"}):
        assert log.encoding.contexts(request)[0, 1] == pytest.approx(log.contexts[0, 1])
    assert logged({"age": ages}, feature="age").contexts[3:, 1].std() < 1e-4


@pytest.mark.parametrize("gap", [np.nan, -999])
def test_row_numbers_with_a_missing_value_are_left_out(gap):
    assert logged({"n": np.where(COUNT % 50 == 7, gap, COUNT)}, missing=[-999]).encoding.dim == 2


def test_a_common_marker_is_clipped_too():
    ages = np.where(COUNT % 8 == 0, -99999, AGES)
    assert logged({"age": ages}).contexts[ages > 0, 1].std() > 0.4


def test_the_row_numbers_of_joined_files_are_left_out():
    assert (
        load_log(pd.concat([BASE] * 4).assign(n=np.arange(4 * ROWS) % 400), **ROLES).encoding.dim
        == 2
    )


@pytest.mark.parametrize("nobody", ["", "NULL", "guest", "0"])
def test_rows_with_no_user_are_each_a_sample(nobody):
    users = logged({"user_id": np.where(COUNT < 100, (1 + COUNT // 5).astype(str), nobody)}).users
    assert len(set(users)) == 20 + 200


def test_a_column_that_is_mostly_zero_keeps_its_other_values():
    spend = np.where(COUNT % 30 == 0, AGES, 0)
    assert np.corrcoef(logged({"spend": spend}).contexts[:, 1], spend)[0, 1] == pytest.approx(1)


def test_a_tables_encoding_clips_a_request_where_its_transform_does_not():
    table = load(pd.DataFrame({"age": [20, 40] * 10}), labelled=False, scale="standard")
    assert table.transform({"age": 1030}).item() == pytest.approx(100)
    assert Encoding.from_table(table, "ab").contexts({"age": 1030}).item() == pytest.approx(3)


@pytest.mark.parametrize(
    ("column", "options"),
    [
        ({"userId": COUNT // 10}, {}),
        ({"visitor": [f"id-{n // 10:x}" for n in COUNT]}, {}),
        ({"email": [f"{n // 10}@example.org" for n in COUNT]}, {}),
        ({"who": [f"u{n // 10}" for n in COUNT]}, {}),
        ({"till": COUNT // 10}, {"user": "till"}),
    ],
)
def test_users_are_samples_and_no_feature(column, options):
    log = logged(column, **options)
    assert (log.users.tolist(), log.encoding.dim) == ((COUNT // 10).tolist(), 2)
    log = logged(column, feature=list(column), **options)
    assert (log.users.max(), log.encoding.dim > 2) == (29, True)


def test_the_same_holds_in_a_hashed_log(write):
    def line(n, age, time):
        return f"{1 + n % 2}:0:0.5 |user id=u{n // 10} age:{age} |at t:{time}\n"

    lines = [line(n, 19850412 if n == 0 else AGES[n], 1.7e9 + 60 * n) for n in COUNT]
    log = load_log(write("".join(lines)))
    assert log.users.tolist() == (COUNT // 10).tolist()
    ages = log.contexts[
        :, [{name: c for c, name in log.column_names.items()}["user=age"]]
    ].toarray()
    assert abs(ages.mean()) < 1e-3 < 0.15 < ages[1:].std()
    later = Encoding.restore(*log.encoding.stored()).contexts(line(999, 10**9, 1.8e9))
    assert (later != log.contexts[[0]]).nnz == 0
    with pytest.raises(DataError, match="no example has the feature 'uid'"):
        load_log(write("".join(lines)), user="uid")

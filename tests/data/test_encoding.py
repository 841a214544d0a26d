import io
import itertools
import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.feature_extraction import FeatureHasher

import jaxsketch as js
from jaxsketch.data import DataError, Encoding, hash_features

PEOPLE = pd.DataFrame({"age": [20, 31, None, 64], "city": ["Oslo", "Rome", "Oslo", None]})
GOODS = pd.DataFrame({"id": ["hat", "cap", "fez"], "price": [3.0, 1.0, 8.0]})
ROW = {"age": 31, "city": "Oslo"}


@pytest.fixture(scope="module")
def table():
    return js.data.load(PEOPLE, labelled=False, intercept=True)


@pytest.fixture(scope="module")
def items():
    return js.data.load_items(GOODS, scale="none")


def same(a, b):
    return (sparse.csr_array(a) != sparse.csr_array(b)).nnz == 0


def test_flat_rows_hash_as_in_scikit_learn():
    rows = [{"age": 31, "city": "Oslo", "new": True}, {"city": "Århus", "age": -0.5}, {}]
    for dim in (7, 2**20, 2**31 - 1):
        ours, theirs = hash_features(rows, dim), FeatureHasher(dim).transform(rows)
        assert ours.shape == (3, dim)
        assert (ours.indices.tolist(), ours.data.tolist()) == (
            theirs.indices.tolist(),
            theirs.data.tolist(),
        )


def test_nests_tokens_and_gaps():
    nest = {"u": {"tags": ["a", "b"], "v": np.array([2.0, 0, 3])}, "x": None, "y": np.nan}
    flat = {"u=tags=a": 1, "u=tags=b": 1, "u=v=[0]": 2, "u=v=[2]": 3}
    assert same(hash_features(nest), hash_features(flat))
    assert same(hash_features([["a", "b", "a"]]), hash_features({"a": 2, "b": 1}))
    assert same(hash_features(PEOPLE)[[3]], hash_features({"age": 64}))
    assert same(hash_features(PEOPLE.iloc[3]), hash_features({"age": 64}))
    assert hash_features([]).shape == (0, 2**18)


@pytest.mark.parametrize(
    ("rows", "dim", "message"),
    [
        ([{}, {"a": np.inf}], 8, "Row 2: 'a' is inf"),
        (["a", "b"], 8, "Row 1: it is a str"),
        ({"a": object()}, 8, "'a' holds a object"),
        ({}, 2**31, "dim must be"),
    ],
)
def test_bad_features_are_refused(rows, dim, message):
    with pytest.raises(DataError, match=message):
        hash_features(rows, dim)


def test_a_cross_is_the_kronecker_product():
    rng = np.random.default_rng(0)
    users, goods = (rng.normal(size=(3, n)) * (rng.random((3, n)) < 0.6) for n in (4, 5))
    expected = np.kron(users[0], goods)
    np.testing.assert_allclose(js.features.cross(users[0], goods), expected, rtol=1e-6)
    cross = jax.jit(lambda user, goods: js.kit.dense(js.features.cross(user, goods)))
    np.testing.assert_allclose(cross(users[0], js.sparse_arms(goods)), expected, rtol=1e-6)
    each = [np.kron(user, item) for user, item in zip(users, goods, strict=True)]
    np.testing.assert_allclose(cross(js.sparse_arms(users), goods), each, rtol=1e-6)
    with pytest.raises(ValueError, match="one for each of the 3 items"):
        js.features.cross(users[:2], goods)
    with pytest.raises(ValueError, match="Hash them"):
        js.features.cross(hash_features(ROW), hash_features(ROW))


def test_a_hashed_cross_is_the_same_in_jax_and_adds_what_collides(table, items):
    encoding = Encoding.from_table(table, ["hat", "cap"], items, dim=8)
    arms = jax.jit(js.features.cross, static_argnums=2)(
        table.transform(ROW), encoding.items.toarray(), 8
    )
    expected = encoding.offers(ROW)[0].arms.toarray()
    np.testing.assert_allclose(js.kit.dense(arms), expected, atol=1e-5)
    np.testing.assert_allclose((arms.values**2).sum(1), (expected**2).sum(1), rtol=1e-5)


def test_a_hashed_cross_keeps_products():
    encoding, rng = Encoding.hashing(dim=2**20), np.random.default_rng(0)
    user, goods = rng.normal(size=9), rng.normal(size=(4, 7))
    arms = encoding.offers({"u": user, "_multi": [{"i": row} for row in goods]})[0].arms
    expected = (user @ user + 1) * (goods @ goods.T + 1)
    np.testing.assert_allclose((arms @ arms.T).toarray(), expected, rtol=1e-4)


def test_stored_agents_can_count_on_the_columns():
    arms = Encoding.hashing(["a"], dim=1000).offers({"x": 2.0})[0].arms
    assert dict(zip(arms.indices.tolist(), arms.data.tolist(), strict=True)) == {
        278: -2.0,
        340: 1.0,
        638: -1.0,
        999: 2.0,
    }


def test_arms_of_a_table(table, items):
    context = table.transform(ROW)[0]
    plain = Encoding.from_table(table, [7, 3])
    assert plain.per_arm
    np.testing.assert_array_equal(plain.offers(ROW)[0].arms, [context, context])
    joined = Encoding.from_table(table, ["fez", "hat"], items)
    expected = np.kron(context, [[8, 1, 1, 0], [3, 1, 0, 1]])
    np.testing.assert_array_equal(joined.offers([PEOPLE.iloc[0], ROW])[1].arms, expected)
    rows, places = joined.played([ROW, ROW], ["hat", "fez"])
    np.testing.assert_array_equal(rows, expected[::-1])
    assert (places.tolist(), joined.dim, joined.per_arm) == ([1, 0], expected.shape[1], False)
    with pytest.raises(DataError, match="no row for the action 'wig'"):
        Encoding.from_table(table, ["wig", "hat"], items)
    with pytest.raises(DataError, match="Request 1: 'cap' is none of the actions"):
        joined.played(ROW, ["cap"])


@pytest.mark.filterwarnings("ignore:The table has no category")
def test_plain_requests_take_a_shortcut_to_the_same_features(table):
    encoding = Encoding.from_table(table, "ab")
    for age, city in itertools.product(
        [31, 0.5, True, "31", None, np.nan], ["Rome", "rome", 1, ""]
    ):
        row = {"age": age, "city": city}
        np.testing.assert_array_equal(encoding.contexts([ROW, row]), table.transform([ROW, row]))
    with pytest.raises(DataError, match="infinite"):
        encoding.contexts({"age": np.inf, "city": "Rome"})


def test_one_request_or_many(table):
    encoding = Encoding.from_table(table, "ab")
    ones = [ROW, PEOPLE.iloc[0], next(PEOPLE.itertuples(index=False)), [31, "Oslo"]]
    batches = [[ROW], PEOPLE, [[31, "Oslo"]], PEOPLE.to_numpy(), []]
    assert not any(map(encoding.is_batch, ones))
    assert all(map(encoding.is_batch, batches))
    assert [len(encoding.offers(r)) for r in ones + batches] == [1, 1, 1, 1, 1, 4, 1, 4, 0]


def test_text_and_mappings_are_the_same_request():
    listed = Encoding.hashing()
    text = "shared |user age:2 city=Oslo\n'hat |item:2 price:1.5 red\ncap|item :4 kind:wool"
    goods = {"hat": {"item": {"price": 3, "red": 2}}, "cap": {"item": [4, {"kind": "wool"}]}}
    request = {"user": {"age": 2, "city": "Oslo", "_note": 5}, "_multi": goods}
    first, second, third = listed.offers([text, request, {"_multi": [{"a": 1}] * 3}])
    assert (first.actions, second.actions, third.actions) == (("hat", "cap"),) * 2 + ((0, 1, 2),)
    assert same(first.arms, second.arms)
    assert same(listed.played([text, request], ["cap", "hat"])[0], first.arms[[1, 0]])
    fixed = Encoding.hashing([1, 2], drop=["id"])
    assert same(*(o.arms for o in fixed.offers(["| sun idle |id 7", {"sun": 1, "idle": True}])))
    with pytest.raises(DataError, match="Request 1: it lists no actions"):
        listed.offers({"a": 1})
    with pytest.raises(DataError, match="has its own"):
        fixed.offers(request)


def test_the_scales_of_format_1_only_divide():
    encoding, request = Encoding.hashing(["a"], dim=1000), {"income": 8e4, "age": 30}
    settings, arrays = encoding.stored()
    del settings["unplayed"]
    arrays["unit_columns_0"] = hash_features({"income": 1}, 1000).indices
    arrays["unit_sizes_0"] = np.array([1e4])
    old = Encoding.restore(settings | {"format_version": 1}, arrays)
    assert same(old.contexts(request), encoding.contexts({"income": 8, "age": 30}))


def test_every_kind_is_restored_exactly(table, items):
    prices = js.data.load(pd.DataFrame({"cost": ["1,5 €", "2,25 €"]}), labelled=False, scale="none")
    bare = js.data.load(PEOPLE, labelled=False, intercept=True, drop=["age", "city"])
    for encoding, request in [
        (Encoding.from_table(table, [7, "x"]), PEOPLE),
        (Encoding.from_table(prices, "ab"), {"cost": "7,5 €"}),
        (Encoding.from_table(bare, "ab"), {}),
        (Encoding.from_table(table, ["cap", "fez"], items), PEOPLE),
        (Encoding.from_table(table, ["cap", "fez"], items, dim=2**20), PEOPLE),
        (Encoding.hashing([1, 2], drop=["age"]), ROW),
        (Encoding.hashing(), {**ROW, "_multi": [{"a": 1}, {"b": 2}]}),
    ]:
        settings, arrays = encoding.stored()
        np.savez(file := io.BytesIO(), **arrays)
        file.seek(0)
        restored = Encoding.restore(json.loads(json.dumps(settings)), np.load(file))
        for before, after in zip(encoding.offers(request), restored.offers(request), strict=True):
            assert before.actions == after.actions
            assert after.arms.shape == (2, restored.dim)
            assert same(before.arms, after.arms)
    with pytest.raises(DataError, match="format 3"):
        Encoding.restore(settings | {"format_version": 3}, arrays)


@pytest.mark.parametrize("scale", ["unit", "standard", "none"])
def test_an_embedding_gets_the_same_features_alone_and_in_a_matrix(scale):
    rows = np.random.default_rng(0).normal(size=(30, 5)).astype(np.float32)
    table = js.data.from_arrays(rows, np.arange(30) % 2, scale=scale, intercept=True)
    encoding, rows = js.data.Encoding.from_table(table, ["a", "b"]), rows[:3] * [[1], [99], [1]]
    rows[2, 1] = np.nan
    for row, expected in zip(rows, encoding.contexts(rows), strict=True):
        for form in (row, row.tolist()):
            np.testing.assert_array_equal(encoding.contexts(form), [expected])

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from jaxsketch.data import DataError, Encoding, hash_features, load, load_log

TABLE = """age,city,shown,click,p,open
20,Oslo,hat,1,0.5,hat|cap
31,Rome,cap,0,0.25,hat|cap|fez
64,Oslo,fez,0,1,fez
"""
ROLES = {"action": "shown", "reward": "click", "propensity": "p"}
CB = """2:0:0.33 | sun am
10:-1.5:0.5 'tag |user:2 age:0.25 city:Oslo |time pm
| sun pm

1 2:1:0.25 |emb :1 :2
"""
ADF = """shared |user age:0.5 city=Oslo
|item hat
0:-1:0.75 |item cap price:2

shared |user city=Rome
|item hat
|item cap price:2


0:0.5:0.2 'first |item cap price:2
second|item hat
 |item fez
"""
GOODS = [{"_tag": "h", "item": {"hat": True}}, {"item": [{"cap": 1}, {"price": 2, "_note": "x"}]}]
RECORDS = [
    {
        **{"_label_cost": -1, "_label_probability": 0.75, "_label_Action": 2, "_labelIndex": 1},
        **{"EventId": "a", "a": [2, 1], "p": [0.75, 0.25]},
        "c": {"user": {"age": 0.5, "city": "Oslo", "new": False}, "_multi": GOODS},
    },
    {"EventId": "b", "a": [1, 2], "c": {"user": {"city": "Rome"}, "_multi": GOODS}, "p": [0.5] * 2},
    {
        **{"_label_Cost": 0.5, "_label_Probability": 0.2, "_label_Action": 1, "_labelIndex": 0},
        **{"EventId": "c", "a": [1, 2, 3], "p": [0.2, 0.4, 0.4]},
        "c": {"_multi": [*GOODS[::-1], {"item": {"_text": "fez"}}]},
    },
]
DSJSON = "".join(json.dumps(record, separators=(",", ":")) + "\n" for record in RECORDS)


def same(a, b):
    return (sparse.csr_array(a) != sparse.csr_array(b)).nnz == 0


def features(*rows):
    return hash_features([{**row, "(constant)": 1} for row in rows])


def test_a_table_gives_what_its_encoding_gives(write):
    log = load_log(write(TABLE), **ROLES, offered="open")
    assert log.encoding.actions == ("cap", "fez", "hat")
    assert (log.actions.tolist(), log.rewards.tolist()) == ([2, 0, 1], [1, 0, 0])
    assert log.propensities.tolist() == [0.5, 0.25, 1]
    assert log.offered.astype(int).tolist() == [[1, 0, 1], [1, 1, 1], [0, 1, 0]]
    np.testing.assert_allclose(log.encoding.contexts({"age": 31, "city": "Rome"}), log.arms([1]))
    assert log.contexts.shape == (3, 4)


@pytest.mark.parametrize(
    "cell", ["a b|c", "a b; c", "c,a b", '["a b", "c"]', "['a b' 'c']", ["c", "a b"]], ids=str
)
def test_lists_of_the_actions_on_offer(cell):
    rows = pd.DataFrame({"a": ["c", "d", "a b"], "r": [0, 1, 0], "o": [cell, "c d e", "a b"]})
    log = load_log(rows, action="a", reward="r", propensity=0.5, offered="o")
    assert log.encoding.actions == ("a b", "c", "d", "e")
    assert log.offered.astype(int).tolist() == [[1, 1, 0, 0], [0, 1, 1, 1], [1, 0, 0, 0]]


@pytest.mark.parametrize("lists", [[[2, 10], [10, 3]], [[2, 10], [3, 10, 3]]])
def test_lists_in_parquet(tmp_path, lists):
    pd.DataFrame({"a": [10.0, 3.0], "r": [0, 1], "o": lists}).to_parquet(tmp_path / "log.parquet")
    log = load_log(tmp_path / "log.parquet", action="a", reward="r", propensity=0.5, offered="o")
    assert log.encoding.actions == (2, 3, 10)
    assert log.offered.astype(int).tolist() == [[1, 0, 1], [0, 1, 1]]
    assert log.contexts.tolist() == [[1], [1]]


@pytest.mark.parametrize("number", [0.25, "0.25", "1/4", "25%", "2.5e-1"])
def test_costs_times_and_one_propensity(write, number):
    path = write("when;a;spent\n2024-01-02;007;1,5 €\n2024-01-01;7;2 €\n")
    log = load_log(path, action="a", cost=3, propensity=number, timestamp="when")
    assert (log.encoding.actions, log.actions.tolist()) == (("007", "7"), [1, 0])
    assert (log.rewards.tolist(), log.propensities.tolist()) == ([-2, -1.5], [0.25] * 2)


def test_items_are_joined_by_id(write):
    goods = write(",item,price\n0,fez,8\n1,wig,0\n2,hat,3\n3,cap,1\n", "goods.csv")
    log = load_log(write(TABLE), **ROLES, items=goods, drop=["open", "city"], scale="none")
    assert log.arms([0]).tolist() == np.kron([20, 1], [[3, 1, 0, 0, 1, 0]]).tolist()
    assert log.arms([0], [1]).tolist() == np.kron([20, 1], [[8, 1, 0, 1, 0, 0]]).tolist()


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (("0.25", "0"), {}, "Line 3, column 'p': 0 is not a probability"),
        (("0.25", "25"), {}, "Line 3, column 'p': 25 is not a probability"),
        (("cap,0,", "cap,,"), {}, "Line 3, column 'click': the value is missing"),
        (("Rome,cap", "Rome,"), {}, "Line 3, column 'shown': the action is missing"),
        (("1,fez", "1,hat"), {"offered": "open"}, "Line 4, column 'open': the row's action, 'fez'"),
        (("", ""), {"propensity": 1.5}, "1.5 is not a probability"),
        (("", ""), {"propensity": np.nan}, "nan is not a probability"),
        (("", ""), {"propensity": "prob"}, "no column 'prob'"),
        (("", ""), {"cost": "p"}, "not both"),
        (("", ""), {"reward": "p"}, "--reward and --propensity both name 'p'"),
        (("", ""), {"action": None}, "needs --action COLUMN"),
        (("", ""), {"items": pd.DataFrame({"id": ["hat"], "x": [1]})}, "action 'cap', 'fez'"),
    ],
)
def test_a_bad_table_is_refused(write, change, settings, message):
    with pytest.raises(DataError, match=message):
        load_log(write(TABLE.replace(*change)), **ROLES | settings)


@pytest.mark.parametrize(("name", "rate"), [("bts", 0.0069), ("random", 0.0046)])
def test_the_open_bandit_dataset_as_it_stands(data_dir, name, rate):
    path = data_dir / "obd" / f"men-{name}.csv.gz"
    log, rows = load_log(path, items=data_dir / "obd" / "men-items.csv"), pd.read_csv(path)
    assert (log.encoding.actions, log.rewards.mean()) == (tuple(range(34)), pytest.approx(rate))
    np.testing.assert_array_equal(log.actions, rows.item_id)
    np.testing.assert_allclose(log.propensities, rows.propensity_score)
    asked = rows.filter(regex="^(position|user_feature)")[:50]
    np.testing.assert_allclose(
        log.encoding.played(asked, rows.item_id[:50])[0], log.arms(slice(50))
    )


def test_cb(write):
    log = load_log(write(CB, "log.txt"), scale="none")
    assert (log.encoding.actions, log.actions.tolist()) == ((1, 2, 10), [1, 2, 1])
    assert (log.rewards.tolist(), log.propensities.tolist()) == ([0, 1.5, -1], [0.33, 0.5, 0.25])
    assert log.offered.astype(int).tolist() == [[1, 1, 1], [1, 1, 1], [1, 1, 0]]
    second = {"user": {"age": 0.5, "city": "Oslo"}, "time": "pm"}
    assert same(log.contexts, features({"sun": 1, "am": 1}, second, {"emb": [1, 2]}))
    assert same(log.arms([1]), log.encoding.played(second, [10])[0])
    assert "Left out 1 entry with no cost (first at line 3)." in log.notes
    with pytest.raises(DataError, match="jaxsketch evaluate"):
        load(write("2:0:0.33 | sun am\n1:1:0.33 | rain pm\n"))


@pytest.mark.parametrize(
    "content",
    [ADF, ADF.replace("\n", "\r\n").encode("utf-8-sig"), DSJSON, gzip.compress(DSJSON.encode())],
    ids=["text", "windows", "dsjson", "gzip"],
)
def test_actions_with_features(write, content):
    log = load_log(write(content, "log"), scale="none")
    assert (log.actions.tolist(), log.rewards.tolist()) == ([1, 0], [1, -0.5])
    assert log.propensities.tolist() == [0.75, 0.2]
    assert log.offered.astype(int).tolist() == [[1, 1, 0], [1, 1, 1]]
    assert same(log.contexts, features({"user": {"age": 0.5, "city": "Oslo"}}, {}))
    cap = {"item": {"cap": 1, "price": 2}}
    assert same(log.items[log.candidates[1]], features(cap, {"item": "hat"}, {"item": "fez"}))
    assert same(log.arms([0, 0], [0, 1]), log.encoding.offers(RECORDS[0]["c"])[0].arms)


def test_a_log_in_another_encoding_needs_its_name(write):
    path = write(CB.encode("utf-16"))
    assert load_log(path, encoding="utf-16").rewards.tolist() == [0, 1.5, -1]
    with pytest.raises(DataError, match="Give the --encoding"):
        load_log(path)


def test_other_entries_of_dsjson_are_left_out(write):
    skipped = DSJSON.replace('"EventId":"a"', '"_skipLearn":true')
    log = load_log(write('[CHECKPOINT]\n{"EventId":"z","RewardValue":1}\n' + skipped), scale="none")
    assert log.rewards.tolist() == [-0.5]
    assert [note[-3] for note in log.notes[1:]] == ["1", "2", "3", "4"]  # Their lines.


def test_examples_with_no_shared_line_are_told_from_cb(write):
    log = load_log(write("0:1:0.5 | a\n| b\n\n| a\n0:0:0.5 | b\n"))
    assert (log.encoding.actions, log.actions.tolist()) == ((), [0, 1])
    log = load_log(write("1:1:0.5 | a\n\n2:0:0.5 | b\n1:0:0.5 | b\n\n"))
    assert (log.encoding.actions, log.actions.tolist()) == ((1, 2), [0, 1, 0])


def test_hashed_features_lose_their_units_and_so_do_requests(write):
    def examples(income, price):
        return [
            f"shared |u income:{income * n} new\n0:0:0.5 |a price:{price * n}\n|a free\n"
            for n in range(1, 22)
        ]

    texts = examples(2.0**16, 2.0**-12)
    plain, log = (load_log(write("\n".join(own))) for own in (examples(1, 1), texts))
    assert same(log.arms(slice(None)), plain.arms(slice(None)))
    assert abs(log.arms(slice(None))).max() == 1
    restored = Encoding.restore(*log.encoding.stored())
    assert same(restored.played(texts, [0] * 21)[0], log.arms(slice(None)))


def test_a_namespace_can_be_left_out(write):
    log = load_log(write(ADF), drop=["user=age", "item", "itme"], dim=2**20)
    assert [note for note in log.notes if "misspelt" in note] == [log.notes[3]]
    assert (np.diff(log.contexts.indptr).tolist(), log.items.nnz) == ([2, 1], log.items.shape[0])
    assert log.arms([0]).shape == (1, 2**20)


@pytest.mark.parametrize(
    ("text", "before", "after", "message"),
    [
        (CB, "-1.5:0.5", "-1.5:0", "Line 2, .* the probability '0'"),
        (CB, "-1.5:0.5", "-1.5:50", "Line 2, .* the probability '50'"),
        (CB, "-1.5:0.5", "nan:0.5", "Line 2, .* the cost 'nan'"),
        (CB, "-1.5:0.5", "-1.5", "Line 2, .* the cost has no probability"),
        (CB, "age:0.25", "age:inf", "Line 2, .* 'age:inf' is not a finite"),
        (CB, "user:2", "user:x", "Line 2, .* the namespace 'user:x'"),
        (CB, "| sun pm", "1:0:0.5 sun", "Line 3, .* no bar"),
        (CB, "1 2:1", "1:0:1 2:1", "Line 5, .* several actions"),
        (CB, "1 2:1", "2 2:1", "Line 5, .* listed twice"),
        (CB, "1 2:1", "ca 2:1", "Line 5, .* continuous actions"),
        (CB, "Oslo", "Troms\udcf8", "Line 2 is not UTF-8"),
        (ADF, "price:2\n\nshared", "price:2\nshared", "Line 4, .* must open an example"),
        (ADF, "shared |user age", "SHARED |user age", "Line 1, .* in lower case"),
        (ADF, "shared |user age", "shared 0:1:0.5 |user age", "Line 1, .* no cost"),
        (CB, "-1.5:0.5", "-1.5:0.5:1", "Line 2, .* a label is action:cost:probability"),
        (ADF, "second|", "\n|", "Line 10, .* cut the example in two"),
        (ADF, "second|", "0:1:0.5 |", "Line 11, .* has a cost already"),
        (DSJSON, '"_labelIndex":0', '"_labelIndex":3', "Line 3, .* from 0 to 2, not 3"),
        (DSJSON, '"EventId":"c"', '"pdrop":1.5', "Line 3, .* pdrop must be"),
        (DSJSON, '"EventId":"b"', '"_outcomes":[]', "Line 2, .* --ccb_explore_adf"),
        (DSJSON, '"fez"}}]}}', '"fe', "Line 3, .* not a whole JSON value"),
        (DSJSON, '"_label_Probability":0.2,', "", "Line 3, .* no _label_probability"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_line_is_refused_by_number(write, text, before, after, message):
    assert before in text
    with pytest.raises(DataError, match=message):
        load_log(write(text.replace(before, after).encode(errors="surrogateescape")))


def test_a_tables_flags_do_not_apply(write):
    with pytest.raises(DataError, match="--reward does not apply to Vowpal Wabbit's --cb format"):
        load_log(write(CB), reward="x")


@pytest.mark.parametrize(
    ("text", "flags"), [(CB, "--cb 10"), (ADF, "--cb_adf"), (DSJSON, "--cb_adf --dsjson")], ids=len
)
def test_vowpal_wabbit_reads_the_same(write, text, flags):
    wabbit = pytest.importorskip("vowpalwabbit")
    reader = wabbit.Workspace(f"{flags} --strict_parse --noconstant --quiet")
    found, sizes = [], []
    for example in filter(str.strip, text.split("\n\n" if text is ADF else "\n")):
        parsed = reader.parse(example.strip("\n"))
        lines = parsed if isinstance(parsed, list) else [parsed]
        labels = [(n, cost) for n, line in enumerate(lines) for cost in line.get_label().costs]
        has_shared = any(cost.probability == -1 for _, cost in labels)
        for n, cost in labels:
            if cost.probability > 0:
                action = cost.action if text is CB else n - has_shared
                found.append((action, -cost.cost, cost.probability))
                sizes.append(sorted(value for _, value in lines[n].iter_features()))
        reader.learn(parsed)
        reader.finish_example(parsed)
    log = load_log(write(text), scale="none")
    actions = np.array(log.encoding.actions)[log.actions] if text is CB else log.actions
    np.testing.assert_allclose(found, np.c_[actions, log.rewards, log.propensities], rtol=1e-6)
    ours = log.contexts if text is CB else log.items[log.candidates[np.arange(2), log.actions]]
    assert [sorted(abs(row.data)) for row in ours] == [sorted([*own, 1]) for own in sizes]


def test_a_long_list_of_actions_on_offer_is_read_whole():
    rows = pd.DataFrame({"a": [500, 1], "r": [0, 1], "o": [np.arange(1200), np.arange(2)]})
    log = load_log(rows, action="a", reward="r", propensity=0.5, offered="o")
    assert log.offered.sum(axis=1).tolist() == [1200, 2]


def test_an_agent_gets_a_column_that_the_log_does_not_take_as_a_feature(write):
    path = write("user_id,x,shown,click,p\n7,1,hat,1,0.5\n8,2,cap,0,0.5\n")
    encoding = load_log(path, **ROLES, feature="user_id").encoding
    requests, _ = load_log(path, **ROLES, keep_requests=True).requests(encoding, encoding.dim)
    assert requests.tolist() == [[7, 1], [8, 2]]

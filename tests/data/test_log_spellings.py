"""Logs as people and Vowpal Wabbit write them."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxsketch as js
from jaxsketch.data import DataError, load_log

ROLES = {"action": "a", "reward": "r", "propensity": "0,5"}


def table(**columns):
    count = len(next(iter(columns.values())))
    return pd.DataFrame({"a": (["p", "q"] * count)[:count], "r": 0} | columns)


@pytest.mark.parametrize(
    ("spellings", "name"),
    [
        (["scarf", "SCARF", "scarf."], "scarf"),
        (["b\u00e9ret", "be\u0301ret", "B\u00c9RET"], "b\u00e9ret"),
        (["1", "1.0", "1.00"], "1"),
    ],
)
def test_spellings_of_an_action_are_one_action(spellings, name):
    rows = table(
        a=[*spellings, "zip"], o=[f"ZIP|{spelling}" for spelling in [*spellings[::-1], name]]
    )
    log = load_log(rows, **ROLES, offered="o")
    assert (log.encoding.actions, log.actions.tolist()) == ((name, "zip"), [0, 0, 0, 1])
    assert log.propensities.tolist() == [0.5] * 4
    assert load_log(rows, **ROLES, drop="o", categorical="a").num_actions > 2


def test_an_action_is_the_item_that_it_spells():
    items = pd.DataFrame({"id": ["Hat", "a", "A", "7.0"], "price": [1, 2, 3, 4]})
    log = load_log(table(a=["HAT", "A", "a", "7"]), **ROLES, items=items, scale="none")
    assert log.arms(slice(None))[:, 0].tolist() == [1, 3, 2, 4]


@pytest.mark.parametrize(
    "times",
    [
        ["01/02/2024", "25/01/2024", "02/02/2024"],
        ["02/01/2024 9:00", "01/25/2024 23:00", "02/01/2024 10:00"],
        ["1 Feb 2024", "25 Jan 2024", "2 Feb 2024"],
        ["02.01.2024", "01.01.2024", "03.01.2024"],
        ["1 Jun 2024", "30 May 2024", "2 Jun 2024"],
        ["1/13/2023 1:00 PM", "1/13/2023 11:00 AM", "2/3/2023 1:00 AM"],
        ["2.1", "1.5", "3.2"],
        ["2024/02/01", "2024/01/03", "2024/03/01"],
    ],
)
def test_dates_put_the_rows_in_order(times):
    assert load_log(table(t=times, r=[1, 0, 2]), **ROLES, timestamp="t").rewards.tolist() == [
        0,
        1,
        2,
    ]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"a": ["p", "NA", "q"]}, {"missing": ["NA"]}, "Row 2, column 'a': the action is missing"),
        ({"r": ["5k", "2k"]}, {}, "Row 1, column 'r': the letters in '5k'"),
        ({"t": ["02.01", "01.02"]}, {"timestamp": "t"}, "read in two ways"),
        ({"t": ["02.2023", "12.2022"]}, {"timestamp": "t"}, "read in two ways"),
        ({"t": ["03022023", "27012023"]}, {"timestamp": "t"}, "read in two ways"),
        ({"t": ["02/01/2024", "01/02/2024"]}, {"timestamp": "t"}, "read in two ways"),
        ({"t": ["25/01/2024", "soon"]}, {"timestamp": "t"}, "Row 2, column 't': 'soon'"),
        ({"r": [0, 1]}, {"feature": "r"}, "--feature cannot keep 'r'"),
    ],
)
def test_what_is_ambiguous_is_refused(columns, options, message):
    with pytest.raises(DataError, match=message):
        load_log(table(**columns), **ROLES, **options)


GOODS = [{"hat": 1}, {"cap": 2}, {"fez": 3}]
LABEL = {"_label_cost": 4, "_label_probability": 0.25, "_label_Action": 2, "_labelIndex": 1}
EVENT = LABEL | {"a": [2, 1, 3], "p": [0.25, 0.5, 0.25], "c": {"x": 5, "_multi": GOODS}}
OBJECT = {"Action": 2, "Cost": 4, "Probability": 0.25}


def labelled_inside(label):
    return json.dumps({"x": 5, "_multi": [GOODS[0], GOODS[1] | {"_label": label}, GOODS[2]]})


# Each says that the second action cost 4, at a probability of 1/4. Then: the context's values.
FORMS = {
    "tab": ("--cb 3", "id7\t2:4:0.25 | x:5", [5]),
    "tag": ("--cb 3", "2:4:0.25 tag7 | x:5", [5]),
    "shared with a tag": ("--cb_adf", "shared ev1 | x:5\n| hat\n0:4:0.25 | cap:2\n| fez:3", [5]),
    "shared after a tab": (
        "--cb_adf",
        "id\tshared | x:5\n| hat\nid\t0:4:0.25 | cap:2\n| fez:3",
        [5],
    ),
    "a key twice": (
        "--cb_adf --dsjson",
        json.dumps(EVENT).replace('"x": 5', '"likes": "golf", "likes": "tea"'),
        [1, 1],
    ),
    "text inside": ("--cb_adf --json", labelled_inside("2:4:0.25"), [5]),
    "object inside": ("--cb_adf --json", labelled_inside(OBJECT), [5]),
    "object beside": ("--cb_adf --json", json.dumps({"_label": OBJECT} | EVENT["c"]), [5]),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_its_action_cost_and_probability(form, write):
    flags, text, values = FORMS[form]
    others = "\n1:0:0.5 | y\n3:0:0.5 | y\n" * (flags == "--cb 3")
    log = load_log(write(text + others), scale="none")
    assert (log.num_actions, log.offered) == (3, None)
    assert (log.actions[0], log.rewards[0], log.propensities[0]) == (1, -4, 0.25)
    assert sorted(abs(log.contexts[[0]].data)) == sorted([*values, 1])


@pytest.mark.parametrize("form", FORMS)
def test_vowpal_wabbit_reads_each_form_so(form):
    wabbit, (flags, text, values) = pytest.importorskip("vowpalwabbit"), FORMS[form]
    reader = wabbit.Workspace(f"{flags} --noconstant --quiet")
    parsed = reader.parse(text)
    lines = parsed if isinstance(parsed, list) else [parsed]
    labels = [(n, cost) for n, line in enumerate(lines) for cost in line.get_label().costs]
    found = [(n or c.action, c.cost, c.probability) for n, c in labels if c.probability > 0]
    assert found == [(2, 4, 0.25)]
    assert (len(lines), [value for _, value in lines[0].iter_features()]) == (
        1 + 3 * ("adf" in flags),
        values,
    )


def events(write, *changes):
    return load_log(write("".join(json.dumps(EVENT | change) + "\n" for change in changes)))


def test_vowpal_wabbit_weighs_and_drops_the_same_rows(write):
    wabbit, changes = pytest.importorskip("vowpalwabbit"), [{}, {"pdrop": 0.75}, {"pdrop": 1}]
    path, totals = write("", "one.json"), []
    for change in changes:
        path.write_text(json.dumps(EVENT | change) + "\n")
        reader = wabbit.Workspace(arg_list=["--cb_adf", "--dsjson", "--quiet", "-d", str(path)])
        totals.append(reader.get_weighted_examples())
        reader.finish()
    assert totals == [*events(write, *changes).weights, 0]


@pytest.mark.parametrize("index", [1, 1.0, "1"])
def test_an_index_may_be_written_as_any_whole_number(write, index):
    assert events(write, {"_labelIndex": index}).actions.tolist() == [1]


@pytest.mark.parametrize("index", [0.5, True, "second", None])
def test_any_other_index_is_refused(write, index):
    with pytest.raises(DataError, match=r"Line 1, .* _labelIndex must be from 0 to 2"):
        events(write, {"_labelIndex": index})


def test_an_action_that_had_no_chance_was_not_on_offer(write):
    log = events(write, {"a": [2, 3], "p": [0.25, 0.75]}, {"p": [0.25, 0.75, 0]}, {})
    assert log.offered.astype(int).tolist() == [[0, 1, 1], [1, 1, 0], [1, 1, 1]]
    with pytest.raises(DataError, match=r'Line 1, .* not in "a"'):
        events(write, {"a": [1, 3], "p": [0.25, 0.75]})


@pytest.mark.filterwarnings("error")
def test_rows_count_for_those_that_were_dropped(write):
    """Three quarters of the rows with no click were dropped. The actions pay 0.1, 0.2 and 0.3."""
    rng, changes = np.random.default_rng(0), [{"pdrop": 1, "_label_cost": -99}]
    for action in rng.integers(3, size=9000).tolist():
        click = rng.random() < 0.1 * (action + 1)
        label = {"_labelIndex": action, "_label_probability": 1 / 3, "_label_cost": -int(click)}
        changes += [label | {"pdrop": 0 if click else 0.75}] * int(click or rng.random() < 0.25)
    log = events(write, *changes)
    assert log.weights.tolist() == (4 - 3 * log.rewards).tolist()
    for estimate in (js.offline.importance_weighted, js.offline.doubly_robust):
        low, high = estimate(np.full(len(log), 2), log).interval
        assert 0.25 < low < 0.3 < high < 0.35


def test_a_log_of_apprentice_mode_is_a_fault(write):
    online = {"_original_label_cost": 4, "_ba": [1]}
    assert not events(write, online).fault
    overlap = js.offline.check(events(write, online, online | {"_label_cost": 0}))[0]
    assert overlap.level == "fault"
    assert "apprentice mode: in line 2" in overlap.message


def test_a_request_may_list_the_actions_on_offer():
    encoding = js.data.Encoding.hashing([1, 2, 3])
    every, some, tagged, labelled = encoding.offers(
        ["| wet", "3 2 | wet", "ev1 | wet", "2:0:1 | wet"]
    )
    assert (some.actions, tagged.actions, labelled.actions) == ((2, 3), (1, 2, 3), (1, 2, 3))
    assert (some.arms != every.arms[1:]).nnz == 0
    with pytest.raises(DataError, match="4 is none of the actions"):
        encoding.offers("2 4 | wet")

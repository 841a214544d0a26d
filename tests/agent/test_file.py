import inspect
import json
import os
import pickle
from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from agent_support import DIM, NAMES, arms, named, play, shared

import jaxsketch as js
from jaxsketch.agent._policy_json import _CONSTRUCTORS, build_policy, describe_policy
from jaxsketch.policies.catalogue import NAMED

FIXTURES = Path(__file__).parents[1] / "fixtures" / "agent-1"


def test_a_loaded_agent_goes_on_exactly_as_the_saved_one(tmp_path):
    agent = shared(floor=0.5, seed=3).fork(4)
    play(agent, 0, 7)
    late = agent.choose(arms(1)).to_json()
    agent.save(tmp_path / "agent")
    found = []
    for one in (agent, js.Agent.load(tmp_path / "agent")):
        one.learn(js.agent.Choice.from_json(late), 2.0)
        found.append([play(one, 2, 20)[0], *jax.tree.leaves(one.state)])
    for ours, theirs in zip(*found, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_an_agent_that_has_served_can_be_sent_to_another_process():
    agent = shared(floor=0.5).fork(0)
    play(agent, 0, 3)
    sent = pickle.loads(pickle.dumps(agent))
    np.testing.assert_array_equal(play(sent, 1, 10)[0], play(agent, 1, 10)[0])


def test_a_file_of_format_1_goes_on_as_it_did():
    then = json.loads((FIXTURES / "then.json").read_text())
    agent = js.Agent.load(FIXTURES / "agent.npz")
    agent.learn(js.agent.Choice.from_json(then["late"]), 1.0)
    assert list(agent.actions) == then["actions"]
    for request, action, law in then["answers"]:
        choice = agent.choose(request)
        assert (choice.action, choice.probabilities) == (action, pytest.approx(law, abs=1e-4))


def built_in():
    for make in NAMED.values():
        parameters = inspect.signature(make).parameters
        needs = {"sketch_size": 4} if "sketch_size" in parameters else {}
        yield make(**needs)
        others = {"ridge": 0.3, "discount": 0.99, "prior_mean": [0.1, 0.2], "hidden": 3}
        others |= {"optimizer": "rmsprop", "num_arms": 4, "columns": 8, "gamma": 0.2}
        yield make(**needs, **{name: others[name] for name in others if name in parameters})
    yield js.oful(beta=js.theory.radius(noise=0.3))
    yield js.soful(3, block="size", capacity=5, compensate=True)
    yield js.auto(None)
    yield js.compose(
        js.estimators.logistic(js.sketches.diagonal()), js.thompson(jax.random.laplace)
    )
    kernel = js.with_features(js.sketched_ucb(4), js.features.random_fourier(16, 0.5, seed=3))
    yield js.per_arm(js.delayed(kernel, 2, 3), 4, age_all=True)
    yield js.per_arm(js.uniform())


def test_every_built_in_policy_is_stored_by_its_settings():
    for policy in built_in():
        description = json.loads(json.dumps(describe_policy(policy)))
        assert description is not None, policy
        assert repr(build_policy(description)) == repr(policy)


def test_every_public_sketch_and_estimator_has_a_stored_name():
    public = {f"{m}.{name}" for m in ("sketches", "estimators") for name in getattr(js, m).__all__}
    parts = {name for name in public if name.islower()} - {"estimators.neural"}
    assert parts <= _CONSTRUCTORS.keys()


def test_a_policy_with_a_users_code_is_not_taken_for_a_built_in_one():
    class Optimism(type(js.optimism())):
        pass

    own = (
        js.compose(js.estimators.ridge(js.sketches.exact()), Optimism()),
        js.with_features(js.oful(), np.square),
        type("Composed", (), {})(),  # It only shares its name with a class of ours.
        js.square_cb(optimizer=optax.sgd(0.1)),
        js.neural_ucb(lambda w, x: w @ x, np.zeros(2)),
        js.neural_ucb(lambda w, x: 0.0, js.mlp_ucb().estimator.make_params),
    )
    assert [describe_policy(policy) for policy in own] == [None] * len(own)


def test_load_takes_another_way_to_explore_but_no_other_ridge(tmp_path):
    named().save(tmp_path / "agent.npz")
    assert js.Agent.load(tmp_path / "agent.npz", js.linear_ts()).actions == NAMES
    with pytest.raises(ValueError, match=r"its ridge is 1\.0, not 2\.0"):
        js.Agent.load(tmp_path / "agent.npz", js.oful(2.0))


def part(name, **arguments):
    return {"part": name, "arguments": arguments}


@pytest.mark.parametrize(
    ("arrays", "settings", "message"),
    [
        ({"jaxsketch_agent_version": 5}, {}, "newer jaxsketch"),
        ({"state.reward_sum": np.array([None])}, {}, "not a saved agent"),
        ({"state.reward_sum": np.zeros(4, "f4")}, {}, "does not fit"),
        ({}, {"policy": part("os.getcwd")}, "no part 'os.getcwd'"),
        ({}, {"policy": part("thompson", distribution="key")}, "no distribution"),
        ({}, {"policy": part("estimators.gradient", optimizer="chain")}, "no optimiser"),
        ({}, {"policy": part("sketches.exact", ridge=-1)}, "ridge must be"),
        ({}, {"policy": part("uniform", more=1)}, "damaged"),
        ({}, {"slots": 3}, "damaged"),
        ({}, {"dice": None}, "damaged"),
        ({}, {"dtype": "float64"}, "JAX_ENABLE_X64"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(arrays, settings, message, tmp_path):
    shared().save(path := tmp_path / "agent.npz")
    with np.load(path) as archive:
        stored = dict(archive)
    settings = json.loads(stored["jaxsketch_agent_settings"].item()) | settings
    np.savez(path, **stored | arrays | {"jaxsketch_agent_settings": json.dumps(settings)})
    with pytest.raises(ValueError, match=message):
        js.Agent.load(path)


def test_a_cut_file_and_a_bare_state_are_refused(tmp_path):
    shared().save(cut := tmp_path / "cut.npz")
    cut.write_bytes(cut.read_bytes()[:-40])
    js.save_state(state := tmp_path / "state.npz", shared().state)
    for path in (cut, state):
        with pytest.raises(ValueError, match="not a saved agent"):
            js.Agent.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    shared().save(path := tmp_path / "agent.npz")
    before = path.read_bytes()

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        named().save(path)
    assert (path.read_bytes(), os.listdir(tmp_path)) == (before, ["agent.npz"])


def test_the_records_of_contexts_are_a_log(tmp_path):
    agent, contexts = named(floor=0.5), arms(0, 6)
    slates, rewards = agent.choose(contexts, k=2), np.arange(12.0).reshape(6, 2)
    pd.DataFrame(agent.records(contexts, slates, rewards)).to_csv(tmp_path / "log.csv", index=False)
    roles = {name: name for name in ("action", "reward", "propensity", "offered")}
    log = js.data.load_log(tmp_path / "log.csv", scale="none", **roles)
    assert [log.encoding.actions[code] for code in log.actions] == slates.action.ravel().tolist()
    assert log.offered.sum(axis=1).tolist() == [3, 2] * 6
    np.testing.assert_allclose(log.propensities, slates.probability.ravel())
    np.testing.assert_allclose(log.contexts[:, :DIM], contexts.repeat(2, axis=0), 1e-6)
    np.testing.assert_array_equal(log.rewards, rewards.ravel())


def test_the_records_of_arms_are_a_log_whose_encoding_makes_the_same_arms(tmp_path):
    encoding = js.data.Encoding.hashing(dim=DIM)
    requests = [
        "shared |user age:2 a\nhat| red\ncap| size:3\nbag| big",
        {"user": {"age": 4}, "_multi": {"hat": {"red": 1}, "cap": {"tags": ["x", "y"]}}},
    ]
    agent = js.Agent(js.oful(), encoding=encoding, floor=1)
    choices = [agent.choose(request) for request in requests]
    plain = shared().choose(arms(0), offered=[1, 3])
    events = agent.records(requests, choices, [1, 0]) + shared().records(arms(0), plain, 5)
    (tmp_path / "log.json").write_text("".join(json.dumps(event) + "\n" for event in events))
    log = js.data.load_log(tmp_path / "log.json", dim=DIM, scale="none")
    assert log.rewards.tolist() == [1, 0, 5]
    assert log.propensities.tolist() == [1 / 3, 1 / 2, plain.probability]
    played, _ = encoding.played(requests, [choice.action for choice in choices])
    np.testing.assert_allclose(log.arms(slice(2)).toarray(), played.toarray())
    logged = events[2]["c"]["_multi"][events[2]["_labelIndex"]]
    np.testing.assert_allclose([logged[f"x{i}"] for i in (1, 2, 3)], arms(0)[plain.action], 1e-6)

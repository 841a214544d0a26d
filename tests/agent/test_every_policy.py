"""Every named policy serves and learns in an agent, and its file restores it and hides its rows."""

import inspect

import numpy as np
import pytest
from agent_support import NAMES

import jaxsketch as js
from jaxsketch.policies.catalogue import NAMED

pytestmark = pytest.mark.slow

DIM, ROUNDS = 24, 45
CONTEXT_FREE = ("ucb1", "beta_ts", "exp3")
ONE_FOR_EACH_ESTIMATOR = (
    "auto",
    "soful",
    "sketched_ucb",
    "logistic_ts",
    "square_cb",
    "mlp_ucb",
    "uniform",
    *CONTEXT_FREE,
)


def make_agent(name, actions=None):
    parameters = inspect.signature(NAMED[name]).parameters
    settings = {"sketch_size": 8} if "sketch_size" in parameters else {}
    settings |= {"num_arms": 5} if name in CONTEXT_FREE and not actions else {}
    return js.Agent(NAMED[name](**settings), DIM, actions=actions, draws=8)


def assert_comes_back(agent, requests, path):
    agent.save(path)
    loaded = js.Agent.load(path)
    for request in requests:
        ours, theirs = agent.choose(request, k=2), loaded.choose(request, k=2)
        assert [c.probabilities for c in ours] == [c.probabilities for c in theirs]
        assert ours.action.tolist() == theirs.action.tolist()
        agent.learn(ours[0], 1), loaded.learn(theirs[0], 1)


def assert_hides(rows, path):
    """No stored vector points along a row, or along a row's deviation from the earlier mean."""
    means = np.cumsum(rows, axis=0) / np.arange(1, len(rows) + 1)[:, None]
    secrets = np.r_[rows, rows[1:] - means[:-1]]
    secrets /= np.linalg.norm(secrets, axis=1, keepdims=True)
    with np.load(path) as archive:
        for array in archive.values():
            for axis in np.flatnonzero(np.equal(array.shape, DIM)):
                vectors = np.moveaxis(array, axis, -1).reshape(-1, DIM)
                lengths = np.linalg.norm(vectors, axis=1)
                assert (abs(vectors @ secrets.T).max(axis=1) <= 0.97 * lengths).all()


@pytest.mark.parametrize("name", NAMED)
def test_with_one_model_for_all_arms(name, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "agent.npz"
    rows, rewards = rng.normal(size=(ROUNDS, DIM)), rng.integers(2, size=ROUNDS)
    agent = make_agent(name).fork(0).fit(rows, rewards, np.arange(ROUNDS) % 5, probabilities=0.2)
    assert_comes_back(agent, rng.normal(size=(10, 5, DIM)), path)
    if not name.startswith(("mlp", "dyadic")):  # These keep recent rows, as the manual says.
        assert_hides(rows, path)


@pytest.mark.parametrize("name", ONE_FOR_EACH_ESTIMATOR)
def test_with_a_model_for_each_action(name, tmp_path):
    agent, contexts = make_agent(name, NAMES), np.random.default_rng(0).normal(size=(4, DIM))
    for context in contexts[:3]:
        agent.learn(agent.choose(context), 1)
    assert_comes_back(agent, contexts[3:], tmp_path / "agent.npz")

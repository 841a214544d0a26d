import functools
import json
import threading
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.special import logit

import jaxsketch as js
from jaxsketch.arena import PROBLEMS, VERSION, _real_data

SYNTHETIC = [name for name, problem in PROBLEMS.items() if not problem.real]
FINGERPRINTS = Path(__file__).with_name(f"rounds-{VERSION}.json")

draw = jax.jit(functools.partial(js.rounds, horizon=400))


@functools.cache
def rounds(name, seed=0, data=None, clean=True):
    return jax.device_get(draw(jax.random.key(seed), PROBLEMS[name].environment(data, clean=clean)))


def fingerprint(name):
    found = rounds(name, clean=PROBLEMS[name].untidy is None)
    parts = found.arms, found.rewards, found.expected
    return [float(np.cos(np.arange(part.size)) @ part.ravel()) for part in parts]


def test_the_sets():
    problems = PROBLEMS.values()
    assert len(problems) == 3 * sum(problem.test for problem in problems)
    quick = [problem for problem in problems if problem.quick]
    assert len(quick) >= 12
    assert [problem.name for problem in quick if problem.test or problem.real] == []


@pytest.mark.parametrize("name", SYNTHETIC)
def test_the_rounds_are_those_of_this_version(name):
    stored = json.loads(FINGERPRINTS.read_text())[name]
    np.testing.assert_allclose(fingerprint(name), stored, rtol=2e-3)


@pytest.mark.parametrize("name", SYNTHETIC)
def test_a_problem_is_linear_if_it_says_so(name):
    problem, found = PROBLEMS[name], rounds(name)
    arms, means = found.arms, np.float64(found.expected)
    if set(np.unique(found.rewards)) == {0, 1}:
        means = logit(means)
    if problem.per_arm:
        rows = arms[:, 0]
    else:
        rows, means = arms.reshape(-1, arms.shape[-1])[::3], means.ravel()[::3]
    rows = np.column_stack([rows, np.ones(len(rows))])
    fit = np.linalg.solve(rows.T @ rows + 1e-9 * np.eye(rows.shape[1]), rows.T @ means)
    unexplained = (means - rows @ fit).std() / means.std()
    assert unexplained < 1e-3 if problem.linear else unexplained > 0.05


@pytest.mark.parametrize("name", SYNTHETIC)
def test_rewards_are_centred_on_their_means_and_in_the_stated_units(name):
    problem, found = PROBLEMS[name], rounds(name)
    noise = np.float64(found.rewards) - found.expected
    assert abs(noise.mean()) < 4 * noise.std() / np.sqrt(noise.size)
    assert 1 / 3.5 < noise.std() / problem.spread < 2
    assert 1 / 2 < np.linalg.norm(found.arms, axis=-1).mean() / problem.length < 2


@pytest.mark.parametrize("name", [name for name in SYNTHETIC if PROBLEMS[name].untidy])
def test_the_reference_meets_the_same_means_in_tidy_rows(name):
    tidy, untidy = rounds(name), rounds(name, clean=False)
    np.testing.assert_array_equal(tidy.expected, untidy.expected)
    assert abs(untidy.arms).max() > 1e5 > 1e4 * abs(tidy.arms).max()


def test_fixed_arms_stay_within_a_run_and_differ_between_seeds():
    first, second = rounds("fixed-arms"), rounds("fixed-arms", 1)
    assert (first.arms == first.arms[0]).all()
    assert len(np.unique(first.arms[0], axis=0)) == 16
    assert not np.allclose(first.expected[0], second.expected[0], atol=0.05)


def test_mushrooms_pay_as_published(data_dir):
    found = rounds("mushroom", data=data_dir)
    assert found.arms.shape[1:] == (2, 117)
    assert not found.rewards[:, 1].any()
    eaten, poisonous = found.rewards[:, 0], found.expected[:, 0] == -15
    assert set(eaten[~poisonous]) == set(found.expected[~poisonous, 0]) == {5}
    assert set(eaten[poisonous]) == {5, -35}
    assert (eaten[poisonous] == 5).mean() == pytest.approx(0.5, abs=0.12)
    assert poisonous.mean() == pytest.approx(3916 / 8124, abs=0.08)


def test_other_data_under_the_same_name_are_refused(tmp_path):
    (tmp_path / "mnist5k.csv").write_text("a,b,c\n1,2,x\n3,5,y\n4,1,x\n")
    with pytest.raises(ValueError, match="has 3 rows, and the arena's has 5,000"):
        PROBLEMS["mnist"].environment(tmp_path)


def test_a_download_that_hangs_is_not_waited_for(monkeypatch):
    ended = threading.Event()
    monkeypatch.setattr(_real_data, "DOWNLOAD_SECONDS", 0.05)
    monkeypatch.setattr(js.data, "load", lambda *_, **__: ended.wait(30))
    with pytest.raises(_real_data.AbsentError, match="did not send it"):
        PROBLEMS["mushroom"].environment()
    ended.set()

"""`jaxsketch check` passes what is right, and fails each kind of wrong result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from click.testing import CliRunner

from jaxsketch.checkup import _accuracy, _reference, _report, _sweeps
from jaxsketch.cli import main
from jaxsketch.sweeps import runner


@pytest.fixture
def check(monkeypatch):
    """Runs the command with the checks of these names alone."""
    every = {name: getattr(_report, name) for name in ("_checks", "_sweep_checks")}

    def run(*names):
        for name, checks in every.items():
            chosen = [check for check in checks() if check[1] in names and "Time" not in check[0]]
            monkeypatch.setattr(_report, name, chosen.copy)
        return CliRunner().invoke(main, ["check"])

    return run


@pytest.mark.slow
def test_all_is_right_here():
    done = CliRunner().invoke(main, ["check"])
    assert done.exit_code == 0, done.output
    assert "times the speed of oful" in done.stdout


@pytest.mark.parametrize(("size", "block"), [(None, 1), (4, 1), (4, 3), (4, 7)])
def test_its_reference_is_that_of_the_tests(size, block):
    random = np.random.default_rng(0)
    rows, rewards, arms = random.normal(size=(20, 9)), random.normal(size=20), np.eye(9)
    model = reference.Sketched(9, size, 0.3, block) if size else reference.Ridge(9, 0.3)
    for row, reward in zip(rows, rewards, strict=True):
        model.update(row, reward)
    found = _reference.predict(rows, rewards, arms, 0.3, size, block)
    np.testing.assert_allclose(found, model.predict(arms))


def test_a_device_that_rounds_its_inputs_fails(check, monkeypatch):
    right = check("oful", "ucb1")
    assert (right.exit_code, right.stdout.count("  ok  ")) == (0, 2)
    assert f"jax {jax.__version__}" in right.stdout

    def rounding(policy, state, streams, predictions=_accuracy._predictions):
        coarse = jax.tree.map(lambda x: x.astype(jnp.bfloat16).astype(np.float32), streams)
        return predictions(policy, state, coarse)

    monkeypatch.setattr(_accuracy, "_predictions", rounding)
    wrong = check("oful", "ucb1")
    assert wrong.exit_code == 1
    assert "WRONG: oful; ucb1." in wrong.stdout


def test_a_large_batch_is_right_and_one_wrong_row_would_fail(check, monkeypatch):
    name, widths = "a batch of 33,000 rows", _accuracy._widths
    right = check(name)
    assert (right.exit_code, right.stdout.count("  ok  ")) == (0, 1)
    monkeypatch.setattr(_accuracy, "_widths", lambda *given: widths(*given).at[-1].mul(1.001))
    assert f"WRONG: {name}." in check(name).stdout


def test_a_nan_and_an_error_both_fail_and_the_rest_goes_on(check, monkeypatch):
    def crash(*_):
        raise RuntimeError("cuSolver\ninternal error")

    monkeypatch.setattr(_accuracy, "_draws", crash)
    monkeypatch.setattr(_accuracy, "_first_state", lambda _: None)
    monkeypatch.setattr(_accuracy, "_predictions", lambda *_: np.full((3, 2, 4), np.nan))
    done = check("soful", "sketched_ts, its draws")
    assert done.exit_code == 1
    assert "WRONG: soful; sketched_ts, its draws." in done.stdout
    assert "RuntimeError: cuSolver internal error" in done.stdout


def test_a_batch_that_mixes_up_its_seeds_and_a_resume_that_loses_a_state_fail(check, monkeypatch):
    names = "a batch against single runs", "a resume, bit for bit"
    assert check(*names).exit_code == 0
    setups, load = runner.program.setups, _sweeps.driver.Store.load

    def mixed(env, code, stream, seeds, together):
        return setups(env, code, stream, [seed + (seed == 7) for seed in seeds], together)

    def doubled(store, chunk):
        progress = load(store, chunk)
        return progress and progress._replace(state=[x * x.dtype.type(2) for x in progress.state])

    monkeypatch.setattr(runner.program, "setups", mixed)
    monkeypatch.setattr(_sweeps.driver.Store, "load", doubled)
    done = check(*names)
    assert done.exit_code == 1
    assert "2 of 16 runs differ" in done.stdout
    assert f"WRONG: {'; '.join(names)}." in done.stdout

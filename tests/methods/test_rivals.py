"""Dyadic Block Sketching and PSI-LinUCB, against their descriptions and their promises."""

import jax
import numpy as np
import pytest
import reference
from core.support import random_rows, replay

import jaxsketch as js

DIM, COUNT = 14, 120


def rows_of(spectrum):
    rng = np.random.default_rng(0)
    rows = {
        "flat": lambda: random_rows(rng, COUNT, DIM),
        "power law": lambda: random_rows(rng, COUNT, DIM, decay=1),
        "rank 2": lambda: random_rows(rng, COUNT, DIM, rank=2),
        "one-hot in turn": lambda: np.eye(DIM)[np.arange(COUNT) % DIM],
    }[spectrum]()
    return np.float32(rows / np.linalg.norm(rows, axis=1, keepdims=True))


class Splitting:
    """PSI-LinUCB in float64, with the integrator's three steps written out."""

    def __init__(self, rank, ridge):
        self.rank, self.ridge, self.b = rank, ridge, np.zeros(DIM)
        self.u, self.w, self.kept = np.zeros((DIM, 0)), np.zeros((DIM, 0)), None

    def factor(self):
        return (np.eye(DIM) - self.u @ self.w.T) / np.sqrt(self.ridge)

    def update(self, x, reward):
        z, r = self.factor() @ x, self.rank
        a = (np.sqrt(1 + z @ z) - 1) / (z @ z)
        self.w = np.c_[self.w, z - self.w @ (self.u.T @ z)]
        self.u, self.b = np.c_[self.u, a / (1 + a * z @ z) * z], self.b + reward * x
        if self.u.shape[1] < 2 * r:
            return
        if self.kept is None:
            left, values, right = np.linalg.svd(self.u[:, :r] @ self.w[:, :r].T)
            self.kept = left[:, :r], np.diag(values[:r]), right[:r].T
        (u0, s, w0), change = self.kept, self.u[:, r:] @ self.w[:, r:].T
        u1, s = np.linalg.qr(u0 @ s + change @ w0)
        w1, s = np.linalg.qr(w0 @ (s - u1.T @ change @ w0).T + change.T @ u1)
        self.kept, self.u, self.w = (u1, s.T, w1), u1 @ s.T, w1

    def predict(self, arms):
        whitened = arms @ self.factor().T
        return whitened @ self.factor() @ self.b, np.linalg.norm(whitened, axis=1)


def errors_along(policy, model, rows):
    rewards, arms = rows[:, 0] + 1, np.float32(np.eye(DIM)[:5] + 0.3)
    state, found = jax.device_get(replay(policy, rows, rewards, arms))
    errors = []
    for row, reward, *prediction in zip(np.float64(rows), rewards, *found, strict=True):
        model.update(row, reward)
        errors.append(max(reference.errors(prediction, model.predict(arms))))
    return state, np.array(errors)


def test_psi_follows_its_description_and_is_exact_until_it_first_truncates():
    policy, rows = js.psi_ucb(3, ridge=0.5), rows_of("power law")
    assert errors_along(policy, Splitting(3, 0.5), rows)[1].max() < 1e-3
    errors = errors_along(policy, reference.Ridge(DIM, 0.5), rows)[1]
    assert errors[:5].max() < 1e-5 < 1e-2 < errors[5:].min()
    assert errors_along(policy, reference.Ridge(DIM, 0.5), rows_of("rank 2"))[1].max() < 1e-4


@jax.jit
def played(policy, rows):
    env = js.envs.from_arrays(rows[:, None], rows[:, :1])
    return js.simulate(jax.random.key(0), policy, env, diagnostics="covariance_error")


@pytest.mark.parametrize("budget", [0.5, 3.0])
@pytest.mark.parametrize("spectrum", ["flat", "power law", "one-hot in turn"])
def test_dyadic_keeps_its_error_within_twice_the_budget_where_one_block_would_not(spectrum, budget):
    rows, policy = rows_of(spectrum), js.dyadic_ucb(2, budget=budget)
    trace = played(policy, rows)
    summary = policy.summarise(trace.state)
    assert trace.diagnostics["covariance_error"].max() <= summary["shrinkage"] + 1e-3
    assert summary["shrinkage"] <= 2 * budget
    assert summary["rows"] > 2
    assert played(js.soful(2, block=2), rows).diagnostics["covariance_error"][-1] > 2 * budget


def test_dyadic_neither_grows_nor_errs_on_rows_of_low_rank():
    policy = js.dyadic_ucb(2, budget=0.5)
    state, errors = errors_along(policy, reference.Ridge(DIM), rows_of("rank 2"))
    assert (policy.summarise(state)["rows"], state.sketch.shrinkage) == (2, 0)
    assert errors.max() < 1e-4


@pytest.mark.parametrize("compensate", [False, True])
def test_dyadic_is_frequent_directions_until_its_budget_is_spent(compensate):
    class Buffered(reference.Sketched):
        def reduce(self):
            if len(self.rows) == 4:
                _, values, directions = np.linalg.svd(self.rows, full_matrices=False)
                self.rows = (np.sqrt(self.shrink(values**2))[:, None] * directions)[:2]

    policy = js.dyadic_ucb(2, budget=1e3, compensate=compensate)
    model = Buffered(DIM, 3, compensate=compensate)
    assert errors_along(policy, model, rows_of("power law"))[1].max() < 1e-3

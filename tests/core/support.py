"""What the tests of the core share. Policies are arguments of `jit`, so that shapes share code."""

import inspect

import jax
import jax.extend
import numpy as np
import reference
from scipy import stats

import jaxsketch as js
from jaxsketch._kernels import library
from jaxsketch.policies.catalogue import NAMED


def named(name, **settings):
    """A policy from the catalogue, with its defaults."""
    size = inspect.signature(NAMED[name]).parameters.get("sketch_size")
    if size is not None and size.default is size.empty:
        settings = {"sketch_size": 4} | settings
    if name == "beta_ts":  # The tests' rewards are not all from 0 to 1.
        settings = {"clip": True} | settings
    return NAMED[name](**settings)


@jax.jit
def replay(policy, rows, rewards, probes):
    """Learn the rows by `update` alone: the last state, and the predictions after each row."""

    def step(state, played):
        state = policy.update(state, played[0][None], 0, played[1])
        return state, policy.predict(state, probes)

    return jax.lax.scan(step, policy.init(rows.shape[1], dtype=rows.dtype), (rows, rewards))


@jax.jit
def replay_in_lanes(policy, rows, rewards, probes):
    """The last predictions of one of 16 runs, which a kernel plays with a run in each lane."""
    env = js.envs.from_arrays(rows[:, None], rewards[:, None])
    states = jax.vmap(lambda key: js.simulate(key, policy, env).state)(seeds(16))
    return policy.predict(jax.tree.map(lambda leaf: leaf[-1], states), probes)


def worst_errors(policy, model, rows, rewards, probes, every=1):
    """The largest errors of the means and of a width against `model`, along the way."""
    state, found = jax.device_get(replay(policy, rows, rewards, probes))
    errors = []
    for t, (row, reward) in enumerate(zip(rows, rewards, strict=True)):
        model.update(row, reward)
        if (len(rows) - 1 - t) % every == 0:
            errors.append(reference.errors((found.mean[t], found.width[t]), model.predict(probes)))
    if library.is_in_use() and rows.dtype == np.float32 and policy.settings().get("block", 1) == 1:
        last = replay_in_lanes(policy, rows, rewards, probes)
        errors.append(reference.errors(last, model.predict(probes)))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))
    return np.max(errors, axis=0)


def random_rows(rng, count, dim, *, rank=None, decay=0.0):
    """Gaussian rows, whose i-th singular value falls as i to the power -decay."""
    rank = rank or dim
    directions = np.linalg.qr(rng.normal(size=(dim, rank)))[0].T
    return rng.normal(size=(count, rank)) * np.arange(1, rank + 1) ** -float(decay) @ directions


def correlated_rows(seed, count, rank, dim):
    """Rows whose first `rank` features are alike, and of scale 10² to 10⁴; and their rewards."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(count, 1)) + 0.3 * rng.normal(size=(count, rank))
    rows = np.pad(rows * np.logspace(2, 4, rank), ((0, 0), (0, dim - rank)))
    return np.float32(rows), np.float32(rng.uniform(size=count))


def seeds(count):
    return jax.random.split(jax.random.key(0), count)


def in_turn(function):
    """What `vmap` gives, by a loop. Random rounds compile several times slower in a batch."""
    return lambda *arrays: jax.lax.map(lambda each: function(*each), arrays)


def is_uniform(draws, cells):
    """Whether a χ² test finds the draws even over range(cells)."""
    counts = np.bincount(np.ravel(draws), minlength=cells)
    return len(counts) == cells and stats.chisquare(counts).pvalue > 1e-4


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for body in jax.extend.core.jaxprs_in_params(equation.params):
            yield from equations(body)

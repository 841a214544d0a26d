"""Users' decompositions never reach LAPACK as a batch, two of which can hang a CPU."""

import functools
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import textbook
from core.support import seeds
from jax import lax
from jax.scipy import linalg
from slow import sparing

import jaxsketch as js
from jaxsketch._core._lapack import CAN_DEADLOCK, unbatched
from jaxsketch.agent import _model
from jaxsketch.sweeps import compiling

needs_the_rewrite = pytest.mark.skipif(not CAN_DEADLOCK, reason="this JAX cannot hang")
ENV = js.envs.linear(6, num_arms=3)


def batches(text):
    """For each LAPACK call in a program's text, the number of axes along which it is a batch."""
    return [int(n) for n in re.findall(r'lapack_.*num_batch_dims ?= ?"(\d+)"', text)]


def lowered(function, *arguments):
    return batches(jax.jit(function).lower(*arguments).as_text())


@pytest.mark.slow
def test_the_textbook_sketch_plays_in_a_sweep_and_under_vmap():
    command = [sys.executable, textbook.__file__]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True)
    swept, mapped = map(float, done.stdout.split())
    assert swept == pytest.approx(mapped, rel=0.05)
    assert 0 < swept < 15  # Uniform play's regret is about 34.


def nested(matrix):
    """Decompositions within each kind of program that can hold another."""

    def step(total, _):
        return total + lax.cond(total > 0, jax.jit(jnp.linalg.cond), jnp.linalg.det, matrix), None

    total = lax.scan(step, jax.checkpoint(jnp.linalg.inv)(matrix).sum(), length=2)[0]
    return lax.while_loop(lambda x: x < 0, lambda x: jnp.linalg.eigvalsh(x * matrix)[0] ** 2, total)


class Decomposing:
    """A policy and an environment. `select` has a batch of its own, a matrix for each arm."""

    def init(self, given):
        return nested(jnp.eye(2) * (given if np.isscalar(given) else jax.random.uniform(given)))

    def select(self, key, state, arms):
        return jnp.argmax(jnp.linalg.slogdet(state + arms[:, :, None] * arms[:, None])[1])

    def update(self, state, arms, action, reward):
        return state + nested(arms @ arms.T)

    def draw(self, key, world, t):
        return js.envs.Round(jnp.linalg.qr(world + jax.random.normal(key, (3, 3))).Q, jnp.ones(3))


def spread(state, arms, action):
    return jnp.linalg.svd(arms, compute_uv=False)[0]


def run(policy, env=ENV, **options):
    return jax.vmap(lambda key: js.simulate(key, policy, env, 4, **options))


def by_users(method):
    policy, arms = js.per_arm(textbook.make(2), 3), jnp.eye(3, 6)

    def call(key):
        state = jax.tree.map(lambda x: x + jax.random.randint(key, (), 0, 1), policy.init(6))
        return method(policy, key, state, arms)

    return jax.vmap(call)


USES = {
    "sketch": lambda: run(textbook.make(2)),
    "policy and environment": lambda: run(Decomposing(), Decomposing()),
    "diagnostic": lambda: run(js.uniform(), diagnostics=[spread]),
    "select": lambda: by_users(lambda policy, key, state, arms: policy.select(key, state, arms)),
    "update": lambda: by_users(lambda policy, key, state, arms: policy.update(state, arms, 0, 1.0)),
}


@needs_the_rewrite
def test_no_batch_reaches_lapack_in_an_agent():
    class Scoring(Decomposing):
        def scores(self, key, state, arms):
            return jnp.linalg.svd(state + arms.T @ arms, compute_uv=False)[:1]

    model = js.Agent(Scoring(), 2, actions=range(3), draws=2)._learner.model
    request = np.ones((3, 2), np.float32), np.ones(3, bool), np.zeros(2, np.uint32)
    call = _model._score, 2, model._tree, model._setup.packed, model._leaves(), *request
    assert set(batches(_model._call.lower(*call).as_text())) == {0}


@needs_the_rewrite
@pytest.mark.parametrize("use", USES)
def test_no_batch_reaches_lapack(use):
    assert set(lowered(USES[use](), seeds(2))) == {0}


@needs_the_rewrite
def test_no_batch_reaches_lapack_in_a_sweep(monkeypatch):
    texts = []

    def compile_(lowering, *_):
        texts.append(lowering.as_text())
        raise LookupError

    monkeypatch.setattr(compiling, "cpu_options", dict)
    monkeypatch.setattr(compiling, "known_options", dict)
    monkeypatch.setattr(jax.stages.Lowered, "compile", compile_)
    with pytest.raises(LookupError):
        js.sweep({"own": Decomposing}, ENV, 4, 4, diagnostics=[spread], chunk_size=4)
    assert set(batches(texts[0])) == {0}


@needs_the_rewrite
def test_an_accelerator_keeps_its_batches():
    flat = jax.jit(lambda keys: run(textbook.make(2))(keys).regret)
    text = jax.export.export(flat, platforms=["cuda"])(seeds(5)).mlir_module()
    assert re.search(r"cusolver_getrf.*: \(tensor<5x4x4xf32>", text)


def triangular(a, **options):
    return lax.linalg.triangular_solve(a, a[::-1] ** 2, **options)


SMOOTH = {
    "solve": lambda a: jnp.linalg.solve(a, a[0] ** 2),
    "cholesky": lambda a: linalg.cho_solve(linalg.cho_factor(a @ a.T), a[0]),
    "own rules": lambda a: jnp.linalg.slogdet(a)[1] * jnp.linalg.pinv(a),
    "svd": lambda a: jnp.linalg.svd(a, compute_uv=False),
    "eigh": lambda a: jnp.linalg.eigh(a @ a.T)[1] ** 2,
    "qr": lambda a: jnp.linalg.qr(a).R ** 2,
    "lu": lambda a: linalg.lu_factor(a)[0],
    "triangular": functools.partial(triangular, left_side=True, lower=True),
    "transposed": functools.partial(triangular, transpose_a=True, unit_diagonal=True),
}
OTHERS = {
    "nested": nested,
    "eig": lambda a: jnp.abs(jnp.linalg.eigvals(a)),
    "schur": lambda a: linalg.schur(a)[0],
    "hessenberg": linalg.hessenberg,
    "pivoted qr": lambda a: linalg.qr(a, pivoting=True)[1],
    "raw qr": lambda a: lax.linalg.householder_product(*jnp.linalg.qr(a, mode="raw")),
    "tridiagonal": lambda a: lax.linalg.tridiagonal(a @ a.T)[1],
    "tridiagonal solve": lambda a: lax.linalg.tridiagonal_solve(a[0], a[1] + 9, a[2], a),
}
# So small that LAPACK takes each batch in one piece, which cannot hang.
MATRICES = np.random.default_rng(0).normal(size=(2, 3, 3)) + 3 * np.eye(3)


def check_rewritten(transform, function):
    plain, safe = (
        jax.jit(transform(f)) for f in (function, functools.partial(unbatched, function))
    )
    assert max(lowered(plain, MATRICES)) > 0 == max(lowered(safe, MATRICES))
    np.testing.assert_allclose(safe(MATRICES), plain(MATRICES), rtol=1e-9, atol=1e-12)


@needs_the_rewrite
@pytest.mark.parametrize("name", sparing(OTHERS, *list(OTHERS)[1:]))
def test_each_decomposition_gives_the_same(name, float64):
    check_rewritten(jax.vmap, OTHERS[name])


@needs_the_rewrite
@pytest.mark.parametrize("name", sparing(SMOOTH, "solve", "svd", "eigh", "qr", "lu", "triangular"))
def test_their_derivatives_are_the_same_and_have_no_batch_either(name, float64):
    check_rewritten(lambda function: jax.vmap(jax.jacrev(function)), SMOOTH[name])

"""A user's own rule of shrinking, and the covariance error by which it is judged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import textbook
from core.support import random_rows, worst_errors

import jaxsketch as js

DIM, KEY = 12, jax.random.key(0)
ROWS = np.float32(random_rows(np.random.default_rng(0), 60, DIM, decay=1))


@js.kit.pytree
class Partial(js.sketches.LowRank):
    share: float

    def shrink(self, squares, size):
        return squares - self.share * (jnp.arange(len(squares)) + 1) / size * squares[size - 1]


@js.kit.pytree
class Growing(js.sketches.LowRank):
    def shrink(self, squares, size):
        return squares + squares[size - 1]


class Reference(reference.Sketched):
    def shrink(self, eigenvalues):
        if len(eigenvalues) < self.size:
            return eigenvalues
        self.shrinkage += (cut := eigenvalues[self.size - 1])
        places = np.arange(len(eigenvalues)) + 1
        return np.where(places < self.size, eigenvalues - 0.3 * places / self.size * cut, 0)


def policy_of(sketch):
    return js.linear_policy(sketch, js.optimism())


@pytest.mark.parametrize(("size", "block"), [(4, 1), (4, 3), (20, 1)])
def test_a_rule_gets_the_answers_of_a_dense_reference(size, block):
    policy = policy_of(Partial.create(size, 0.5, block, compensate=True, share=0.3))
    model = Reference(DIM, size, 0.5, block, compensate=True)
    assert worst_errors(policy, model, ROWS, ROWS[:, 0], ROWS[:8]).max() < 1e-4


def test_a_rule_that_lets_a_square_grow_fails_its_run_and_is_told_why():
    sketch = Growing.create(4)
    assert js.simulate(
        KEY, policy_of(sketch), js.envs.from_arrays(ROWS[:, None], ROWS[:, :1])
    ).failed
    with pytest.raises(AssertionError, match=r"(?s)fails 'shrink'.*Remedy: .*floor"):
        js.testing.check_sketch(sketch)


@pytest.mark.slow
def test_a_rule_passes_every_check_with_derivatives_in_its_own_field():
    lacking = js.testing.check_sketch(Partial.create(3, share=0.3))
    assert list(lacking) == ["batch_derivatives"]


@pytest.mark.slow
def test_a_textbook_sketch_passes_and_is_told_that_it_has_no_derivative():
    with pytest.warns(UserWarning, match="passes, but it has no derivative.*LowRank"):
        lacking = js.testing.check_sketch(textbook.Textbook(1.0, 3))
    assert "derivatives" in lacking


def test_a_sketch_that_compensates_without_saying_so_is_told_of_floor():
    class Silent(js.sketches.Sketch):
        ridge, init = 1.0, lambda self, dim, **_: jnp.zeros(())

        def append(self, state, vectors, index):
            return state + jnp.sum(vectors[index] ** 2)

        def whiten(self, state, vectors):
            return vectors / jnp.sqrt(1 + state)

        def shrinkage(self, state):
            return state

    with pytest.raises(AssertionError, match=r"`floor\(state\)` must return the sum"):
        js.testing.check_sketch(Silent(), only="learning")


def test_a_sketch_that_counts_its_shrinkage_adds_it_up_in_join():
    class Forgetful(js.sketches.Sketch):
        """It keeps no row, and counts all of them as shrinkage."""

        ridge, init = 1.0, lambda self, dim, **_: jnp.zeros(dim)

        def append(self, state, vectors, index):
            return state + vectors[index] ** 2

        def whiten(self, state, vectors):
            return vectors

        def shrinkage(self, state):
            return state.sum()

        def dim(self, state):
            return len(state)

    class Joining(Forgetful):
        def join(self, a, b, weights, others):
            fit = super().join(a, b, weights, others)
            return fit._replace(state=fit.state + b)

    with pytest.raises(AssertionError, match="let `join` add"):
        js.testing.check_sketch(Forgetful(), only="merge")
    js.testing.check_sketch(Joining(), only="merge")


def test_the_covariance_error_is_that_of_a_dense_reference(tmp_path):
    env = js.envs.from_arrays(ROWS[:, None], ROWS[:, :1])
    model, expected = reference.Sketched(DIM, 4), []
    for t, row in enumerate(np.float64(ROWS), 1):
        model.update(row)
        expected.append(np.linalg.norm(ROWS[:t].T @ ROWS[:t] - model.rows.T @ model.rows, 2))
    trace = js.simulate(KEY, js.soful(4), env, diagnostics="covariance_error")
    assert list(trace.diagnostics) == ["covariance_error"]
    np.testing.assert_allclose(trace.diagnostics["covariance_error"], expected, 1e-3, 1e-4)
    with pytest.raises(ValueError, match="needs all the rows"):
        js.simulate(KEY, js.soful(4), env, state=trace.state, diagnostics="covariance_error")

    policies = ["soful", "uniform"]
    swept = js.sweep(
        policies, env, 4, sketch_size=4, diagnostics=["covariance_error"], points=7, out=tmp_path
    )
    kept = np.array(expected)[swept["round"] - 1]
    np.testing.assert_allclose(swept.covariance_error[0], [kept] * 4, 1e-3)
    assert swept.covariance_error[1].isnull().all()
    assert (tmp_path / "chunks" / "timing").is_dir()  # So that the times leave the diagnostic out.

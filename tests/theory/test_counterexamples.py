"""The smallest cases on which the printed paper fails, and the corrected statement holds."""

import jax
import numpy as np
import pytest
from core.support import in_turn, replay, seeds

import jaxsketch as js
from jaxsketch import theory

E = np.eye(3, dtype=np.float32)


def after(policy, rows):
    return replay(policy, rows, np.zeros(len(rows), np.float32), rows)[0]


def test_thompson_sampling_explores_off_the_sketchs_rows():
    policy = js.sketched_ts(2)
    state = after(policy, np.stack([2 * E[0], E[1]]))
    scores = jax.jit(jax.vmap(lambda key: policy.scores(key, state, E)))(seeds(20_000))
    # A root built from the sketch's rows alone would give (1/2, 1, 0).
    np.testing.assert_allclose(np.std(scores, axis=0), [0.5, 1, 1], rtol=0.03)


def test_rank_m_is_not_exact_and_breaks_the_printed_spectral_error():
    policy, eigenvalues = js.sketched_ts(2), [1, 1, 0]
    state = after(policy, E[:2])
    printed = min(sum(eigenvalues[-k - 1 :]) / (2 - k) for k in range(2))
    assert state.sketch.shrinkage == pytest.approx(1)
    assert printed < state.sketch.shrinkage
    assert theory.spectral_error(eigenvalues, 2, 1.0) == 1
    # The exact widths are (0.71, 0.71, 1).
    np.testing.assert_allclose(policy.predict(state, E).width, 1, rtol=1e-5)


def test_a_block_must_count_in_the_rank():
    rows = np.eye(7, dtype=np.float32)
    shrinkage = after(js.soful(2, block=8), rows).sketch.shrinkage
    settings = {"sketch_size": 2, "dim": 7, "horizon": 7, "ridge": 1.0}
    log_det = np.linalg.slogdet(np.eye(7) + rows.T @ rows)[1]
    assert theory.log_det_bound(shrinkage, **settings) < log_det
    assert theory.log_det_bound(shrinkage, block=8, **settings) > log_det


def test_the_constants_of_the_regret_bounds_cannot_be_lowered():
    """With the arms ±L and no noise, a first wrong guess meets both bounds."""
    length, wanted = 10.0, ["covered", "radius", "leverage"]
    env = js.envs.fixed([[length], [-length]], [0.999], noise=0.0)
    policy = js.oful(beta=theory.radius(noise=0.0, arm_norm=length))
    trace = jax.vmap(lambda key: js.simulate(key, policy, env, 1, diagnostics=wanted))(seeds(20))
    covered, beta, leverage = (trace.diagnostics[name].max() for name in wanted)
    regret = trace.regret.max()
    assert covered

    plain = theory.regret_bound(beta, leverage, horizon=1, ridge=1.0, arm_norm=length)
    with_gap = theory.gap_regret_bound(beta, leverage, gap=regret, ridge=1.0, arm_norm=length)
    assert regret <= plain < 1.01 * regret
    assert regret <= with_gap < 1.01 * regret  # So the printed factor of 2, for 4, is too small.
    # The printed M is max(1, 1/√λ), as if L were 1.
    assert theory.regret_bound(beta, leverage, horizon=1, ridge=1.0, arm_norm=1.0) < regret


def test_the_gap_is_to_the_second_best_arm_and_not_to_the_worst():
    env = js.envs.fixed(E, [0.6, 0.5, -0.6])
    regret = np.asarray(js.simulate(jax.random.key(0), js.oful(), env, 200).regret, float)
    # The step of the proof that brings in the gap.
    assert np.sum(regret**2) / 1.2 < regret.sum() <= np.sum(regret**2) / 0.1


def losses(sizes, compensate):
    """The mean regret after 1000, 2000 and 4000 rounds, on two arms that a size of 2 forgets."""
    env = js.envs.fixed(E[:2], [0.8, 0.4, 0.0])

    def runs(size):
        beta = theory.radius(**env.bounds)
        policy = js.soful(size, beta=beta, capacity=3, compensate=compensate)
        return in_turn(lambda key: js.simulate(key, policy, env, 4000).regret)(seeds(20))

    regret = jax.jit(in_turn(runs))(np.array(sizes))
    return np.cumsum(np.mean(regret, axis=1), axis=1)[:, [999, 1999, 3999]]


def test_a_sketchs_regret_can_be_linear_and_compensation_does_not_cure_it():
    (forgets, keeps), (compensated,) = losses([2, 3], False), losses([2], True)
    np.testing.assert_allclose(forgets, [200, 400, 800], rtol=0.03)
    assert keeps[2] < min(15, 1.3 * keeps[0])
    assert compensated[2] < 0.7 * forgets[2]
    assert compensated[2] > 1.9 * compensated[1] > 1.9**2 * compensated[0]

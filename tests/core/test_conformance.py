"""Our own parts pass through the public checks.

Compiling is the cost. So every part is traced, one of each family meets the checks that tell most
about it, and `make test-all` runs every check on every part.
"""

import os
import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core.support import named
from scipy import sparse

import jaxsketch as js
from jaxsketch import estimators, sketches
from jaxsketch._kernels import library
from jaxsketch.policies.catalogue import NAMED

pytestmark = pytest.mark.filterwarnings("error:.* passes, but")  # Ours may lack no derivative.

RNG = np.random.default_rng(0)
TABLE, LABELS = RNG.normal(size=(12, 3)), np.arange(12) % 3
ARMS, MASK = RNG.normal(size=(5, 3, 2)), np.arange(15).reshape(5, 3) % 4 > 0


def log(contexts=TABLE):
    return js.envs.replay(contexts, LABELS, LABELS == 1, np.full(12, 1 / 3))


POLICIES = {name: lambda name=name: named(name) for name in NAMED} | {
    "psi_ucb": lambda: js.psi_ucb(3),
    "dyadic_ucb": lambda: js.dyadic_ucb(3, budget=0.5),
    "mlp_ucb": lambda: js.mlp_ucb(3, hidden=3),
    "mlp_ts": lambda: js.mlp_ts(3, hidden=3),
    "blocked": lambda: js.soful(3, block=2),
    "theory": lambda: js.sketched_ts(3, beta=js.theory.radius()),
    "prior_mean": lambda: js.oful(prior_mean=np.linspace(-1, 1, 5)),
    "discounted": lambda: js.cbscfd(3, discount=0.9),
    "discounted exact": lambda: js.oful(discount=0.9),
    "discounted recursive": lambda: js.sketched_ucb(3, discount=0.9),
    "small auto": lambda: js.auto(3),
    "sparse auto": lambda: js.auto_ts(2, columns=4, discount=0.95),
    "self_tuning exact": lambda: js.compose(estimators.self_tuning(sketches.exact()), js.epsilon()),
    "delayed per_arm auto": lambda: js.delayed(js.per_arm(js.auto(2)), delay=2),
    "per_arm": lambda: js.per_arm(js.soful(3, block=2), num_arms=3),
    "per_arm age_all": lambda: js.per_arm(js.diagonal_ucb(discount=0.9), age_all=True),
    "with_features": lambda: js.with_features(js.sketched_ucb(3), js.features.random_fourier(8)),
    "delayed": lambda: js.delayed(js.diagonal_ucb(), delay=2, batch=3),
    "delayed per_arm": lambda: js.delayed(js.per_arm(js.linear_ts()), delay=2),
}
SKETCHES = {
    "exact": lambda: (sketches.exact(), None),
    "exact deferred": lambda: (sketches.exact(), 33),
    "exact can_forget": lambda: (sketches.exact(can_forget=True), None),
    "block 1": lambda: (sketches.frequent_directions(3), None),
    "blocked": lambda: (sketches.frequent_directions(3, 0.5, block=2, compensate=True), None),
    "blocked, spanning": lambda: (sketches.frequent_directions(4, block=3), 6),
    "padded": lambda: (sketches.frequent_directions(3, capacity=5), None),
    "partly_compensated": lambda: (sketches.partly_compensated(3), None),
    "adaptive": lambda: (sketches.adaptive(capacity=4, block=2), 8),
    "truncated_svd": lambda: (sketches.truncated_svd(3), None),
    "diagonal_low_rank": lambda: (sketches.diagonal_low_rank(3), None),
    "dyadic": lambda: (sketches.dyadic(3, budget=2.0), 9),
    "projector_splitting": lambda: (sketches.projector_splitting(4), None),
    "diagonal": lambda: (sketches.diagonal(), None),
    "random_projection": lambda: (sketches.random_projection(3), None),
    "random_projection can_forget": lambda: (sketches.random_projection(3, can_forget=True), None),
}
ENVIRONMENTS = {
    "linear": lambda: js.envs.linear(3, 3),
    "linear, changing": lambda: js.envs.linear(3, 3, fixed_arms=True, drift=0.1, switch_every=3),
    "linear, by FFT": lambda: js.envs.linear(260, 2, noise_type="bounded"),
    "fixed": lambda: js.envs.fixed(TABLE, TABLE[0]),
    "from_arrays": lambda: js.envs.from_arrays(
        np.where(MASK[..., None], ARMS, np.nan), ARMS[..., 0], mask=MASK
    ),
    "classification": lambda: js.envs.classification(TABLE, LABELS),
    "sparse": lambda: js.envs.classification(sparse.csr_array(TABLE * (TABLE > 0)), LABELS),
    "multiclass": lambda: js.envs.multiclass(TABLE, LABELS),
    "regression": lambda: js.envs.regression(TABLE, TABLE[:, 0], 3, noise=0.1),
    "embeddings": lambda: js.envs.embeddings(sparse.csr_array(TABLE), 3),
    "ratings": lambda: js.envs.ratings(
        LABELS, range(12), TABLE[:, 0], (range(12), TABLE), num_arms=2
    ),
    "reacting": lambda: js.envs.fatigue(js.envs.no_repeats(js.envs.fixed(TABLE, TABLE[0]))),
    "replay": log,
    "replay of arms": lambda: log(RNG.normal(size=(12, 3, 2))),
}
WITH_KERNELS = [
    "oful",
    "linear_ts",
    "soful",
    "sketched_ts",
    "blocked",
    "sketched_ucb",
    "auto",
    "auto_ts",
]
TRACED = ("shapes", "rank_promotion")
LOOP = ("masks", "ties", "bad_arms", "no_action", "long_runs", "donation")


def check_sketch(name, **options):
    sketch, dim = SKETCHES[name]()
    js.testing.check_sketch(sketch, dim=dim, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", POLICIES)
def test_a_policy_passes_every_check(name):
    js.testing.check_policy(POLICIES[name]())


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_KERNELS)
def test_a_policy_that_has_a_kernel_passes_them_in_the_jax_form_too(name):
    with library.using("jax"):
        js.testing.check_policy(POLICIES[name]())


@pytest.mark.slow
@pytest.mark.parametrize("name", SKETCHES)
def test_a_sketch_passes_every_check(name):
    check_sketch(name)


@pytest.mark.slow
@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_an_environment_passes_every_check(name):
    js.testing.check_environment(ENVIRONMENTS[name]())


# Each of these is traced all the same, with a setting more or inside a wrapper.
WITHIN_OTHERS = (
    *("oful", "linear_ts", "sketched_ts", "sketched_ucb", "cbscfd", "diagonal_ucb"),
    "blocked",
)


@pytest.mark.parametrize("name", [name for name in POLICIES if name not in WITHIN_OTHERS])
def test_every_policy_traces(name):
    js.testing.check_policy(POLICIES[name](), only=TRACED)


@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_every_environment_traces(name):
    js.testing.check_environment(ENVIRONMENTS[name](), only=[*TRACED, "sharding"])


FAMILIES = {
    "square_cb": [*LOOP, "probabilities", "merge", "sparse"],
    "uniform": [*LOOP, "bad_rewards", "merge"],
    "small auto": LOOP,
    "delayed": [*LOOP, "compiles_once", "bad_rewards", "update_batch", "merge", "sharding"],
}


@pytest.mark.parametrize("name", FAMILIES)
def test_one_policy_of_each_family(name):
    js.testing.check_policy(POLICIES[name](), only=FAMILIES[name])


KINDS = {
    "blocked, spanning": ["agreement", "learning", "another_ridge", "weights"],
    "random_projection": ["agreement", "another_ridge", "sparse"],
}


@pytest.mark.parametrize("name", KINDS)
def test_one_sketch_of_each_kind(name):
    check_sketch(name, only=KINDS[name])


def test_a_second_derivative_through_a_sketch_is_refused_by_name():
    policy = js.soful(2)

    def width(rows):
        def step(state, row):
            return policy.update(state, row[None], 0, 1.0), None

        return policy.predict(jax.lax.scan(step, policy.init(3), rows)[0], rows).width.sum()

    for outer in (jax.jacfwd, jax.jacrev):
        for inner in (jax.jacfwd, jax.grad):
            with pytest.raises(TypeError, match="cannot be differentiated"):
                jax.eval_shape(outer(inner(width)), jnp.ones((4, 3)))


def test_a_replay_runs_under_debug_nans_and_with_no_rank_promotion():
    def estimate():
        return js.offline.replay(jax.random.key(0), js.per_arm(js.diagonal_ucb()), log(), runs=2)

    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"):
        assert 0 <= estimate().value <= 1


@pytest.mark.slow
def test_runs_are_shared_between_two_devices():
    program = """
        import sys
        import jax
        import jaxsketch as js

        js.soful(2).init(3)
        assert "chex" not in sys.modules and jax.local_device_count() == 2
        js.testing.check_policy(js.soful(2, block=2), only="sharding")
    """
    subprocess.run(
        [sys.executable, "-c", textwrap.dedent(program)],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"},
        check=True,
        timeout=600,
    )

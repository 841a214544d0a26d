"""What can be known of a run on a GPU or a TPU without one."""

import inspect
import re

import jax
import jax.extend
import numpy as np
import pytest
from core.support import named, seeds
from slow import sparing

import jaxsketch as js
from jaxsketch._kernels import library
from jaxsketch.policies.catalogue import NAMED
from jaxsketch.sketches._secular import rank_one_eigh

DECOMPOSITIONS = {"cholesky", "eig", "eigh", "geqrf", "lu", "qr", "svd"}
BLOCKED = [name for name, make in NAMED.items() if "block" in inspect.signature(make).parameters]
TABLE = js.envs.classification(np.random.default_rng(0).normal(size=(30, 40)), np.arange(30) % 3)


def traced(function, *arguments):
    """The JAX form, which is the one that an accelerator runs."""
    with library.using("jax"):
        return jax.make_jaxpr(function)(*arguments).jaxpr


def batched(policy):
    return jax.jit(jax.vmap(lambda key, env: js.simulate(key, policy, env, 10), (0, None)))


def check_export(policy, env):
    run = batched(policy)
    flat = jax.jit(lambda keys: jax.tree.leaves(run(keys, env)))
    # CUDA's SVD takes large matrices one at a time, and a TPU has no float64.
    for platform, banned in {"cuda": "gesvd", "tpu": "[<x]f64>"}.items():
        program = jax.export.export(flat, platforms=[platform])(seeds(3)).mlir_module()
        assert not re.search(r"custom_call @\w*(callback|lapack)", program)
        assert not re.search(banned, program)
        assert "f32>" in program
        # An accelerator rounds the inputs of a product, unless it is told not to.
        for product in re.findall(r"stablehlo\.dot_general.*", program):
            assert "precision = [HIGHEST, HIGHEST]" in product


@pytest.mark.parametrize("name", NAMED)
@pytest.mark.slow
def test_every_policy_lowers_for_accelerators_with_no_host_callback(name):
    check_export(named(name), TABLE)


def test_a_blocked_sketch_and_synthetic_rounds_lower_too():
    check_export(js.sketched_ts(4, block=4), js.envs.linear(40, rank=8))


def waits(jaxpr):
    """The loops with no static trip count that an accelerator runs, for which its host waits."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":
            yield equation
        bodies = list(jax.extend.core.jaxprs_in_params(equation.params))
        platforms = equation.params.get("branches_platforms") or [None] * len(bodies)
        for body, names in zip(bodies, platforms, strict=True):
            if names != ("cpu",):
                yield from waits(body)


@pytest.mark.parametrize(
    "policy", [js.soful(4), js.soful(20, block=20), js.auto(20)], ids=["paper", "blocked", "auto"]
)
def test_every_loop_on_an_accelerator_has_a_static_trip_count(policy):
    assert not list(waits(traced(batched(policy), seeds(3), TABLE)))
    assert list(waits(jax.make_jaxpr(lambda x: jax.lax.while_loop(jax.numpy.any, abs, x))(1).jaxpr))


def for_cuda(policy):
    flat = jax.jit(lambda keys: jax.tree.leaves(batched(policy)(keys, TABLE)))
    return jax.export.export(flat, platforms=["cuda"])(seeds(3)).mlir_module()


def test_under_cuda_auto_needs_no_eigendecomposition_and_shrinks_a_batch_at_once():
    program = for_cuda(js.auto(20))
    assert "syevd" not in program
    assert re.search(r"geqrf.*: \(tensor<3x35x20xf32>", program)


def test_under_cuda_one_call_decomposes_a_whole_batch():
    program = for_cuda(js.soful(20, block=20))
    calls = re.findall(r"custom_call @cusolver_syevd.*: \(tensor<(\w+)>", program)
    assert calls
    assert all(re.fullmatch(r"3x(\d+)x\1xf64", shape) for shape in calls)


def branches(jaxpr):
    """The branches that an accelerator meets, for which its host waits."""
    for equation in jaxpr.eqns:
        platforms = equation.params.get("branches_platforms")
        if equation.primitive.name == "cond" and not platforms:
            yield equation
        for place, body in enumerate(jax.extend.core.jaxprs_in_params(equation.params)):
            if not platforms or platforms[place] != ("cpu",):
                yield from branches(body)


# The one branch of `auto` finds new units at once when a row calls for them.
@pytest.mark.parametrize(
    ("policy", "count"), [(js.soful(8, block=8), 0), (js.auto(8), 1)], ids=["blocked", "auto"]
)
def test_an_accelerator_meets_no_needless_branch_in_a_run_of_whole_blocks(policy, count):
    run = jax.vmap(lambda key: js.simulate(key, policy, js.envs.linear(256), 24))
    assert len(list(branches(traced(run, seeds(3))))) == count
    assert list(branches(jax.make_jaxpr(lambda x: jax.lax.cond(x, int, int))(True).jaxpr))


def test_a_batch_of_users_is_shrunk_by_one_call_under_cuda():
    policy = js.soful(20, block=20)
    states = jax.eval_shape(jax.vmap(lambda: policy.init(50), axis_size=3))
    update = jax.vmap(lambda state: jax.tree.leaves(policy.update(state, np.eye(2, 50), 0, 1.0)))
    leaves, structure = jax.tree.flatten(states)
    flat = jax.jit(lambda *leaves: update(structure.unflatten(leaves)))
    program = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    assert re.search(r"cusolver_syevd.*: \(tensor<3x40x40xf64>", program)
    assert "stablehlo.while" not in program


def test_the_secular_solver_finds_the_same_roots_in_its_static_loop(monkeypatch):
    rng = np.random.default_rng(0)
    poles = np.float32(-np.sort(-(10 ** rng.uniform(-8, 0, (200, 11))).round(6)))
    vectors = np.float32(rng.normal(size=(200, 11)) * (rng.random((200, 11)) < 0.7))

    def solve():
        return jax.jit(lambda *both: rank_one_eigh.fun(*both))(poles.T, vectors.T)[0]

    on_cpu = solve()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *given, cpu, default: default(*given))
    np.testing.assert_allclose(solve(), on_cpu, rtol=1e-5)


def test_a_gpu_cannot_skip_the_rounding_of_coordinates_that_float64_reads():
    policy, arms = js.soful(4, block=9), np.ones((3, 12), np.float32)
    means = jax.jit(lambda: policy.predict(policy.init(12), arms).mean)
    program = jax.export.export(means, platforms=["cuda"])().mlir_module()
    assert re.search(r"optimization_barrier %\w+ : tensor<4x12xf32>", program)


class Marked:
    """A policy whose `select` leaves a cube root in the program, to show where a round is."""

    def __init__(self, policy, hide=()):
        self.policy, self.hide = policy, hide

    def __getattr__(self, name):
        if name in self.hide:
            raise AttributeError(name)
        return getattr(self.policy, name)

    def select(self, key, state, arms):
        return self.policy.select(key, state, jax.lax.cbrt(arms))


def operations(jaxpr, loops=()):
    """Each operation's name, with the loops around it."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        yield name, loops
        inner = (*loops, id(equation)) if name in ("scan", "while") else loops
        for body in jax.extend.core.jaxprs_in_params(equation.params):
            yield from operations(body, inner)


def decompositions(policy):
    """How many there are within the loop over rounds, and how many outside it."""
    found = list(operations(traced(batched(policy), seeds(3), TABLE)))
    bodies = {loops[-1] for name, loops in found if name == "cbrt"}
    assert bodies
    inside = [not bodies.isdisjoint(loops) for name, loops in found if name in DECOMPOSITIONS]
    return inside.count(True), inside.count(False)


@pytest.mark.parametrize("name", sparing(BLOCKED, "sketched_ts", "adaptive_ts", "logistic_ts"))
def test_a_blocked_sketch_decomposes_only_between_blocks(name):
    inside, outside = decompositions(Marked(named(name, block=4)))
    assert inside == 0 < outside


def test_without_the_shared_clock_it_would_decompose_every_round():
    assert decompositions(Marked(js.soful(4, block=4), hide=["period"]))[0] > 0


def test_the_papers_sketch_never_decomposes():
    assert decompositions(Marked(js.soful(4))) == (0, 0)

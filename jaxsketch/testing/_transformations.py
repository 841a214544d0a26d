"""A policy under JAX's other transformations and modes."""

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._core._linalg import default_dtype
from jaxsketch.envs import Environment
from jaxsketch.policies.base import Policy
from jaxsketch.simulation import simulate
from jaxsketch.testing import _expect as expect
from jaxsketch.testing._runner import Missing, Refused, needs
from jaxsketch.testing._subject import ROUNDS, Subject, keys, quick_jit, random_rows

_REFUSAL = "cannot be differentiated"
_NO_DERIVATIVE = (
    "it has no derivative, which only `grad` and `jvp` need: {}. A subclass of sketches.LowRank "
    "has one, and kit.no_derivative refuses one by name"
)


def donation(subject: Subject) -> None:
    """`jit(update, donate_argnums=0)` takes a fresh state: no buffer is held twice, or shared."""
    round_ = subject.arms, np.int32(0), subject.arms.dtype.type(1), subject.key
    for _ in range(2):
        state = subject.donating_update(subject.init(subject.key), *round_)
        subject.donating_update(state, *round_)


def rank_promotion(subject: Subject) -> None:
    """It runs with `jax_numpy_rank_promotion="raise"`."""
    env, policy = subject.env(), subject.policy

    def everything(key: Array, arms: Array) -> None:
        state = simulate(key, policy, env).state
        subject.call_update(state, arms, subject.call_select(key, state, arms, None), arms[0, 0])
        if subject.offers("predict"):
            policy.predict(state, arms)
        if subject.offers("probabilities"):
            policy.probabilities(key, state, arms)
        if subject.offers("update_batch"):
            subject.call_update_batch(state, arms, arms[:, 0], jnp.arange(len(arms)))
        if subject.offers("merge"):
            subject.call_merge(state, state)

    with jax.numpy_rank_promotion("raise"):
        jax.eval_shape(everything, subject.key, subject.arms)


def debug_nans(subject: Subject) -> None:
    """On clean input, it runs with `jax_debug_nans`."""
    with jax.debug_nans(True):
        subject.play(subject.init(subject.key), jit=False, clean=True)


def sharding(subject: Subject) -> None:
    """`simulate` takes keys that are sharded on a mesh, and runs under `shard_map`."""
    expect_shards(subject.policy, subject.env(), ROUNDS)


def expect_shards(policy: Policy, env: Environment, horizon: int) -> None:
    count = jax.local_device_count()
    mesh = jax.make_mesh((count,), ("runs",), devices=jax.local_devices())
    seeds, spec = keys(2 * count), jax.P("runs")
    sharded = jax.device_put(seeds, jax.NamedSharding(mesh, spec))
    runs = jax.vmap(lambda key: simulate(key, policy, env, horizon).reward)
    ways = {
        "vmap": runs,
        "shard_map": jax.shard_map(runs, mesh=mesh, in_specs=spec, out_specs=spec),
    }
    for name, way in ways.items():
        if count == 1:  # Nothing is divided, so only the types can be wrong.
            jax.eval_shape(way, sharded)
        else:
            expect.close(jax.jit(way)(sharded), runs(seeds), f"Under {name}, the rewards differ.")


def derivatives(subject: Subject) -> None:
    """`grad` and `jvp` of `predict`, with respect to the rows, equal the finite difference."""

    def learn(state: Any, rows: Array, rewards: Array, actions: Array) -> Any:
        def step(state: Any, played: tuple[Array, Array, Array]) -> tuple[Any, None]:
            arms = jnp.tile(played[0], (subject.num_arms, 1))
            return subject.call_update(state, arms, played[2], played[1], subject.key), None

        return lax.scan(step, state, (rows, rewards, actions))[0]

    _expect_by_rows(subject, learn)


def batch_derivatives(subject: Subject) -> None:
    """A derivative through `update_batch` is right, or is refused by name."""
    subject.needs("update_batch")
    _expect_by_rows(subject, subject.call_update_batch)


def _expect_by_rows(subject: Subject, learn: Callable[..., Any]) -> None:
    subject.needs("predict")
    dim, count, probes = subject.dim, subject.dim + 5, subject.arms
    rewards, actions = subject.pay(random_rows(count, dim)), np.arange(count, dtype=np.int32)
    cases = {
        "random rows": random_rows(count, dim),
        "one repeated row": np.tile(random_rows(1, dim), (count, 1)),
        "two one-hot rows in turn": np.eye(2, dim)[actions % 2],
        "all one-hot rows in turn": np.eye(dim)[actions % dim],
        "rows of rank 2": random_rows(count, dim, rank=2),
        "zero rows": np.zeros((count, dim)),
    }

    def summary(rows: Array) -> Array:
        paid = rewards.astype(rows.dtype)
        state = learn(subject.init(subject.key), rows, paid, actions % subject.num_arms)
        return _summary(subject.policy, state, jnp.asarray(probes, rows.dtype))

    with _differentiating(subject):
        _expect_derivatives(summary, cases)


def settings_derivatives(subject: Subject) -> None:
    """A run's widths have the right derivatives with respect to the ridge and other settings."""
    subject.needs("predict")
    leaves, structure = jax.tree.flatten(subject.policy)
    # JAX remembers a NumPy array as float32 once it has met it outside `enable_x64`.
    leaves = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
    places = [i for i, leaf in enumerate(leaves) if _is_setting(leaf)]
    needs(places, "it is no pytree with a float among its leaves")
    settings = np.array([leaves[place] for place in places], np.float64)

    def width(state: Any, arms: Array, action: Array, policy: Any) -> Array:
        return jnp.nan_to_num(policy.predict(state, arms)[1][action], posinf=0)

    def summary(factors: Array) -> Array:
        changed = dict(zip(places, factors * settings.astype(factors.dtype), strict=True))
        policy = jax.tree.unflatten(structure, [changed.get(i, x) for i, x in enumerate(leaves)])
        trace = simulate(subject.key, policy, env, diagnostics=width)
        probes = jnp.asarray(subject.arms, factors.dtype)
        return trace.diagnostics["width"].sum() + _summary(policy, trace.state, probes)

    with _differentiating(subject):
        env = subject.env(np.nan if subject.is_full else 0)
        # A little below the settings, since some end at 1.
        _expect_derivatives(summary, {"its settings": np.full(len(places), 0.999)})


def _is_setting(leaf: Any) -> bool:
    is_number = isinstance(leaf, float | np.floating | Array) and not np.ndim(leaf)
    return is_number and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def _summary(policy: Any, state: Any, arms: Array) -> Array:
    mean, width = policy.predict(state, arms)
    return jnp.sum((mean + 2 * width) * jnp.linspace(0.5, 1.5, len(arms), dtype=arms.dtype))


@contextlib.contextmanager
def _differentiating(subject: Subject) -> Iterator[None]:
    """Use float64 unless the policy insists on float32, and recognise a missing derivative."""
    with jax.enable_x64(True):
        leaves = jax.tree.leaves(jax.eval_shape(lambda: subject.init(subject.key)))
    try:
        with jax.enable_x64(not any(leaf.dtype == jnp.float32 for leaf in leaves)):
            yield
    except (TypeError, ValueError, NotImplementedError) as error:
        cause = str(error).partition("\n")[0].partition(". ")[0].rstrip(".")
        if _REFUSAL in str(error):
            raise Refused(cause) from None
        if re.search("differentia|jvp|transpose rule", cause, re.IGNORECASE):
            raise Missing(_NO_DERIVATIVE.format(cause)) from None
        raise


def _expect_derivatives(function: Callable[[Array], Array], cases: Mapping[str, Any]) -> None:
    @quick_jit
    def along(point: Array, direction: Array) -> tuple[Array, Array, Array]:
        # One linear map serves both modes, as in `jacfwd` and `grad`, so the run is compiled once.
        value, linear = jax.linearize(function, point)
        (gradient,) = jax.linear_transpose(linear, point)(jnp.ones_like(value))
        return value, jax.vmap(linear)(direction[None])[0], jnp.sum(gradient * direction)

    dtype = default_dtype()
    step, tolerance = (1e-6, 1e-4) if dtype == jnp.float64 else (3e-3, 3e-2)
    for name, point in cases.items():
        direction = np.random.default_rng(3).normal(size=point.shape).astype(dtype)
        below, (value, forward, reverse), above = (
            np.array(along((point + shift * direction).astype(dtype), direction), np.float64)
            for shift in (-step, 0, step)
        )
        found = f"jvp gives {forward:.6g} and grad {reverse:.6g}"
        if not np.isfinite(forward + reverse):  # As for JAX's SVD, at equal singular values.
            raise Missing(_NO_DERIVATIVE.format(f"at {name}, {found}"))
        left, right = (value - below[0]) / step, (above[0] - value) / step
        wanted, bend = (left + right) / 2, abs(right - left)
        # At a corner, such as a tie for the last place in a sketch, the two sides differ.
        if bend < 10 * tolerance * (1 + abs(wanted)):
            expect.that(
                abs(np.array([forward, reverse]) - wanted) < tolerance * (1 + abs(wanted)) + bend,
                f"At {name}, {found}, but the finite difference is {wanted:.6g}. Look for a "
                "stop_gradient or a wrong custom rule, or refuse it by kit.no_derivative.",
            )


CHECKS = (
    *(donation, rank_promotion, debug_nans, sharding),
    *(derivatives, batch_derivatives, settings_derivatives),
)

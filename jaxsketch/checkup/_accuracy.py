"""Comparing each family of policy, as a float32 batch on the default device, with float64."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import policies
from jaxsketch._core._linalg import matmul
from jaxsketch.checkup import _reference
from jaxsketch.sweeps.compiling import quick_options
from jaxsketch.sweeps.machines import on_the_cpu

_RUNS, _ROUNDS, _ARMS, _DIM = 3, 90, 4, 40  # Past d = 32, an exact policy defers its updates.
_SIZE, _DRAWS = 8, 4096
# JAX 0.10.2 on a CPU gets `jit(vmap(sum((M @ row) ** 2)))` wrong past row 32,768 of such a batch.
_MANY_ROWS = 33_000, 3
_SMALL_RIDGE = 0.01

ROUNDING = 2e-4  # Products in TensorFloat-32 or bfloat16 miss this.
RAW_ROUNDING = 2e-2
SAMPLING = 0.1  # Six standard errors of the mean of the draws.

# These have a formula in `_reference`, which shares no code with them.
FORMULAS: dict[str, tuple[Callable[..., Any], dict[str, int]]] = {
    "oful": (policies.oful, {}),
    "soful": (functools.partial(policies.soful, _SIZE), {"size": _SIZE}),
    "soful, in blocks": (
        functools.partial(policies.soful, _SIZE, block=_SIZE),
        {"size": _SIZE, "block": _SIZE},
    ),
}
# These are run again in float64 on the CPU.
OTHERS: dict[str, Callable[[], Any]] = {
    "sketched_ucb": lambda: policies.sketched_ucb(_SIZE),
    "auto": lambda: policies.auto(_SIZE),
    "adaptive_soful": lambda: policies.adaptive_soful(capacity=_SIZE),
    "cbrap": lambda: policies.cbrap(_SIZE),
    "logistic_ucb": lambda: policies.logistic_ucb(_SIZE),
    "mlp_ucb": lambda: policies.mlp_ucb(_SIZE, hidden=4, optimizer="sgd"),
    "square_cb": policies.square_cb,
    "per_arm(diagonal_ucb)": lambda: policies.per_arm(policies.diagonal_ucb()),
    "ucb1": policies.ucb1,
}


class _Streams(NamedTuple):
    """The rounds that the policies learn from. The first axis of each array is the run."""

    arms: Any  # (rounds, K, d). The actions are fixed, so rounding cannot change a choice.
    rewards: Any
    probes: Any  # (K, d): the arms to predict at the end.

    @classmethod
    def drawn(cls, raw: bool = False) -> "_Streams":
        random = np.random.default_rng(0)
        arms = random.normal(size=(_RUNS, _ROUNDS + 1, _ARMS, _DIM))
        if raw:  # Integers in the hundreds, of rank 3, so anything off their span is rounding.
            arms = np.round(10 * arms[..., :3]) @ random.integers(-15, 16, (3, _DIM))
        else:
            arms = arms / np.arange(1, _DIM + 1) @ np.linalg.qr(random.normal(size=(_DIM, _DIM)))[0]
        rewards = random.uniform(size=(_RUNS, _ROUNDS))
        return cls(*(array.astype(np.float32) for array in (arms[:, 1:], rewards, arms[:, 0])))

    def by_formula(self, ridge: float, **sketch: int) -> np.ndarray:
        rounds = np.arange(_ROUNDS)
        return np.array(
            [
                _reference.predict(arms[rounds, rounds % _ARMS], rewards, probes, ridge, **sketch)
                for arms, rewards, probes in zip(*self, strict=True)
            ]
        )


def against_formula(name: str, raw: bool) -> float:
    """The error of a policy against `_reference`, on scaled rows or on `raw` ones."""
    make, sketch = FORMULAS[name]
    streams, ridge = _Streams.drawn(raw), _SMALL_RIDGE if raw else 1.0
    policy = make(ridge=ridge)
    found = _predictions(policy, _first_state(policy), streams)
    return _error(found, streams.by_formula(ridge, **sketch))


def against_itself(name: str) -> float:
    """The error of a policy against single runs of itself, in float64 on the CPU."""
    policy, streams = OTHERS[name](), _Streams.drawn()
    state = _first_state(policy)
    found = np.asarray(_predictions(policy, state, streams))
    with jax.enable_x64(True), on_the_cpu():
        # The first state is converted, since random draws in float64 would give another.
        wide = jax.eval_shape(functools.partial(_init, dtype=jnp.float64), policy)
        state = jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), state, wide)
        single = jax.jit(_prediction, compiler_options=quick_options())  # It is not under test.
        runs = zip(*(array.astype(np.float64) for array in streams), strict=True)
        return _error(found, np.array([single(policy, state, _Streams(*run)) for run in runs]))


def of_sampling() -> float:
    """How far the mean and the spread of Thompson sampling's draws are off, in widths."""
    policy, streams = policies.sketched_ts(_SIZE, block=_SIZE), _Streams.drawn()
    scores = np.asarray(_draws(policy, _first_state(policy), streams), np.float64)
    mean, width = streams.by_formula(1.0, size=_SIZE, block=_SIZE).swapaxes(0, 1)
    return float(np.max(np.abs([scores.mean(-1) - mean, scores.std(-1) - width]) / width))


def of_a_large_batch() -> float:
    """The worst relative error of any one width, under `vmap` over many short rows."""
    rows = np.random.default_rng(0).normal(size=_MANY_ROWS).astype(np.float32)
    played, errors = rows[:_ROUNDS], []
    for policy, sketch in ((policies.oful(), {}), (policies.soful(2), {"size": 2})):
        expected = _reference.predict(played, played[:, 0], rows, 1.0, **sketch)[1]
        errors.append(np.asarray(_widths(policy, played, rows)) / expected - 1)
    return float(np.abs(errors).max())


@jax.jit
def _widths(policy: Any, played: Array, rows: Array) -> Array:
    stream = _Streams(jnp.repeat(played[:, None], _ARMS, axis=1), played[:, 0], None)
    state = _learned(policy, policy.init(rows.shape[1]), stream)
    return jax.vmap(lambda row: policy.predict(state, row[None]).width[0])(rows)


def _first_state(policy: Any) -> Any:
    with on_the_cpu():
        return jax.device_get(jax.jit(_init, compiler_options=quick_options())(policy))


def _init(policy: Any, dtype: Any = jnp.float32) -> Any:
    return policy.init(_DIM, key=jax.random.key(0), num_arms=_ARMS, horizon=_ROUNDS, dtype=dtype)


def _learned(policy: Any, state: Any, stream: _Streams) -> Any:
    def learn(state: Any, round_: tuple[Array, Array, Array]) -> tuple[Any, None]:
        return policy.update(state, *round_), None

    actions = jnp.arange(_ROUNDS, dtype=jnp.int32) % _ARMS
    return lax.scan(learn, state, (stream.arms, actions, stream.rewards))[0]


def _prediction(policy: Any, state: Any, stream: _Streams) -> Array:
    return jnp.stack(policy.predict(_learned(policy, state, stream), stream.probes))


_predictions = jax.jit(jax.vmap(_prediction, (None, None, 0)))


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, None, 0))
def _draws(policy: Any, state: Any, stream: _Streams) -> Array:
    keys, state = jax.random.split(jax.random.key(0), _DRAWS), _learned(policy, state, stream)
    return matmul(stream.probes, jax.vmap(policy.sample, (0, None))(keys, state).T)


def _error(found: Any, expected: np.ndarray) -> float:
    """The worst relative error of any run's means, or of its widths. NaN propagates."""
    off, size = (np.linalg.norm(x, axis=-1) for x in (np.asarray(found) - expected, expected))
    return float(np.max(off / np.maximum(size, np.finfo(float).tiny)))

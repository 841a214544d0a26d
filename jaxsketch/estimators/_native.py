"""An estimator's methods by its kernel, where it has one, and otherwise by its JAX form.

A class declares a kernel by its attribute `_kernel`. A subclass does not inherit that, since it
may have changed the arithmetic.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsketch._core._transforms import in_any_run, when, when_due
from jaxsketch._kernels import library
from jaxsketch._kernels.call import Named, call
from jaxsketch._kernels.either import either
from jaxsketch.arms import Arms, SparseArms, are_finite, blank, dense
from jaxsketch.estimators._self_tuning import _forecast, _regression, _slots
from jaxsketch.estimators.base import Belief, Feedback
from jaxsketch.sketches.base import Distribution

_SKETCHES = {
    **dict.fromkeys(("ridge", "recursive", "revisiting"), ("exact", "frequent_directions")),
    "self_tuning": ("diagonal_low_rank",),
}


def declared(part: object) -> str | None:
    return vars(type(part)).get("_kernel")


def serves(estimator: Any, state: Any, arms: Arms | None = None) -> bool:
    """Whether a kernel can serve this estimator, with this state and these arms."""
    name = declared(estimator)
    if name is None or declared(estimator.sketch) not in _SKETCHES[name]:
        return False
    is_single = all(x.dtype in ("float32", "int32") for x in jax.tree.leaves(_arrays(state)))
    # Without slots, only the JAX form skips the zeros of sparse arms.
    takes_arms = not isinstance(arms, SparseArms) or has_slots(estimator, state)
    return is_single and takes_arms and estimator.discount is None and library.is_in_use()


def noise_length(estimator: Any, state: Any, num_arms: int) -> int:
    """The random numbers of a Thompson sample, or 0 if only the JAX form can draw it."""
    if declared(estimator) != "self_tuning":
        return _dim(estimator, state)
    return num_arms + (num_arms > 1) if num_arms <= _forecast.MOST_JOINT_ARMS else 0


def as_table(estimator: Any, state: Any, arms: Arms) -> Named:
    """Arms of any leading shape, as the rows of a kernel's table."""
    found: Named = {"table": arms}
    if has_slots(estimator, state):
        arms = _slots.as_sparse(arms)
        found = {"table": arms.values, "columns": arms.indices.astype(jnp.int32)}
    found["table"] = jnp.asarray(found["table"], jnp.float32)
    return {name: array.reshape(-1, array.shape[-1]) for name, array in found.items()}


def run(
    operation: str, estimator: Any, state: Any, is_random: bool, given: Named, results: Named
) -> tuple[Any, Named]:
    """Call the estimator's kernel, and return the new state and the results.

    `is_random` says whether the policy samples, and `results` holds each one's shape and type.
    """
    dim, fields = _dim(estimator, state), _arrays(state)
    read = given | _settings(estimator, state)
    attributes: Named = {"operation": operation, "estimator": declared(estimator)}
    attributes |= {"dim": np.int64(dim), "is_thompson": is_random}
    work = max(x.size for x in fields.values()) * len(given.get("rewards", "1"))
    if operation in ("believe", "predict", "sample"):
        return state, call(attributes, work, read | fields, {}, results)[1]
    written, found = call(attributes, work, read, fields, results)
    return jax.tree.unflatten(jax.tree.structure(state), [written[name] for name in fields]), found


def believe(estimator: Any, state: Any, arms: Arms, is_random: bool) -> Belief:
    if not serves(estimator, state, arms):
        return estimator.believe(state, arms)

    def draw(key: Array, distribution: Distribution) -> Array:
        return estimator.believe(state, arms).draw(key, distribution)

    def sample(key: Array, distribution: Distribution, beta: Array) -> Array:
        forms = (functools.partial(form, distribution) for form in (_sample, _sample_in_jax))
        return either(*forms, estimator, state, arms, key, beta)

    mean, width = _answer("believe", estimator, state, arms)
    can_sample = is_random and noise_length(estimator, state, len(arms))
    return Belief(mean, width, draw, sample=sample if can_sample else None)


def predict(estimator: Any, state: Any, arms: Arms) -> tuple[Array, Array]:
    if not serves(estimator, state, arms):
        return estimator.predict(state, arms)
    return _answer("predict", estimator, state, arms)


def learn(
    estimator: Any, state: Any, feedback: Feedback, is_random: bool, period: ArrayLike
) -> Any:
    """`append`, and then `compact` if `period` is above 0 and that many rows are pending."""

    def plain(estimator: Any, state: Any, feedback: Feedback, period: Any) -> Any:
        state = estimator.append(state, feedback)
        if isinstance(period, int) and not period:
            return state
        is_due = (period > 0) & (estimator.pending(state) >= period)
        compact = functools.partial(when_due, is_due, estimator.compact)
        # With a period for each of `per_arm`'s models, most rounds need not visit any of them.
        return (
            compact(state) if isinstance(period, int) else when(in_any_run(is_due), compact, state)
        )

    def native(estimator: Any, state: Any, feedback: Feedback, period: Any) -> Any:
        arm = feedback.arms[feedback.action][None]
        given = as_table(estimator, state, arm if has_slots(estimator, state) else dense(arm))
        given |= {"reward": feedback.reward, "counts": feedback.weight > 0}
        given["period"] = jnp.int32(period)
        return run("learn", estimator, state, is_random, given, {})[0]

    if not serves(estimator, state):
        return plain(estimator, state, feedback, period)
    return either(native, plain, estimator, state, feedback, period)


def compact(estimator: Any, state: Any) -> Any:
    def native(estimator: Any, state: Any) -> Any:
        return run("compact", estimator, state, False, {}, {})[0]

    if not serves(estimator, state):
        return estimator.compact(state)
    return either(native, type(estimator).compact, estimator, state)


def _answer(operation: str, estimator: Any, state: Any, arms: Arms) -> tuple[Array, Array]:
    def plain(estimator: Any, state: Any, arms: Arms) -> tuple[Array, Array]:
        return getattr(estimator, operation)(state, arms)[:2]

    def native(estimator: Any, state: Any, arms: Arms) -> tuple[Array, Array]:
        results = dict.fromkeys(("mean", "width"), ((len(arms),), jnp.float32))
        _, found = run(
            operation, estimator, state, False, as_table(estimator, state, arms), results
        )
        return found["mean"], found["width"]

    return either(native, plain, estimator, state, arms)


def _sample(
    distribution: Distribution, estimator: Any, state: Any, arms: Arms, key: Array, beta: Array
) -> Array:
    noise = distribution(key, (noise_length(estimator, state, len(arms)),), jnp.float32)
    # Arms may be drawn jointly, so one that is not finite counts as zeros, like a masked one.
    is_finite = are_finite(arms) if declared(estimator) == "self_tuning" else jnp.bool_(True)
    given = as_table(estimator, state, blank(arms, is_finite))
    given |= {"noise": jnp.float32(noise), "beta": jnp.float32(beta)}
    results = {"scores": ((len(arms),), jnp.float32)}
    scores = run("sample", estimator, state, True, given, results)[1]["scores"]
    return jnp.where(is_finite, scores, jnp.nan)


def _sample_in_jax(
    distribution: Distribution, estimator: Any, state: Any, arms: Arms, key: Array, beta: Array
) -> Array:
    return estimator.believe(state, arms).sampled(key, distribution, beta)


def _arrays(state: Any) -> Named:
    """The state's arrays, by their paths, such as "sketch.basis"."""
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in leaves}


def has_slots(estimator: Any, state: Any) -> bool:
    return declared(estimator) == "self_tuning" and state.model.rest is not None


def _dim(estimator: Any, state: Any) -> int:
    if declared(estimator) != "self_tuning":
        return estimator.sketch.dim(state.sketch)
    rest = state.model.rest
    return len(state.model.regression.diagonal if rest is None else rest.slots)


def _settings(estimator: Any, state: Any) -> Named:
    sketch, found = estimator.sketch, {}
    if estimator.prior_mean is not None:
        found["prior_mean"] = jnp.float32(estimator.prior_mean)
    if declared(sketch) == "frequent_directions":
        share = getattr(sketch, "share", float(sketch.compensate))
        found |= {"ridge": jnp.float32(sketch.ridge), "compensation": jnp.float32(share)}
        found["block"] = np.int32(sketch.block or 0)
    if declared(estimator) == "self_tuning":
        kept = state.model.regression.num_kept
        found["mixing"] = np.float32(_regression.mixing(estimator.period(state), kept))
    return found

"""What an agent compiles. Agents whose policies differ only in their numbers share it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._lapack import unbatched
from jaxsketch._pytree import Packed, is_key
from jaxsketch._transforms import when
from jaxsketch.arms import Arms
from jaxsketch.policies.adapter import adapt
from jaxsketch.policies.base import FullPolicy, is_invalid
from jaxsketch.policies.greedy_form import innermost
from jaxsketch.policies.per_arm import PerArmState

_NUMBERS_AT_ONCE = 2**22  # Bounds the working memory of a batch, and of Thompson's draws.


class Programs(NamedTuple):
    """Each is one dispatch. It takes a state's leaves first, and the policy is bound already.

    Those that update use up their leaves. They return the next, and None: no round waits.
    """

    law: Callable[..., Any]
    laws: Callable[..., Any]
    next_law: Callable[..., Any]
    update: Callable[..., Any]
    update_batch: Callable[..., Any]
    update_and_law: Callable[..., Any]


def programs_of(policy: FullPolicy, form: Any, draws: int) -> Programs:
    """For states whose tree has this `form`."""
    packed = Packed.of(policy)
    numbers = jax.device_put(packed.arrays)
    shared = _programs((packed.rest, packed.structure, packed.classes), form, draws)
    return Programs._make(functools.partial(program, numbers) for program in shared)


@functools.lru_cache(maxsize=64)
def _programs(kind: tuple[Any, Any, Any], form: Any, draws: int) -> Programs:
    def reading(function: Callable[..., Any]) -> Callable[..., Any]:
        def program(numbers: list[Array], leaves: list[Array], *arguments: Any) -> Any:
            policy = adapt(Packed(numbers, *kind).unpack())
            return unbatched(function, policy, form.unflatten(leaves), *arguments)

        return program

    def updating(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
        def program(*arguments: Any) -> Any:
            state, *others = reading(function)(*arguments)
            return form.flatten_up_to(state), None, *others

        return jax.jit(program, donate_argnums=1, **options)

    return Programs(
        jax.jit(reading(functools.partial(_law, draws=draws))),
        jax.jit(reading(functools.partial(_laws, draws=draws))),
        jax.jit(reading(functools.partial(_next_law, draws=draws))),
        updating(_update, static_argnums=3),
        updating(_update_batch),
        updating(functools.partial(_update_and_law, draws=draws)),
    )


def _law(
    policy: FullPolicy, state: Any, arms: Arms, mask: Array | None, bits: Array, draws: int
) -> tuple[Array, Any]:
    """`_law_and_scores`, with the arms' widths under the law, so that one transfer fetches both."""
    law, scores = _law_and_scores(policy, state, arms, mask, bits, draws)
    if getattr(getattr(innermost(policy), "exploration", None), "uses_widths", False):
        widths = policy.predict(state, _offered(arms, mask)).width  # type: ignore[attr-defined]
    elif isinstance(state, PerArmState):  # Only an action that was never played is little known.
        widths = jnp.where(state.pulls == 0, jnp.inf, 0)
    else:
        widths = jnp.zeros_like(law)
    return jnp.stack([law, widths.astype(law.dtype)]), scores


def _law_and_scores(
    policy: FullPolicy, state: Any, arms: Arms, mask: Array | None, bits: Array, draws: int
) -> tuple[Array, Any]:
    """The law of the first choice, and the scores that a slate's later slots go by."""
    key, arms = jax.random.wrap_key_data(bits, impl="threefry2x32"), _offered(arms, mask)
    decision = policy.decide(state, arms)
    if decision.law is None:
        return policy.probabilities(key, state, arms, mask, draws=draws), None
    if decision.is_random:
        keys, size = jax.random.split(key, draws), _at_once(draws, arms.shape[1])
        scores = lax.map(lambda key: decision.score(key)[1], keys, batch_size=size)
    else:
        scores = jax.tree.map(lambda score: score[None], decision.score(key)[1])
    return jnp.where(is_invalid(policy, state), 0, _mean_law(decision.law, scores, mask)), scores


def _laws(
    policy: FullPolicy, state: Any, arms: Arms, masks: Array | None, bits: Array, draws: int
) -> tuple[Array, Any]:
    """`_law` for each of several requests."""
    first = _offered(*jax.tree.map(lambda leaf: leaf[0], (arms, masks)))
    decision = policy.decide(state, first)
    rows = len(first) + draws * (decision.is_random or decision.law is None)
    size = _at_once(len(bits), rows * first.shape[1])

    def one(request: tuple[Arms, Array | None, Array]) -> tuple[Array, Any]:
        return _law(policy, state, *request, draws)

    return lax.map(one, (arms, masks, bits), batch_size=size)


def _next_law(
    policy: FullPolicy, state: Any, arms: Arms, mask: Array, bits: Array, scores: Any, draws: int
) -> Array:
    """The law among the arms that a slate has left."""
    if scores is None:
        return _law_and_scores(policy, state, arms, mask, bits, draws)[0]
    return _mean_law(policy.decide(state, _offered(arms, mask)).law, scores, mask)


def _update(policy: FullPolicy, state: Any, round_: Any, num_arms: int) -> tuple[Any]:
    """A round is a row and its outcome. A dense one travels as a single array."""
    row, outcome = round_ if isinstance(round_, tuple) else (round_[:-3], round_[-3:])
    (action, reward, probability), arms = outcome, _repeated(row[None], num_arms)
    action = action.astype(jnp.int32)
    return (policy.update(state, arms, action, reward, probability=probability),)


def _update_batch(policy: FullPolicy, state: Any, rows: Arms, outcomes: Array) -> tuple[Any]:
    actions, rewards, probabilities = outcomes.T
    actions = actions.astype(jnp.int32)
    return (policy.update_batch(state, rows, rewards, actions, probabilities=probabilities),)


def _update_and_law(
    policy: FullPolicy, state: Any, round_: Array, arms: Arms, mask: Array, bits: Array, draws: int
) -> tuple[Any, Array, Any]:
    """The branch also keeps XLA from mixing the two, so the state is that of `_update` alone."""

    def update(state: Any) -> Any:
        return _update(policy, state, round_, policy.num_actions(state) or 1)[0]

    state = when(round_[-3] >= 0, update, state)
    return state, *_law(policy, state, arms, mask, bits, draws)


def _mean_law(law: Any, scores: Any, mask: Array | None) -> Array:
    return jax.vmap(lambda scores: law(scores, mask))(scores).mean(axis=0)


def _offered(arms: Arms, mask: Array | None) -> Arms:
    """A context travels as one row, and is every arm's."""
    return arms if mask is None else _repeated(arms, len(mask))


def _repeated(rows: Arms, count: int) -> Arms:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, leaf.shape[1])), rows)


def _at_once(count: int, numbers_each: int) -> int:
    """A power of two where it is less than `count`, which then seldom leaves a rest to compile."""
    return min(count, 1 << max(_NUMBERS_AT_ONCE // numbers_each, 1).bit_length() - 1)


@jax.jit
def count_not_finite(state: Any) -> Array:
    floats = (x for x in jax.tree.leaves(state) if not is_key(x) and x.dtype.kind == "f")
    return sum((jnp.sum(~jnp.isfinite(leaf)) for leaf in floats), jnp.int32(0))

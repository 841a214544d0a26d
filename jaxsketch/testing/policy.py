"""What every policy must do."""

from typing import Any

import jax
import numpy as np

from jaxsketch._core import _checks
from jaxsketch._simulation._advance import RunSetup
from jaxsketch.policies.base import Policy
from jaxsketch.simulation import simulate
from jaxsketch.testing import _expect as expect
from jaxsketch.testing import _optional_methods, _transformations
from jaxsketch.testing._expect import is_finite, on_host
from jaxsketch.testing._runner import Names, needs, run
from jaxsketch.testing._subject import SAMPLING_ERROR, Subject, keys, row_of

_COMPILED = "/jax/core/compile/backend_compile_duration"
_COUNTS = (".round", ".pulls")


def shapes(subject: Subject) -> None:
    """`select` gives one whole number, and `update` keeps the state's shapes and dtypes."""
    key, (arms, rewards, _) = subject.key, subject.rounds[0]
    state = jax.eval_shape(subject.init, key)
    action = jax.eval_shape(subject.call_select, key, state, arms, None)
    expect.that(
        action.shape == () and action.dtype.kind in "iu",
        f"select gives {action.dtype} of shape {action.shape}.",
    )
    after = jax.eval_shape(subject.call_update, state, arms, action, rewards[0], key)
    expect.same_types(state, after, "update")
    if subject.offers("predict"):
        expect.shapes(jax.eval_shape(subject.predict, state, arms), [rewards.shape] * 2, "predict")


def purity(subject: Subject) -> None:
    """The same arguments give the same results, and are left as they were."""
    first = subject.init(subject.key)
    kept = on_host(first)
    once = on_host(subject.play(first, jit=False))
    expect.equal(first, kept, "The first state was changed in place.")
    expect.equal(subject.init(subject.key), kept, "A second init gave another state.")
    expect.equal(subject.play(first, jit=False), once, "A second run went another way.")


def jit(subject: Subject) -> None:
    """A loop gives the same with `jit` as without, and its state stays free of NaN."""
    actions, state = subject.play(subject.first, jit=True)
    leaves = jax.tree.leaves(on_host(state))
    expect.that(
        not any(np.isnan(leaf).any() for leaf in leaves), "Clean rounds left NaN in the state."
    )
    plain_actions, plain = subject.play(subject.init(subject.key), jit=False)
    expect.equal(actions, plain_actions, "The actions differ.")
    expect.close(subject.belief(state), subject.belief(plain), "The last states differ.")


def masks(subject: Subject) -> None:
    """A masked arm is never chosen, and its NaN goes nowhere."""
    needs(subject.takes_mask, "its select takes no mask")
    for state in (subject.first, subject.learnt):
        for arms, _, mask in subject.rounds[:8]:
            for shown in (arms, np.where(mask[:, None], arms, np.nan)):
                chosen = subject.frequencies(subject.select(state, shown, mask)) > 0
                expect.that(
                    mask | ~chosen, f"Under the mask {mask}, it chose {np.flatnonzero(chosen)}."
                )
        if subject.is_full:
            actions = subject.select(state, subject.arms, np.zeros(subject.num_arms, bool))
            expect.that(actions == -1, "With every arm masked, select must give -1.")
    if subject.weighs_rewards:  # What it learns depends on which other arms it could have drawn.
        return
    arms = subject.arms.copy()
    clean = subject.belief(subject.update(subject.learnt, arms, 0, 1))
    arms[1:] = np.nan
    found = subject.belief(subject.update(subject.learnt, arms, 0, 1))
    expect.close(found, clean, "NaN in the other arms changed what update learnt.")


def ties(subject: Subject) -> None:
    """Equal arms are chosen equally often."""
    subject.needs_full()
    arms, index = np.tile(subject.arms[0], (subject.num_arms, 1)), np.arange(subject.num_arms)
    # A state that was made for K arms knows them by their index, once it has learnt.
    by_index = subject.policy.num_actions(subject.first)
    for state in (subject.first,) if by_index else (subject.first, subject.learnt):
        for mask in (index >= 0, index > 0):
            found = subject.frequencies(subject.select(state, arms, mask))
            expect.that(
                abs(found - mask / mask.sum()) < SAMPLING_ERROR, f"Their shares are {found}."
            )


def vmap(subject: Subject) -> None:
    """Each of a batch of `simulate`'s runs equals a loop of `select` and `update`."""
    env, seeds = subject.env(), keys(2)
    traces = jax.jit(jax.vmap(lambda key: simulate(key, subject.policy, env)))(seeds)
    expect.that(~traces.failed, "A run on clean rounds failed: its state is not finite.")
    for index, seed in enumerate(seeds):
        first = subject.start(RunSetup.of(seed, env).init_key)
        actions, state = subject.play(first, jit=True, key=seed)
        trace = row_of(traces, index)
        expect.equal(trace.action, actions, "The actions differ.")
        belief = subject.belief(state)
        expect.that(is_finite(belief[0]), "Its means are not finite.")
        expect.close(subject.belief(trace.state), belief, "The last states differ.")


def bad_arms(subject: Subject) -> None:
    """An arm that holds NaN or infinity is never chosen, and counts as masked."""
    subject.needs_full()
    for state in (subject.first, subject.learnt):
        for index, value in enumerate((np.nan, np.inf, -np.inf)):
            arms, mask = subject.arms.copy(), np.ones(subject.num_arms, bool)
            arms[index % len(arms), -1], mask[index % len(arms)] = value, False
            found, wanted = subject.select(state, arms), subject.select(state, subject.arms, mask)
            expect.equal(found, wanted, f"With {value} in an arm, the choices differ.")


def no_action(subject: Subject) -> None:
    """`update` with the action -1 leaves the state as it is, whatever the arms and the reward."""
    subject.needs_full()
    for state in (subject.first, subject.learnt):
        for arms, reward in ((subject.arms, 1), (subject.arms * np.nan, np.nan)):
            expect.equal(subject.update(state, arms, -1, reward), state, "The state changed.")


def bad_rewards(subject: Subject) -> None:
    """A reward that is not finite is refused. If it is traced, `select` gives -1 from then on."""
    subject.needs_full()
    for reward in (np.nan, np.inf):
        try:
            subject.call_update(subject.learnt, subject.arms, 0, reward)
        except ValueError:
            invalid = subject.update(subject.learnt, subject.arms, 0, reward)
        else:
            raise AssertionError(f"update took the reward {reward}.")
        for state in (invalid, subject.update(invalid, subject.arms, 1, 1)):
            expect.that(
                subject.select(state, subject.arms) == -1,
                f"It still chooses after the reward {reward}. Count the state's round by kit.tick.",
            )


def compiles_once(subject: Subject) -> None:
    """With no `jit` around `select` and `update`, nothing is compiled after the first round."""
    subject.needs_full()
    state = subject.init(subject.key)
    # The first update gives a Python number its type, which the second round then meets.
    is_weak = any(jax.typeof(leaf).weak_type for leaf in jax.tree.leaves(state))
    subject.play(state, jit=False, length=1 + is_weak)
    events: list[str] = []

    def listen(event: str, duration_secs: float, **kwargs: Any) -> None:
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        subject.play(state, jit=False)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    expect.that(
        _COMPILED not in events, f"It compiled {events.count(_COMPILED)} programs later on."
    )


def long_runs(subject: Subject) -> None:
    """A state whose count of rounds is near 2³¹ goes on choosing and learning."""
    subject.needs_full()

    def is_count(path: Any) -> bool:
        return jax.tree_util.keystr(path).endswith(_COUNTS)

    def aged(path: Any, leaf: Any) -> Any:
        return np.full(leaf.shape, 2**31 - 2, leaf.dtype) if is_count(path) else leaf

    paths = [path for path, _ in jax.tree.leaves_with_path(subject.first)]
    needs(any(map(is_count, paths)), "its state has no field named round")
    state = subject.teach(jax.tree.map_with_path(aged, subject.first))
    subject.expect_arms(subject.select(state, subject.arms))

    def learns(state: Any) -> bool:
        return not np.array_equal(subject.belief(subject.teach(state)), subject.belief(state))

    expect.that(learns(state) or not learns(subject.learnt), "It has stopped learning.")


CHECKS = (
    *(shapes, purity, jit, masks, ties, vmap),
    *(bad_arms, no_action, bad_rewards, compiles_once, long_runs),
    *_optional_methods.CHECKS,
    *_transformations.CHECKS,
)


def check_policy(
    policy: Policy,
    *,
    dim: int | None = None,
    num_arms: int | None = None,
    only: Names | None = None,
    skip: Names = (),
) -> dict[str, str]:
    """Check that a policy keeps the promises that `simulate`, `sweep` and a user's loop rely on.

    What is optional, such as a mask or `merge`, is checked where the policy has it. The manual's
    page on testing lists the checks.

    Args:
        policy: any object with `init`, `select` and `update`.
        dim: d. By default it is small, yet more than the policy's sketch can hold.
        num_arms: K. By default the number that the policy was made for, or else 4.
        only: the names of the checks to run. One that does not apply to the policy then fails.
        skip: the names of checks to leave out.

    Returns:
        The checks that did not apply, such as those of a missing derivative, with the reasons.

    Raises:
        AssertionError: at the first check that fails, with its name and its promise.

    Examples:
        >>> class Forgetful:
        ...     def init(self, dim):
        ...         return jnp.zeros(dim)
        ...     def select(self, key, state, arms):
        ...         return jnp.argmax(arms @ state)
        ...     def update(self, state, arms, action, reward):
        ...         return reward * arms
        >>> js.testing.check_policy(Forgetful())
        Traceback (most recent call last):
        AssertionError: Forgetful fails 'shapes'. ...
        update changes the state's type. ... float32[6] ... float32[4,6]...
    """
    dim = None if dim is None else _checks.count("dim", dim)
    num_arms = None if num_arms is None else _checks.count("num_arms", num_arms, least=2)
    return run(CHECKS, lambda: Subject(policy, dim, num_arms), type(policy).__name__, only, skip)

"""What every policy must do."""

import jax
import numpy as np

from jaxsketch._core import _checks
from jaxsketch._simulation._advance import Stage
from jaxsketch.policies.base import Policy
from jaxsketch.simulation import simulate
from jaxsketch.testing import _optional_methods, _transformations, _user_loop
from jaxsketch.testing._checking import (
    Names,
    expect,
    expect_close,
    expect_equal,
    expect_same_types,
    expect_shapes,
    is_finite,
    keys,
    needs,
    on_host,
    row_of,
    run,
)
from jaxsketch.testing._subject import SAMPLING_ERROR, Subject


def shapes(subject: Subject) -> None:
    """`select` gives one whole number, and `update` keeps the state's shapes and dtypes."""
    key, (arms, rewards, _) = subject.key, subject.rounds[0]
    state = jax.eval_shape(subject.init, key)
    action = jax.eval_shape(subject.call_select, key, state, arms, None)
    expect(
        action.shape == () and action.dtype.kind in "iu",
        f"select gives {action.dtype} of shape {action.shape}.",
    )
    after = jax.eval_shape(subject.call_update, state, arms, action, rewards[0], key)
    expect_same_types(state, after, "update")
    if subject.offers("predict"):
        expect_shapes(jax.eval_shape(subject.predict, state, arms), [rewards.shape] * 2, "predict")


def purity(subject: Subject) -> None:
    """The same arguments give the same results, and are left as they were."""
    first = subject.init(subject.key)
    kept = on_host(first)
    once = on_host(subject.play(first, jit=False))
    expect_equal(first, kept, "The first state was changed in place.")
    expect_equal(subject.init(subject.key), kept, "A second init gave another state.")
    expect_equal(subject.play(first, jit=False), once, "A second run went another way.")


def jit(subject: Subject) -> None:
    """A loop gives the same with `jit` as without, and its state stays free of NaN."""
    actions, state = subject.play(subject.first, jit=True)
    leaves = jax.tree.leaves(on_host(state))
    expect(not any(np.isnan(leaf).any() for leaf in leaves), "Clean rounds left NaN in the state.")
    plain_actions, plain = subject.play(subject.init(subject.key), jit=False)
    expect_equal(actions, plain_actions, "The actions differ.")
    expect_close(subject.belief(state), subject.belief(plain), "The last states differ.")


def masks(subject: Subject) -> None:
    """A masked arm is never chosen, and its NaN goes nowhere."""
    needs(subject.takes_mask, "its select takes no mask")
    for state in (subject.first, subject.learnt):
        for arms, _, mask in subject.rounds[:8]:
            for shown in (arms, np.where(mask[:, None], arms, np.nan)):
                chosen = subject.frequencies(subject.select(state, shown, mask)) > 0
                expect(mask | ~chosen, f"Under the mask {mask}, it chose {np.flatnonzero(chosen)}.")
        if subject.is_full:
            actions = subject.select(state, subject.arms, np.zeros(subject.num_arms, bool))
            expect(actions == -1, "With every arm masked, select must give -1.")
    if subject.weighs_rewards:  # What it learns depends on which other arms it could have drawn.
        return
    arms = subject.arms.copy()
    clean = subject.belief(subject.update(subject.learnt, arms, 0, 1))
    arms[1:] = np.nan
    found = subject.belief(subject.update(subject.learnt, arms, 0, 1))
    expect_close(found, clean, "NaN in the other arms changed what update learnt.")


def ties(subject: Subject) -> None:
    """Equal arms are chosen equally often."""
    subject.needs_full()
    arms, index = np.tile(subject.arms[0], (subject.num_arms, 1)), np.arange(subject.num_arms)
    # A state that was made for K arms knows them by their index, once it has learnt.
    by_index = subject.policy.num_actions(subject.first)
    for state in (subject.first,) if by_index else (subject.first, subject.learnt):
        for mask in (index >= 0, index > 0):
            found = subject.frequencies(subject.select(state, arms, mask))
            expect(abs(found - mask / mask.sum()) < SAMPLING_ERROR, f"Their shares are {found}.")


def vmap(subject: Subject) -> None:
    """Each of a batch of `simulate`'s runs equals a loop of `select` and `update`."""
    env, seeds = subject.env(), keys(2)
    traces = jax.jit(jax.vmap(lambda key: simulate(key, subject.policy, env)))(seeds)
    expect(~traces.failed, "A run on clean rounds failed: its state is not finite.")
    for index, seed in enumerate(seeds):
        first = subject.start(Stage.of(seed, env).init_key)
        actions, state = subject.play(first, jit=True, key=seed)
        trace = row_of(traces, index)
        expect_equal(trace.action, actions, "The actions differ.")
        belief = subject.belief(state)
        expect(is_finite(belief[0]), "Its means are not finite.")
        expect_close(subject.belief(trace.state), belief, "The last states differ.")


CHECKS = (
    *(shapes, purity, jit, masks, ties, vmap),
    *_user_loop.CHECKS,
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
        update turns state from float32 of shape (6,) into float32 of shape (4, 6).
    """
    dim = None if dim is None else _checks.count("dim", dim)
    num_arms = None if num_arms is None else _checks.count("num_arms", num_arms, least=2)
    return run(CHECKS, lambda: Subject(policy, dim, num_arms), type(policy).__name__, only, skip)

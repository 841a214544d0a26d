"""What a full policy promises to a user's own loop."""

from typing import Any

import jax
import numpy as np

from jaxsketch.testing._checking import expect, expect_equal, needs
from jaxsketch.testing._subject import Subject

_COMPILED = "/jax/core/compile/backend_compile_duration"
_COUNTS = (".round", ".pulls")


def bad_arms(subject: Subject) -> None:
    """An arm that holds NaN or infinity is never chosen, and counts as masked."""
    subject.needs_full()
    for state in (subject.first, subject.learnt):
        for index, value in enumerate((np.nan, np.inf, -np.inf)):
            arms, mask = subject.arms.copy(), np.ones(subject.num_arms, bool)
            arms[index % len(arms), -1], mask[index % len(arms)] = value, False
            found, wanted = subject.select(state, arms), subject.select(state, subject.arms, mask)
            expect_equal(found, wanted, f"With {value} in an arm, the choices differ.")


def no_action(subject: Subject) -> None:
    """`update` with the action -1 leaves the state as it is, whatever the arms and the reward."""
    subject.needs_full()
    for state in (subject.first, subject.learnt):
        for arms, reward in ((subject.arms, 1), (subject.arms * np.nan, np.nan)):
            expect_equal(subject.update(state, arms, -1, reward), state, "The state changed.")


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
            expect(
                subject.select(state, subject.arms) == -1,
                f"It still chooses after the reward {reward}. Count the state's round by kit.tick.",
            )


def compiles_once(subject: Subject) -> None:
    """With no `jit` around `select` and `update`, nothing is compiled after the first round."""
    subject.needs_full()
    played: list[int] = []
    state, late = subject.init(subject.key), []
    # The first update gives a Python number its type, which the second round then meets.
    grace = any(jax.typeof(leaf).weak_type for leaf in jax.tree.leaves(state))

    def listen(event: str, duration_secs: float, **kwargs: Any) -> None:
        if event == _COMPILED and len(played) > grace:
            late.append(len(played) + 1)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for action, _ in subject.loop(state, jit=False):
            played.append(action)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    expect(not late, f"It compiled in rounds {sorted(set(late))}.")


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

    expect(learns(state) or not learns(subject.learnt), "It has stopped learning.")


CHECKS = (bad_arms, no_action, bad_rewards, compiles_once, long_runs)

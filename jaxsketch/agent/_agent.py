"""The `Agent` class. It holds the lock, and leaves the work to the other modules."""

import copy
import dataclasses
import functools
import os
import secrets
import threading
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, Self

from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxsketch._core import _checks
from jaxsketch._core._process import check_process
from jaxsketch.agent import _choosing, _feedback, _file, _records, _warm_up
from jaxsketch.agent._actions import Action, ActionIndex, is_collection
from jaxsketch.agent._choice import Choice, Choices, flat
from jaxsketch.agent._history import new_stream
from jaxsketch.agent._learner import Learner, cannot_overflow
from jaxsketch.agent._pending import PendingChoices
from jaxsketch.agent._requests import read_requests
from jaxsketch.agent._setup import check_seed, set_up
from jaxsketch.policies.base import Policy

if TYPE_CHECKING:
    from jaxsketch.data import Encoding, Table


class Agent:
    """A policy together with its state and its random numbers. It takes and returns NumPy values.

    A call that raises leaves the agent as it was. Threads may share an agent.

    Args:
        policy: any policy.
        dim: the length of an arm or a context. It is not needed with an `encoding`.
        actions: the actions' names, as text or whole numbers. Each gets a model of its own, as
            under `per_arm`, and a request is then a context.
        encoding: how raw rows become features: a `data.Table`, or a `data.Encoding`.
        state: a state of the policy to continue from. It is copied.
        floor: each of the K actions on offer has a probability of at least `floor` / K, so that
            the agent's log can judge other policies. 0 leaves the policy's own probabilities.
        draws: the number of samples from which a random policy's probabilities are estimated.
        seed: the seed of all its random draws.
        horizon: the number of rounds, for a policy whose `init` needs it.
        dtype: the state's floating-point type. By default it is JAX's.

    Examples:
        >>> agent = js.Agent(js.oful(), dim=3)
        >>> choice = agent.choose(np.eye(3))
        >>> round(choice.probability, 2)
        0.33
        >>> agent.learn(choice, 5.0)
        >>> agent.choose(np.eye(3)).action == choice.action
        True
    """

    def __init__(
        self,
        policy: Policy,
        dim: int | None = None,
        *,
        actions: Iterable[Action] | None = None,
        encoding: "Table | Encoding | None" = None,
        state: Any = None,
        floor: float = 0.02,
        draws: int = 256,
        seed: int = 0,
        horizon: int | None = None,
        dtype: DTypeLike | None = None,
    ) -> None:
        check_process()
        settings = {"floor": floor, "draws": draws, "horizon": horizon, "dtype": dtype}
        setup, index = set_up(policy, dim, actions, encoding, seed=seed, **settings)
        self.__setstate__(Learner.create(setup, index, state))

    def __repr__(self) -> str:
        actions = f", {len(self.actions)} actions" if self.actions else ""
        return f"<Agent: {self.dim} features{actions}>"

    def __getstate__(self) -> Learner:
        with self._lock:
            return self._learner.copy()

    def __setstate__(self, learner: Learner) -> None:
        self._learner, self._setup = learner, learner.setup
        self._stream, self._mutex = new_stream(), threading.Lock()

    @property
    def _lock(self) -> "threading.Lock":
        check_process()
        return self._mutex

    @property
    def policy(self) -> Any:
        """The policy, wrapped in `per_arm` if named `actions` made that necessary."""
        return self._setup.policy

    @property
    def state(self) -> Any:
        """A copy of the policy's state."""
        with self._lock:
            return self._learner.model.copy().state

    @property
    def dim(self) -> int:
        """The length of an arm."""
        return self._setup.dim

    @property
    def encoding(self) -> "Encoding | None":
        """How raw requests become arms, or None if the agent takes numeric features."""
        return self._setup.encoding

    @property
    def actions(self) -> tuple[Action, ...] | None:
        """The actions' names, or None if each request brings its own arms."""
        actions = self._learner.actions
        return actions.names if actions else None

    def warm_up(
        self, *, actions: int | None = None, entries: int | None = None, merges: bool | None = None
    ) -> Self:
        """Compile now, so that no later call within these limits has to compile, except `fit`.

        Args:
            actions: the most actions that the agent will have. By default it is twice the present
                number, or 32 if each request brings its own arms.
            entries: the most non-zero features in a sparse arm. By default 256 if the `encoding`
                is sparse, and otherwise arms are taken to be dense.
            merges: whether to compile `merge` too. By default, only a fork does.

        Returns:
            This agent, with its state and its random numbers unchanged.
        """
        learner, encoding = self.__getstate__(), self._setup.encoding
        actions = 2 * len(self.actions or range(16)) if actions is None else actions
        entries = 256 if entries is None and encoding and encoding.sparse else entries
        merges = learner.history.delta is not None if merges is None else merges
        entries = 0 if entries is None else _checks.count("entries", entries)
        _warm_up.warm_up(learner, _checks.count("actions", actions), entries, merges)
        return self

    def choose(
        self, request: Any, k: int | None = None, *, offered: Any = None, explore: bool = True
    ) -> Any:
        """Draw an action for a request, or for each of a batch.

        Args:
            request: arms (K, d), dense or sparse, or a mapping from names to arms; a batch is a
                list of them, or (n, K, d). With `actions`, a context (d,), or a batch (n, d).
                With an `encoding`, raw rows take the place of these.
            k: draw a slate of this many different actions, the best first.
            offered: the actions that may be drawn, as a list or a mask; by default all. A batch
                takes one for all, or a list with one for each request.
            explore: if false, take the action with the highest mean, with no floor.

        Returns:
            A `Choice`; or `Choices`, for a slate or a batch.
        """
        k = None if k is None else _checks.count("k", k)
        explore = _checks.flag("explore", explore)
        with self._lock:
            requests, is_batch = read_requests(self._learner, request, offered)
            answers = _choosing.choose(self._learner, requests, k, explore)
        return Choices(answers) if is_batch else answers[0]

    def predict(self, request: Any, *, offered: Any = None) -> Any:
        """Say what each action on offer is expected to pay, and how uncertain that is.

        Args:
            request: as for `choose`.
            offered: as for `choose`.

        Returns:
            A `Prediction`; or for a batch, a list of them.
        """
        with self._lock:
            requests, is_batch = read_requests(self._learner, request, offered)
            found = [self._learner.model.predict(one) for one in requests]
        return found if is_batch else found[0]

    def learn(self, choice: Choice | Iterable[Any], reward: ArrayLike) -> None:
        """Learn the rewards of choices, in any order and however late. Give each choice once.

        Args:
            choice: what `choose` returned, or a list of such answers. A choice may predate a
                `save`, or come from a fork. Feedback on a removed action is dropped.
            reward: a number for each choice, and in a slate for each slot.
        """
        choice = list(choice) if isinstance(choice, Iterator) else choice
        with self._lock:
            rounds = _feedback.from_choices(self._learner, choice, reward)
            in_place = all(map(cannot_overflow, rounds))
            self._learner = self._learner.after_learning(rounds, self._stream, in_place)
            if (pending := self._learner.pending).tags or pending.new_items:
                self._learner.pending = pending.minus(flat(choice))

    def records(
        self, request: Any, choice: Choice | Iterable[Any], reward: ArrayLike | None = None
    ) -> list[dict[str, Any]]:
        """Make the lines of a log that `jaxsketch evaluate` reads, one for each choice or slot.

        Args:
            request: what `choose` was given.
            choice: what `choose` returned.
            reward: as for `learn`. Without it, a line has the choice's `id` and `timestamp`.

        Returns:
            For a dense context or a table's row, rows for a CSV file: its columns, then `action`,
            `reward`, `propensity` and `offered`. For any other request, events in Vowpal Wabbit's
            DSJSON, to write as a line of JSON each.
        """
        return _records.records(self._learner, request, choice, reward)

    def fit(
        self,
        log: Any,
        rewards: ArrayLike | None = None,
        actions: Iterable[Action] | None = None,
        *,
        probabilities: ArrayLike | None = None,
    ) -> Self:
        """Learn from a log, on top of what the agent knows.

        Args:
            log: a log from `envs.replay` or `data.load_log`, which needs no other argument. Or the
                n played arms or contexts, dense, sparse or raw. Or all the arms, (n, K, d).
            rewards: the reward of each of the n rows.
            actions: the action of each row, if the row alone does not say what was played.
            probabilities: the logger's probability of each action. Only `exp3` needs them.

        Returns:
            This agent.
        """
        with self._lock:
            batches = _feedback.from_log(self._learner, log, rewards, actions, probabilities)
            self._learner = self._learner.after_learning(batches, self._stream, in_place=False)
        return self

    def add_actions(self, *names: Action, like: Action | Iterable[Action] | None = None) -> None:
        """Add actions. Each starts at the mean estimate of other actions, with full uncertainty.

        Args:
            *names: the new actions.
            like: the action or actions to start from. By default, all that have been played. With
                an empty list they start from nothing, as they do under an estimator of your own.
        """
        listed: Any = like if like is None or is_collection(like) else [like]
        with self._lock:
            known = self._named_actions()
            others = None if listed is None else list(map(known.index, listed))
            actions = ActionIndex([*known.names, *names], known.removals)
            self._learner = self._learner.with_actions(actions, like=others)

    def remove_actions(self, *names: Action) -> None:
        """Forget these actions and their models. To pause one for a while, use `offered`."""
        with self._lock:
            self._learner = self._learner.with_actions(self._named_actions().minus(names))

    def fork(self, seed: int | None = None) -> Self:
        """Make a copy for one server. It also records its new rounds separately, for `merge`.

        Args:
            seed: the seed of its draws. By default it is random, so that no two forks draw alike.

        Returns:
            The fork. It holds two states, so it takes twice the memory and twice the time to learn.
        """
        seed = secrets.randbits(64) if seed is None else check_seed(seed)
        learner = (fork := copy.copy(self))._learner.forked()
        pending = PendingChoices(new_items=learner.pending.new_items)
        fork._learner = dataclasses.replace(learner, seed=seed, answered=0, pending=pending)
        return fork

    def merge(self, *others: "Agent") -> Self:
        """Add what other agents have learnt, counting no round twice. They are not changed.

        Args:
            *others: forks of this agent, its parent, other forks of its parent, or agents of the
                same policy that share no round with this one.

        Returns:
            This agent.

        Raises:
            ValueError: if rounds that both have learnt cannot be told from the rest, or if the
                policy's states cannot be merged.
        """
        if bad := [other for other in others if not isinstance(other, Agent)]:
            raise ValueError(f"merge takes agents, as in agent.merge(a, b); got {bad[0]!r:.60}.")
        # Copy the others first, so that no two locks are ever held at once.
        copies = [other.__getstate__() for other in others]
        with self._lock:
            merged = functools.reduce(Learner.merged, copies, self._learner)
            merged = dataclasses.replace(merged, history=merged.history.bounded())
            self._learner, self._stream = merged, new_stream()
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the agent to one `.npz` file, atomically. Only its owner can read the file.

        Rows that wait in a sketch's buffer are first compacted, in this agent too.

        Args:
            path: the file.

        Raises:
            ValueError: if another agent has saved there since this one read or wrote the file, and
                the other agent's rounds would be lost.
        """
        with self._lock:
            _file.write(path, learner := self._learner.copy(compact=True))
            learner.files |= {os.path.realpath(path)}
            self._learner = learner

    @classmethod
    def load(cls, path: str | os.PathLike[str], policy: Policy | None = None) -> Self:
        """Read an agent, which continues exactly as the saved one would. Nothing is unpickled.

        Args:
            path: the file that `save` or `jaxsketch evaluate` wrote.
            policy: needed if the saved policy held your own code. It may explore differently from
                the saved policy; any other difference is refused.

        Returns:
            The agent.
        """
        check_process()
        agent = cls.__new__(cls)
        agent.__setstate__(_file.read(path, policy))
        return agent

    def _named_actions(self) -> ActionIndex:
        if not self._setup.takes_contexts or self._learner.actions is None:
            raise ValueError(
                "Only an agent with a model for each of its named actions= can add and remove "
                "them. For any other, give the arms or offered= with each request."
            )
        return self._learner.actions

"""The agent: it owns a state, and takes calls one at a time."""

import os
import secrets
import threading
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, Self

from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxsketch import _checks
from jaxsketch._process import check_process
from jaxsketch.agent import _file, _lessons, _memory, _records, _requests
from jaxsketch.agent._choice import Action, Choice, Choices, flat
from jaxsketch.agent._choosing import answer
from jaxsketch.agent._drawing import Dice
from jaxsketch.agent._lineage import new_stream
from jaxsketch.agent._roster import Roster
from jaxsketch.agent._setup import check_alike, check_seed, set_up
from jaxsketch.agent._waiting import Waiting
from jaxsketch.policies.base import Policy

if TYPE_CHECKING:
    from jaxsketch.data import Encoding, Table


class Agent:
    """A policy with its state and its random numbers: NumPy in and out, and no `jit` to think of.

    A call that raises leaves the agent as it was. Threads may share one.

    Args:
        policy: any policy.
        dim: the length of an arm or a context. An `encoding` has its own.
        actions: names, each text or a whole number. Each gets a model of its own, as under
            `per_arm`, and a request is then a context.
        encoding: how raw rows become features: a `data.Table`, or a `data.Encoding`.
        state: a state of the policy to go on from. It is copied.
        floor: each of the K actions on offer has a probability of at least `floor` / K, so that
            the agent's log can judge other policies. 0 leaves the policy's own probabilities.
        draws: the samples from which a random policy's probabilities are estimated.
        seed: decides every draw.
        horizon: for a policy whose `init` needs it.
        dtype: of the state; by default JAX's.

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
        setup, roster = set_up(policy, dim, actions, encoding, seed=seed, **settings)
        memory = _memory.first(setup, roster, state)
        unplayed = setup.encoding.unplayed if setup.encoding else ()
        waiting = Waiting(trials=dict.fromkeys(map(str, unplayed), 0))
        self.__setstate__(((setup, memory, Dice(setup.seed), waiting), {}))

    def __repr__(self) -> str:
        actions = f", {len(self.actions)} actions" if self.actions else ""
        return f"<Agent: {self.dim} features{actions}>"

    def __getstate__(self) -> tuple[_file.Parts, _file.Seen]:
        with self._lock:
            return (self._setup, self._memory.copy(), self._dice, self._waiting), self._seen

    def __setstate__(self, state: tuple[_file.Parts, _file.Seen]) -> None:
        (self._setup, self._memory, self._dice, self._waiting), self._seen = state
        self._stream, self._mutex = new_stream(), threading.Lock()

    @property
    def _lock(self) -> "threading.Lock":
        check_process()
        return self._mutex

    @property
    def policy(self) -> Any:
        """The policy, under `per_arm` if `actions` called for that."""
        return self._setup.policy

    @property
    def state(self) -> Any:
        """A copy of the policy's state."""
        with self._lock:
            return self._memory.model.copy().state

    @property
    def dim(self) -> int:
        """The length of an arm."""
        return self._setup.dim

    @property
    def actions(self) -> tuple[Action, ...] | None:
        """The actions' names, or None if each request brings its own arms."""
        roster = self._memory.roster
        return roster.names if roster else None

    def choose(self, request: Any, k: int | None = None, *, offered: Any = None) -> Any:
        """Draw an action for a request, or for each of a batch.

        Args:
            request: arms (K, d), dense or sparse, or a mapping from names to arms; a batch is a
                list of them, or (n, K, d). With `actions`, a context (d,), or a batch (n, d).
                With an `encoding`, raw rows stand for these.
            k: draw a slate of so many different actions, the best first.
            offered: the actions that may be drawn, as a list or a mask; by default all. A batch
                takes one for all, or a list with one for each request.

        Returns:
            A `Choice`; or `Choices`, for a slate or a batch.
        """
        setup, k = self._setup, None if k is None else _checks.count("k", k)
        with self._lock:
            model, _, _, roster = self._memory
            offers, is_batch = _requests.read_offers(setup, roster, request)
            requests = _requests.as_requests(setup, roster, model.slots, offers, offered, is_batch)
            answers, waiting = answer(setup, self._memory, self._dice, self._waiting, requests, k)
            self._dice, self._waiting = self._dice.after(len(requests)), waiting
        return Choices(answers) if is_batch else answers[0]

    def learn(self, choice: Choice | Iterable[Any], reward: ArrayLike) -> None:
        """Take in what choices paid, in any order and however late. Give each once.

        Args:
            choice: what `choose` returned, or a list of that. It may be from before a `save`, or
                from a fork. Feedback on an action that has been removed is dropped.
            reward: a number for each choice, and in a slate for each slot.
        """
        setup = self._setup
        choice = list(choice) if isinstance(choice, Iterator) else choice
        with self._lock:
            memory = self._memory
            lesson = _lessons.from_feedback(
                setup, memory.roster, memory.model.slots, choice, reward
            )
            if lesson and _memory.is_ordinary(lesson):
                self._memory = memory.counting(lesson, self._stream)
                memory.teach(lesson)
            elif lesson:
                self._memory = _memory.taught_with_care(setup, memory, [lesson], self._stream)
            if self._waiting.tags or self._waiting.trials:
                self._waiting = self._waiting.minus(flat(choice))

    def records(
        self, request: Any, choice: Choice | Iterable[Any], reward: ArrayLike
    ) -> list[dict[str, Any]]:
        """The lines of a log that `jaxsketch evaluate` reads: one for each choice or slot.

        Args:
            request: what `choose` was given.
            choice: what it returned.
            reward: as for `learn`.

        Returns:
            For a dense context or a table's row, rows for a CSV file: its columns, then `action`,
            `reward`, `propensity` and `offered`. For any other request, events in Vowpal Wabbit's
            DSJSON, to write as a line of JSON each.
        """
        return _records.records(self._setup, self._memory.roster, request, choice, reward)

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
            log: what `envs.replay` or `data.load_log` makes, which holds the other arguments too.
                Or n rows: the played arms or the contexts, dense, sparse or raw; or (n, K, d).
            rewards: (n,).
            actions: (n,), where a row alone does not say what was played.
            probabilities: (n,): the logger's. Only `exp3` needs them.

        Returns:
            This agent.
        """
        setup, columns = self._setup, (log, rewards, actions, probabilities)
        with self._lock:
            memory = self._memory
            lessons = _lessons.from_log(setup, memory.roster, memory.model.slots, *columns)
            self._memory = _memory.taught_with_care(setup, memory, lessons, self._stream)
        return self

    def add_actions(self, *names: Action) -> None:
        """Give each name a model that has learnt nothing."""
        with self._lock:
            self._memory = _memory.with_roster(self._setup, self._memory, self._own().plus(names))

    def remove_actions(self, *names: Action) -> None:
        """Forget these actions and their models. To rest one for a while, use `offered`."""
        with self._lock:
            self._memory = _memory.with_roster(self._setup, self._memory, self._own().minus(names))

    def fork(self, seed: int | None = None) -> Self:
        """A copy for one server. It also keeps what it learns from now on, for `merge`.

        Args:
            seed: decides its draws. By default the system gives one, so that no two forks agree.

        Returns:
            The fork. Its state and its `learn` cost twice as much.
        """
        dice = Dice(secrets.randbits(64) if seed is None else check_seed(seed))
        (setup, memory, _, waiting), seen = self.__getstate__()
        waiting = Waiting(trials=waiting.trials)
        return self._of((setup, _memory.forked(setup, memory), dice, waiting), seen)

    def merge(self, *others: "Agent") -> Self:
        """Take in what other agents have learnt, and count no round twice. They stay as they are.

        Args:
            *others: forks of this agent or of the one that it is a fork of; that one itself; or
                agents of the same policy that share no round with this one.

        Returns:
            This agent.

        Raises:
            ValueError: if rounds that both have learnt cannot be told from the rest, or if the
                policy's states cannot be merged.
        """
        if odd := [other for other in others if not isinstance(other, Agent)]:
            raise ValueError(f"merge takes agents, as in agent.merge(a, b); got {odd[0]!r:.60}.")
        copies = [other.__getstate__()[0] for other in others]  # So that no two locks are held.
        with self._lock:
            memory = self._memory
            for setup, theirs, *_ in copies:
                check_alike(self._setup, setup)
                memory = _memory.merged(self._setup, memory, theirs)
            self._memory, self._stream = memory, new_stream()
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all of the agent to one private `.npz` file, which is replaced whole or not at all.

        Rows that wait in a sketch's buffer are first compacted, in this agent too.

        Args:
            path: the file.

        Raises:
            ValueError: if another agent has saved there since this one read or wrote the file, and
                what it learnt would be lost.
        """
        with self._lock:
            memory = self._memory.compacted()
            parts = self._setup, memory, self._dice, self._waiting
            self._seen, self._memory = _file.write(path, parts, self._seen), memory

    @classmethod
    def load(cls, path: str | os.PathLike[str], policy: Policy | None = None) -> Self:
        """Read an agent, which goes on exactly as the saved one would. Nothing is unpickled.

        Args:
            path: the file that `save` or `jaxsketch evaluate` wrote.
            policy: needed if the saved one held your own code. It may also explore in another way
                than the saved one; any other difference is refused.

        Returns:
            The agent.
        """
        check_process()
        return cls._of(*_file.read(path, policy))

    @classmethod
    def _of(cls, parts: _file.Parts, seen: _file.Seen) -> Self:
        agent = cls.__new__(cls)
        agent.__setstate__((parts, seen))
        return agent

    def _own(self) -> Roster:
        if not self._setup.takes_contexts or self._memory.roster is None:
            raise ValueError(
                "Only an agent with a model for each of its named actions= can gain and lose "
                "them. Any other is told in each request which arms there are, or are offered=."
            )
        return self._memory.roster

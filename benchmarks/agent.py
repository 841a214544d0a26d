"""One `choose` and `learn` of an agent, against the bare jitted step and two other libraries.

Each is given a round's arms from Python, hands an action back, and then learns its reward. They
take turns at stretches of rounds, so that a change in the machine's load falls on all alike.
"""

import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import jaxsketch as js
from benchmarks import released
from benchmarks.timing import print_target

DIM, ARMS = 1024, 10
_ROUNDS = 96  # In a stretch: whole blocks of the sketch, so that each holds as many shrinks.
_TURNS = 9  # After one that compiles.
_EMBEDDING, _REQUESTS = 384, 400  # A router's features, and its requests in a stretch.
_FIRST_CHOICE = f"""
import numpy as np, jaxsketch as js
js.Agent.load("agent.npz").choose(np.ones({_EMBEDDING}))
"""
_SAVE = f"""
import jaxsketch as js
js.Agent(js.auto(), {_EMBEDDING}, actions=range(20)).save("agent.npz")
"""


class Player(NamedTuple):
    play: Callable[[int], None]  # A round, by its number.
    wait: Callable[[], object] = lambda: None  # For work that is still queued.
    rounds: int = _ROUNDS


def bare_step(arms: np.ndarray, rewards: np.ndarray) -> Player:
    """One program that chooses and learns, which no service can run: it knows the rewards."""
    policy, key = js.auto(), jax.random.key(0)
    state = jax.jit(policy.init, static_argnums=0)(DIM)

    @jax.jit(donate_argnums=0)
    def step(state: object, arms: jax.Array, rewards: jax.Array) -> tuple[object, jax.Array]:
        action = policy.select(jax.random.fold_in(key, policy.count(state)), state, arms)
        return policy.update(state, arms, action, rewards[action]), action

    def play(t: int) -> None:
        nonlocal state
        state, action = step(state, arms[t], rewards[t])
        int(action)

    return Player(play, lambda: jax.block_until_ready(state))


def agent(arms: np.ndarray, rewards: np.ndarray) -> Player:
    served = js.Agent(js.auto(), dim=DIM)

    def play(t: int) -> None:
        choice = served.choose(arms[t])
        served.learn(choice, rewards[t, choice.action])

    return Player(play, lambda: jax.block_until_ready(served.state))


def mabwiser(arms: np.ndarray, rewards: np.ndarray) -> Player:
    """It has only one model for each arm, so a round's first row is its context."""
    from mabwiser.mab import MAB, LearningPolicy

    learner = MAB(list(range(ARMS)), LearningPolicy.LinUCB())
    learner.fit([0], rewards[0, :1], arms[0, :1])

    def play(t: int) -> None:
        action = learner.predict(arms[t, :1])
        learner.partial_fit([action], rewards[t, [action]], arms[t, :1])

    return Player(play, rounds=1)


def vowpalwabbit(arms: np.ndarray, rewards: np.ndarray, from_text: bool = False) -> Player:
    """SquareCB. Its examples are parsed once a round, from text that may be written beforehand."""
    from vowpalwabbit import Workspace

    learner = Workspace("--cb_explore_adf --squarecb --quiet --bit_precision 11")
    random, line = np.random.default_rng(0), "| " + " ".join(f"{i}:%.5g" for i in range(DIM))

    def lines(t: int) -> list[str]:
        return [line % tuple(arm) for arm in arms[t].tolist()]

    written = list(map(lines, range(_ROUNDS)))

    def play(t: int) -> None:
        t %= _ROUNDS
        examples = learner.parse(written[t] if from_text else lines(t))
        ends = np.cumsum(law := learner.predict(examples))
        action = int(ends.searchsorted(random.random() * ends[-1], "right"))
        examples[action].set_label_string(f"0:{-rewards[t, action]}:{law[action]}")
        learner.learn(examples)
        learner.finish_example(examples)

    return Player(play)


def _microseconds(player: Player, first: int) -> tuple[float, float]:
    """Of a round: on the wall, and of all the process's threads."""
    began = np.array([time.perf_counter(), time.process_time()])
    for t in range(first, first + player.rounds):
        player.play(t)
    player.wait()
    return tuple(
        (np.array([time.perf_counter(), time.process_time()]) - began) / player.rounds * 1e6
    )


def router(actions: int) -> None:
    """Time each round of a router, which has a model for each action and a context of length 1."""
    random, count = np.random.default_rng(0), (1 + _TURNS) * _REQUESTS
    wanted = random.integers(actions, size=count)
    contexts = random.normal(size=(actions, _EMBEDDING))[wanted]
    contexts += random.normal(size=contexts.shape)
    contexts = (contexts / np.linalg.norm(contexts, axis=1, keepdims=True)).astype(np.float32)
    served = js.Agent(js.auto(), _EMBEDDING, actions=range(actions))

    def ours(t: int) -> None:
        choice = served.choose(contexts[t])
        served.learn(choice, float(choice.action == wanted[t]))

    players = {"agent": ours}
    if importlib.util.find_spec("vowpalwabbit"):
        from vowpalwabbit import Workspace

        learner = Workspace(f"--cb_explore {actions} --quiet")
        line = "| " + " ".join(f"{i}:%.5g" for i in range(_EMBEDDING))
        written = [line % tuple(context) for context in contexts.tolist()]

        def theirs(t: int) -> None:
            ends = np.cumsum(law := learner.predict(written[t]))
            action = int(ends.searchsorted(random.random() * ends[-1], "right"))
            learner.learn(f"{action + 1}:{-int(action == wanted[t])}:{law[action]} {written[t]}")

        players["vowpalwabbit, given text"] = theirs
    times: dict[str, list[float]] = {name: [] for name in players}
    for first in range(0, count, _REQUESTS):
        for name, play in players.items():
            for t in range(first, first + _REQUESTS):
                began = time.perf_counter()
                play(t)
                times[name] += [1e6 * (time.perf_counter() - began)] * (first > 0)
    title = f"µs a round at d = {_EMBEDDING}, {actions} actions"
    print(f"\n{title:<40}{'mean':>10}{'median':>10}{'99%':>10}")
    for name, found in times.items():
        figures = np.mean(found), *np.percentile(found, [50, 99])
        print("{:<40}{:>10,.0f}{:>10,.0f}{:>10,.0f}".format(name, *figures))
    median, slow = np.percentile(times["agent"], [50, 99])
    print_target("agent: 99th percentile / median", slow / median, 5, at_most=True)
    for name in list(players)[1:] if actions == 20 else ():
        ratio = np.mean(times["agent"]) / np.mean(times[name])
        print_target(f"agent / {name}", ratio, 2, at_most=True)


def first_choice() -> None:
    """Time a new process that loads a router and answers one request, with no compilation cache."""

    def seconds(package: str) -> float:
        variables, times = os.environ | {"PYTHONPATH": package}, []
        variables.pop("JAX_COMPILATION_CACHE_DIR", None)
        with tempfile.TemporaryDirectory() as folder:
            for program in (_SAVE, *[_FIRST_CHOICE] * 3):
                began = time.perf_counter()
                subprocess.run(
                    [sys.executable, "-c", program], cwd=folder, env=variables, check=True
                )
                times.append(time.perf_counter() - began)
        return float(np.median(times[1:]))

    now = seconds(str(released.ROOT))
    print(f"\nFrom a process's start to its first choice: {now:.1f} s")
    if released.is_there():
        with released.unpacked() as folder:
            print(f"The release: {(before := seconds(folder)):.1f} s")
        print_target("first choice: time over the release's", now / before, 1 / 3, at_most=True)


def main() -> None:
    shared_model()
    router(20)
    router(77)
    first_choice()


def shared_model() -> None:
    env = js.envs.linear(DIM, num_arms=ARMS, rank=64)
    rounds = js.rounds(jax.random.key(0), env, (1 + _TURNS) * _ROUNDS)
    peers = [peer for peer in (mabwiser, vowpalwabbit) if importlib.util.find_spec(peer.__name__)]
    given = np.array(rounds.arms), np.array(rounds.rewards)
    players = {make.__name__: make(*given) for make in (agent, bare_step, *peers)}
    if vowpalwabbit in peers:
        players["vowpalwabbit, given text"] = vowpalwabbit(*given, from_text=True)
    turns = [
        [_microseconds(player, turn * _ROUNDS) for player in players.values()]
        for turn in range(1 + _TURNS)
    ]
    times = dict(zip(players, np.swapaxes(turns[1:], 0, 1), strict=True))
    print(f"{f'µs a round at d = {DIM}, K = {ARMS}':<40}{'wall':>10}{'processor':>12}")
    for name, found in times.items():
        print("{:<40}{:>10,.0f}{:>12,.0f}".format(name, *np.median(found, axis=0)))
    print()
    for name in list(players)[1:]:
        ratio = np.median(times["agent"][:, 0] / times[name][:, 0])
        print_target(f"agent / {name}", ratio, 1.5 if name == "bare_step" else 1, at_most=True)
    if len(peers) < 2:
        print("For the other libraries: pip install '.[peers]'")

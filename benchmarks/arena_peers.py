"""The arena against code that is not ours: other libraries play the very same rounds."""

from importlib.metadata import version

import jax
import numpy as np
import pandas as pd

import jaxsketch as js
from benchmarks import libraries
from jaxsketch.arena import _reference, _scores

PROBLEMS = ("power-law", "fixed-arms", "offset")
_OURS, _TWIN = "oful", "Coba's LinUCB"


def vowpal_wabbit(arms: np.ndarray, rewards: np.ndarray, seed: int) -> np.ndarray:
    """SquareCB, untuned. It learns costs, and leaves the draw from its law to the caller."""
    from vowpalwabbit import Workspace

    learner, random = Workspace("--cb_explore_adf --squarecb --quiet"), np.random.default_rng(seed)
    actions = np.zeros(len(arms), int)
    for t, offered in enumerate(arms.tolist()):
        lines = ["|a " + " ".join(f"{i}:{x:.7g}" for i, x in enumerate(r) if x) for r in offered]
        law = np.array(learner.predict(lines))
        actions[t] = action = random.choice(len(law), p=law / law.sum())
        lines[action] = f"0:{-rewards[t, action]}:{law[action]} {lines[action]}"
        learner.learn(lines)
    learner.finish()
    return actions


def bayesianbandits(arms: np.ndarray, rewards: np.ndarray, seed: int) -> np.ndarray:
    """Thompson sampling, by one joint draw a round. It is given the intercept that it lacks."""
    from bayesianbandits import EmpiricalBayesNormalRegressor

    learner, actions = EmpiricalBayesNormalRegressor(random_state=seed), np.zeros(len(arms), int)
    for t, offered in enumerate(np.pad(arms, ((0, 0), (0, 0), (0, 1)), constant_values=1)):
        actions[t] = action = learner.sample(offered)[0].argmax()
        learner.partial_fit(offered[[action]], rewards[t, [action]])
    return actions


def coba(arms: np.ndarray, rewards: np.ndarray, seed: int) -> np.ndarray:
    """At the settings of `js.oful()`: no intercept, and β = 1. Its ridge is always 1."""
    return libraries.coba_choices(arms, rewards, alpha=1.0, features=["a"], seed=seed)


PEERS = {_TWIN: coba, "bayesianbandits": bayesianbandits, "Vowpal Wabbit": vowpal_wabbit}


def main(seeds: int) -> None:
    print(*(f"{name} {version(name)}" for name in ("coba", "bayesianbandits", "vowpalwabbit")))
    columns, regrets = {}, []
    for name in PROBLEMS:
        runs = [_play(js.arena.PROBLEMS[name], seed) for seed in range(seeds)]
        regret = pd.DataFrame([regret for regret, _ in runs])
        regrets.append(regret.to_numpy().T)
        columns[name] = regret.mean() / regret[_reference.NAME].mean()
        agreement = ", ".join(f"{share:.1%}" for _, share in runs)
        print(f"{name}: Coba and oful chose alike in {agreement} of a seed's rounds.", flush=True)
    mean, low, high = _scores.ratio(np.array(regrets), np.array(regrets)[:, :1])
    table = pd.DataFrame(columns).assign(mean=mean, low=low, high=high)
    print(f"\nRegret over the reference's, on {seeds} seeds\n{table.round(2).to_string()}")


def _play(problem: js.arena.Problem, seed: int) -> tuple[dict[str, float], float]:
    """Each player's regret, and the share of the rounds in which the twins chose alike."""
    key, env = jax.random.key(seed), problem.environment()
    ours = {_reference.NAME: js.arena.reference(*problem.reference), _OURS: js.oful()}
    actions = {
        n: js.simulate(key, policy, env, problem.horizon).action for n, policy in ours.items()
    }
    arms, rewards, means = map(np.float64, js.rounds(key, env, problem.horizon)[:3])
    actions |= {name: play(arms, rewards, seed) for name, play in PEERS.items()}
    gaps, times = means.max(axis=1, keepdims=True) - means, np.arange(problem.horizon)
    regrets = {name: gaps[times, chosen].sum() for name, chosen in actions.items()}
    return regrets, float(np.mean(actions[_OURS] == actions[_TWIN]))

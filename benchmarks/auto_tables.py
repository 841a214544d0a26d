"""`auto` on labelled tables under the paper's protocol, against OFUL as `tune` sets it."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from sklearn import datasets

import jaxsketch as js
from benchmarks.timing import print_target

_SEEDS, _MOST_ROUNDS = 40, 1000
# Those marked True were among the problems on which `auto`'s constants were chosen.
_SCALED = {
    **dict.fromkeys(("digits", "cmc", "spam", "mfeat", "cnae9"), True),
    **dict.fromkeys(("bank", "pendigits", "satimage", "mushroom", "mnist5k"), False),
}
_RAW = {
    **dict.fromkeys(("cmc", "spam", "mfeat", "wine", "bank"), True),
    **dict.fromkeys(("breast_cancer", "pendigits", "iris"), False),
}


def _table(name: str, folder: Path, scale: str) -> tuple[np.ndarray, np.ndarray]:
    if load := getattr(datasets, f"load_{name}", None):
        table = js.data.from_arrays(*load(return_X_y=True), scale=scale)
    else:
        table = js.data.load(next(folder.glob(f"{name}.*")), scale=scale)
    features = table.features
    return features.toarray() if hasattr(features, "toarray") else features, table.labels


def _regret(policy: str, features: np.ndarray, labels: np.ndarray) -> float:
    env = js.envs.classification(np.float32(features), labels)
    horizon, policies = min(env.horizon, _MOST_ROUNDS), [policy]
    tuned: Any = js.tune(policies, env, horizon=horizon).configs if policy == "oful" else policies
    seeds = _SEEDS // 2 if features.shape[1] > 500 else _SEEDS
    return float(js.sweep(tuned, env, seeds, horizon, points=1).regret[0, :, -1].mean())


def _scaled(name: str, folder: Path) -> float:
    """Both get the table as the command scales it."""
    table = _table(name, folder, "unit")
    return _regret("auto", *table) / _regret("oful", *table)


def _raw(name: str, folder: Path) -> float:
    """`auto` gets the table and a useless timestamp. OFUL gets standard scores and a constant."""
    features, labels = _table(name, folder, "none")
    times = 1.7e9 + 3e7 * np.random.default_rng(0).random(len(labels))
    scores = (features - features.mean(axis=0)) / np.maximum(features.std(axis=0), 1e-12)
    clean = np.c_[scores / np.sqrt(scores.shape[1]), np.ones(len(labels))]
    return _regret("auto", np.c_[features, times], labels) / _regret("oful", clean, labels)


def main(folder: Path) -> None:
    warnings.simplefilter("ignore", UserWarning)
    for title, tables, play, most in (("scaled", _SCALED, _scaled, 1.15), ("raw", _RAW, _raw, 1.5)):
        ratios = {}
        for name, was_seen in tables.items():
            ratios[name] = play(name, folder)
            print(f"{title} {name}{'†' * was_seen}: {ratios[name]:.2f}", flush=True)
        for part, was_seen in (("that chose the constants", True), ("others", False)):
            logs = [np.log(ratios[name]) for name in tables if tables[name] == was_seen]
            print_target(f"{title} tables, {part}", np.exp(np.mean(logs)), most, at_most=True)

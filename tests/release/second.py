"""Programs written against the second release, whose files are in `fixtures/format-2`.

To write those again, run this with that release, and `tests`, on the path.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from release.scenarios import ARMS, LABELS, REWARDS, ROWS

import jaxsketch as js

NAMES = ("mail", "call", "text")
# Each is stored after so many rounds. The blocks of `auto(4)` have three.
POLICIES = {
    "dense": (lambda: js.auto(4), 12),
    "mid_block": (lambda: js.auto(4), 11),
    "sparse": (lambda: js.auto(2, columns=4), 11),
    "exact": (lambda: js.auto(None), 11),
    "per_arm": (lambda: js.per_arm(js.auto(4), 3), 11),
}
OTHERS = {
    "directions": lambda: tuned(js.sketches.frequent_directions(3, block=2)),
    "diagonal": lambda: tuned(js.sketches.diagonal()),
    "delayed": lambda: js.delayed(js.per_arm(js.auto(4, discount=0.9)), delay=2, batch=2),
}
ROLES = "--action offer --reward click --propensity 1/3"
COMMANDS = {
    "run": "run table.csv --policy oful --set ridge=0.5 --seeds 2 --points 5",
    "problems": "run synthetic --dim 3,4 --policy oful --seeds 2 --horizon 10",
    "arena": "arena --policy uniform --problems fixed-arms --seeds 2 --no-tune",
    "table": f"evaluate log.csv {ROLES}",
    "items": f"evaluate log.csv {ROLES} --items items.csv --policy oful",
    "hashed": "evaluate log.vw --dim 64 --policy auto --sketch-size 4",
}
VISITORS = [{"age": 25, "city": "Oslo"}, {"age": 70, "city": "Rome"}, {"age": 41, "city": "Rome"}]


def tuned(sketch):
    return js.compose(js.estimators.self_tuning(sketch), js.optimism())


def offer(name, t):
    return js.sparse_arms(ARMS[t] * (ARMS[t] > 0)) if name == "sparse" else ARMS[t]


def learn(name, policy, state, rounds):
    """Play arm t mod 3 in each of the given rounds."""
    for t in rounds:
        state = policy.update(state, offer(name, t), t % 3, REWARDS[t, t % 3])
    return state


def predictions(name, policy, state):
    return np.stack(policy.predict(state, offer(name, -1)))


def served(agent, requests):
    """The estimated reward of each action, for each raw request."""
    encoding, state = agent._setup.encoding, agent.state
    offers = [own.arms for own in encoding.offers(requests)]
    offers = [js.sparse_arms(own) if encoding.sparse else np.float32(own) for own in offers]
    return np.array([agent.policy.predict(state, own).mean for own in offers])


def write_inputs():
    pd.DataFrame(ROWS).add_prefix("x").assign(kind=LABELS).to_csv("table.csv", index=False)
    ages, cities = 18 + np.arange(60) * 7 % 61, np.array(["Oslo", "Rome"])[np.arange(60) // 3 % 2]
    clicks = (np.where(cities == "Oslo", 2, ages > 50) == LABELS).astype(int)
    log = {"age": ages, "city": cities, "offer": np.array(NAMES)[LABELS], "click": clicks}
    pd.DataFrame(log).to_csv("log.csv", index=False)
    pd.DataFrame({"id": NAMES, "price": [1, 9, 2]}).to_csv("items.csv", index=False)
    rows = zip(LABELS, clicks, ages, cities, strict=True)
    Path("log.vw").write_text(
        "".join(f"{k + 1}:{-r}:0.3333 | age:{a} city={c}\n" for k, r, a, c in rows)
    )


def record_others():
    for name, make in OTHERS.items():
        policy = make()
        state = learn(name, policy, policy.init(6, num_arms=3), range(11))
        js.save_state(f"state-{name}.npz", state, policy=policy)
        yield name, [predictions(name, policy, state).tolist()]


def record():
    found = dict(record_others())
    for name, (make, rounds) in POLICIES.items():
        policy = make()
        state = learn(name, policy, policy.init(6), range(rounds))
        js.save_state(f"state-{name}.npz", state, policy=policy)
        actions = NAMES if name == "per_arm" else None
        js.Agent(policy, 6, actions=actions, state=state).fork(1).save(f"agent-{name}.npz")
        later = learn(name, policy, state, range(rounds, 19))
        found[name] = [predictions(name, policy, own).tolist() for own in (state, later)]
    write_inputs()
    for name, line in COMMANDS.items():
        subprocess.run(
            [sys.executable, "-m", "jaxsketch", *line.split(), "--out", name], check=True
        )
        if line.startswith("evaluate"):
            found[name] = served(js.Agent.load(f"{name}/agent.npz"), VISITORS).tolist()
    Path("predictions.json").write_text(json.dumps(found) + "\n")
    for lock in Path().glob("**/*.lock"):
        lock.unlink()


if __name__ == "__main__":
    os.makedirs(sys.argv[1])
    os.chdir(sys.argv[1])
    record()

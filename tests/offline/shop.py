"""The shop of `docs/service.md`. Uniform play earns 0.133 there, and the best policy 0.30."""

import numpy as np
import pandas as pd

import jaxsketch as js

OFFERS = np.array(["bike", "book", "skis"])
ROLES = {"action": "offer", "reward": "click", "propensity": "p"}
ROWS = 2000


def visitors(rng, count=ROWS):
    return pd.DataFrame(
        {"age": rng.integers(18, 80, count), "city": rng.choice(["Oslo", "Rome"], count)}
    )


def rates(people, offers):
    liked = np.where(people.city == "Oslo", "skis", np.where(people.age < 50, "bike", "book"))
    return np.where(offers == liked, 0.3, 0.05)


def logged(seed, agent=None, count=ROWS):
    """What uniform play logs, or an agent that learns nothing meanwhile."""
    rng = np.random.default_rng(seed)
    people, offers, chances = visitors(rng, count), rng.choice(OFFERS, count), 1 / 3
    if agent is not None:
        choices = agent.choose(people)
        offers, chances = choices.action, choices.probability
    clicks = rng.random(count) < rates(people, offers)
    return people.assign(offer=offers, click=clicks.astype(int), p=chances)


def evaluated(rows, policies=None, **reading):
    """The evaluation, and the agent that the command would write."""
    log = js.data.load_log(rows, **ROLES, **reading)
    found = js.offline.evaluate(log, policies)
    return found, js.Agent(
        found.policy, encoding=log.encoding, state=found.state, floor=found.floor
    )


def earnings(agent, **columns):
    people = visitors(np.random.default_rng(99))
    return rates(people, agent.choose(people.assign(**columns)).action).mean()

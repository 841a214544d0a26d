"""Programs written against the first release. `record.py` stored what they gave there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxsketch as js

# Whole multiples of a power of two, and so the same bits on every machine.
ROWS = np.float32((np.arange(60 * 6).reshape(60, 6) ** 3 % 1009 - 504) / 1024)
LABELS = np.arange(60) % 3
ARMS = ROWS.reshape(20, 3, 6)
REWARDS = ARMS[..., 0] - ARMS[..., 1]


def network(params, x):
    return params["out"] @ jnp.tanh(params["in"] @ x)


WEIGHTS = {"in": ROWS[:2], "out": ROWS[2, :2]}


class Scaled(js.sketches.Sketch):
    """A user's sketch, as the guide describes one: the diagonal of X'X."""

    def __init__(self, ridge):
        self.ridge = ridge

    def init(self, dim, *, key=None, dtype=None):
        return jnp.zeros(dim, dtype)

    def append(self, state, vectors, index):
        return state + vectors[index] ** 2

    def whiten(self, state, vectors):
        return vectors / jnp.sqrt(state + self.ridge)


class Twice(js.Exploration):
    """A user's way to explore, as the guide describes one."""

    def scores(self, key, belief, beta):
        return belief.mean + 2 * beta * belief.width


class Coins(NamedTuple):
    chances: jax.Array

    def init(self, key):
        return jax.random.permutation(key, self.chances)

    def draw(self, key, world, t):
        rewards = jax.random.bernoulli(key, world).astype(float)
        return js.envs.Round(jnp.eye(len(world)), rewards, expected=world)


POLICIES = {
    "oful": lambda: js.oful(),
    "discounted": lambda: js.oful(discount=0.9),
    "sketched_ts": lambda: js.sketched_ts(3, block=2),
    "sketched_ucb": lambda: js.sketched_ucb(2),
    "adaptive_soful": lambda: js.adaptive_soful(capacity=2),
    "cbrap": lambda: js.cbrap(3),
    "diagonal_ucb": lambda: js.diagonal_ucb(),
    "square_cb": lambda: js.square_cb(),
    "epsilon_greedy": lambda: js.epsilon_greedy(optimizer="adam"),
    "uniform": lambda: js.uniform(),
    "mlp_ts": lambda: js.mlp_ts(2, hidden=2, replay_size=8, batch_size=2),
    "neural_ucb": lambda: js.neural_ucb(network, WEIGHTS, js.sketches.diagonal(), replay_size=8),
    "per_arm": lambda: js.per_arm(js.soful(3, block=2), 3),
    "per_arm_gradient": lambda: js.per_arm(js.square_cb(), 3),
    "delayed": lambda: js.delayed(js.per_arm(js.oful(), 3), delay=3, batch=2),
    "own_sketch": lambda: js.linear_policy(Scaled(1.0), js.thompson()),
    "own_exploration": lambda: js.linear_policy(js.sketches.exact(), Twice(), beta=0.5),
}
SKETCHES = {
    "exact": js.sketches.exact,
    "frequent_directions": lambda: js.sketches.frequent_directions(2, block=2),
    "adaptive": lambda: js.sketches.adaptive(capacity=2),
    "truncated_svd": lambda: js.sketches.truncated_svd(2),
    "random_projection": lambda: js.sketches.random_projection(2),
    "diagonal": js.sketches.diagonal,
}


def learn(policy, state, rounds):
    """Play arm t mod 3 in each of the given rounds, and then predict."""

    def step(state, t):
        arms, rewards = jnp.asarray(ARMS)[t], jnp.asarray(REWARDS)[t]
        return policy.update(state, arms, t % 3, rewards[t % 3]), None

    @jax.jit
    def run(state):
        state = jax.lax.scan(step, state, jnp.asarray(rounds))[0]
        return state, jnp.stack(policy.predict(state, ARMS[-1]))

    return run(state)


def environments():
    """Each kind of environment, with the other arguments of its stored sweep."""
    per_arm, envs = {"wrap": js.per_arm}, js.envs
    logged = (LABELS, ROWS[:, 0] > 0, np.full(60, 0.25))
    return {
        "linear": (envs.linear(4, num_arms=3), {"horizon": 10}),
        "fixed": (envs.fixed(ARMS[0], ROWS[5]), {"horizon": 10}),
        "classification": (envs.classification(ROWS, LABELS), {}),
        "sparse": (envs.classification(sparse.csr_array(ROWS * (ROWS > 0)), LABELS, 1), {}),
        "multiclass": (envs.multiclass(ROWS, LABELS), per_arm),
        "regression": (envs.regression(ROWS, ROWS[:, 0], 3, 0.5), {}),
        "from_arrays": (envs.from_arrays(ARMS, REWARDS, mask=REWARDS > -0.6), {}),
        "replay": (envs.replay(ROWS, *logged), per_arm),
        "own": (Coins(jnp.array([0.25, 0.75])), {"horizon": 10}),
        "killed": (envs.fixed(ARMS[1], ROWS[6]), {"horizon": 3000, "points": 10}),
    }


def sweep(name, out, seeds=2, **changes):
    env, settings = environments()[name]
    return js.sweep("oful", env, seeds, out=out, chunk_size=2, ridge=0.5, **settings | changes)

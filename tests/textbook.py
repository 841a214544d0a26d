"""A sketch as a user would write it from the paper. As a script, it plays batches of runs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import jaxsketch as js


class State(NamedTuple):
    rows: jax.Array
    pending: jax.Array


@js.kit.pytree
class Textbook(js.sketches.Sketch):
    ridge: jax.Array
    size: int = js.kit.static()

    def init(self, dim, *, key=None, dtype=None):
        return State(jnp.zeros((2 * self.size, dim), dtype), jnp.int32(0))

    def period(self, state):
        return self.size

    def pending(self, state):
        return state.pending

    def append(self, state, vectors, index):
        rows = state.rows.at[self.size + state.pending].set(vectors[index])
        return State(rows, state.pending + 1)

    def compact(self, state):
        _, values, directions = jnp.linalg.svd(state.rows, full_matrices=False)
        values = jnp.sqrt(jnp.maximum(values**2 - values[self.size - 1] ** 2, 0))
        return State(values[:, None] * directions, jnp.int32(0))

    def whiten(self, state, vectors):
        gram = state.rows @ state.rows.T + self.ridge * jnp.eye(len(state.rows))
        inside = jnp.linalg.solve(gram, state.rows @ vectors.T).T
        return jnp.hstack([(vectors - inside @ state.rows) / jnp.sqrt(self.ridge), inside])


def make(sketch_size=16, ridge=1.0):
    return js.compose(js.estimators.ridge(Textbook(ridge, sketch_size)), js.optimism())


if __name__ == "__main__":
    env, keys = js.envs.linear(128, rank=8), jax.vmap(jax.random.key)(jnp.arange(20))
    swept = js.sweep({"textbook": make}, env, 20, 64).regret[0, :, -1]
    mapped = jax.vmap(lambda key: js.simulate(key, make(), env, 64).regret.sum())(keys)
    print(float(swept.mean()), float(mapped.mean()))

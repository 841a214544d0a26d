"""What every environment must do."""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch.arms import dense
from jaxsketch.envs.base import Environment, Round, next_world, probe, reacts
from jaxsketch.policies.uniform import uniform
from jaxsketch.simulation import simulate
from jaxsketch.testing._checking import (
    Names,
    expect,
    expect_close,
    expect_equal,
    expect_shapes,
    is_finite,
    keys,
    needs,
    on_host,
    row_of,
    run,
)
from jaxsketch.testing._transformations import expect_shards

_ROUNDS = 8


class _Turn(NamedTuple):
    given: tuple[Any, ...]  # The arguments of `_Subject.react`.
    round: Round
    after: Any


def _allowed(round_: Round) -> Any:
    return np.ones(len(round_.arms), bool) if round_.mask is None else round_.mask


class _Subject:
    def __init__(self, env: Environment) -> None:
        self.env = env
        self.horizon = min(getattr(env, name, None) or _ROUNDS for name in ("horizon", "limit"))
        self.horizon = min(self.horizon, _ROUNDS)
        self.keys, self.times = keys(self.horizon), np.arange(self.horizon, dtype=np.int32)

    def draw(self, key: Array, t: Any) -> Round:
        """Round t of the run that has this key."""
        world_key, round_key = jax.random.split(key)
        return self._draw(round_key, self.env.init(world_key), t)

    def _draw(self, key: Array, world: Any, t: Any) -> Round:
        round_ = self.env.draw(key, world, jnp.asarray(t))
        return round_._replace(arms=dense(round_.arms))

    def react(self, key: Array, world: Any, t: Any, action: Any) -> Any:
        return next_world(self.env, world, self.env.draw(key, world, jnp.asarray(t)), action)

    @cached_property
    def run(self) -> list[_Turn]:
        """One run of random actions, if the environment reacts."""
        turns, world, rng = [], self.env.init(self.keys[0]), np.random.default_rng(0)
        for key, t in zip(self.keys, self.times, strict=True) if reacts(self.env) else ():
            round_ = on_host(self._draw(key, world, t))
            allowed = np.flatnonzero(_allowed(round_))
            given = key, world, t, jnp.int32(rng.choice(allowed) if len(allowed) else -1)
            world = self.react(*given)
            turns.append(_Turn(given, round_, world))
        return turns

    @cached_property
    def rounds(self) -> list[Round]:
        return [on_host(self.draw(*given)) for given in zip(self.keys, self.times, strict=True)]


def shapes(subject: _Subject) -> None:
    """`draw` gives a `Round` with an entry for each arm, also where its number is traced."""
    probe(subject.env)
    round_ = jax.eval_shape(subject.draw, subject.keys[0], subject.times[0])
    for name in ("mask", "observed"):
        field = getattr(round_, name)
        expect(field is None or field.dtype == bool, f"Its {name} must be of bool.")
    if round_.parameter is not None:
        expect_shapes([round_.parameter], [round_.arms.shape[1:]], "its parameter")


def purity(subject: _Subject) -> None:
    """A round depends on the keys and its number alone, not on what was drawn before."""
    for t, wanted in reversed(list(enumerate(subject.rounds))):
        found = subject.draw(subject.keys[t], subject.times[t])
        expect_equal(found, wanted, f"Round {t} came out otherwise the second time.")


def values(subject: _Subject) -> None:
    """Allowed arms and their rewards are finite, and within the `bounds` that are declared."""
    bounds = getattr(subject.env, "bounds", None) or {}
    # A later round of a world that has not reacted may be one that no run can meet.
    for t, round_ in enumerate([turn.round for turn in subject.run] or subject.rounds):
        (arms, rewards, expected, _, observed, parameter), allowed = round_, _allowed(round_)
        shown = allowed if observed is None else allowed & observed
        outcomes = row_of((arms, expected), allowed), rewards[shown]
        expect(is_finite(outcomes), f"Round {t} holds NaN or infinity.")
        if getattr(subject.env, "finite", False):
            expect(
                is_finite(arms), f"It says that it is finite, but the arms of round {t} are not."
            )
        for name, vectors in {"arm_norm": arms[allowed], "parameter_norm": parameter}.items():
            if vectors is not None and name in bounds:
                length = np.linalg.norm(vectors.astype(np.float64), axis=-1).max(initial=0)
                expect(length <= 1.001 * bounds[name], f"Its {name} is {length:.4g} in round {t}.")


def vmap(subject: _Subject) -> None:
    """A batch of rounds, drawn under `jit` and `vmap`, equals those rounds drawn singly."""
    found = on_host(jax.jit(jax.vmap(subject.draw))(subject.keys, subject.times))
    for t, wanted in enumerate(subject.rounds):
        expect_close(row_of(found, t), wanted, f"Round {t} differs.")


def react(subject: _Subject) -> None:
    """`react` keeps the world's shapes, depends on its arguments alone, and can be batched."""
    needs(reacts(subject.env), "it has no react")
    for t, turn in reversed(list(enumerate(subject.run))):
        found = subject.react(*turn.given)
        expect_equal(found, turn.after, f"After round {t}, it reacted otherwise the second time.")
    given = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(turn.given for turn in subject.run))
    batch = on_host(jax.jit(jax.vmap(subject.react))(*given))
    for t, turn in enumerate(subject.run):
        expect_close(row_of(batch, t), turn.after, f"In a batch, the world after {t} differs.")


def rank_promotion(subject: _Subject) -> None:
    """It runs with `jax_numpy_rank_promotion="raise"`."""
    with jax.numpy_rank_promotion("raise"):
        jax.eval_shape(lambda: simulate(subject.keys[0], uniform(), subject.env, subject.horizon))


def debug_nans(subject: _Subject) -> None:
    """If its rounds are clean, it runs with `jax_debug_nans`."""
    needs(is_finite(subject.rounds), "its rounds hold NaN")
    with jax.debug_nans(True):
        subject.draw(subject.keys[0], subject.times[0])


def sharding(subject: _Subject) -> None:
    """`simulate` takes keys that are sharded on a mesh, and runs under `shard_map`."""
    expect_shards(uniform(), subject.env, subject.horizon)


CHECKS = (shapes, purity, values, vmap, react, rank_promotion, debug_nans, sharding)


def check_environment(env: Environment, *, only: Names | None = None, skip: Names = ()) -> None:
    """Check that an environment keeps the promises that make runs repeatable, and paired.

    The manual's page on testing lists the checks.

    Args:
        env: any object with `init` and `draw`, and perhaps `react`.
        only: the names of the checks to run. One that does not apply then fails.
        skip: the names of checks to leave out.

    Returns:
        Nothing, if every check passes.

    Raises:
        AssertionError: at the first check that fails, with its name and its promise.

    Examples:
        >>> js.testing.check_environment(js.envs.fixed(np.eye(2), [0.0, 1.0]), skip="sharding")
    """
    run(CHECKS, lambda: _Subject(env), type(env).__name__, only, skip)

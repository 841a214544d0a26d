"""What every environment must do."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch.arms import dense
from jaxsketch.envs.base import Environment, Round, next_world, probe, reacts
from jaxsketch.policies.uniform import uniform
from jaxsketch.simulation import simulate
from jaxsketch.testing import _expect as expect
from jaxsketch.testing._expect import is_finite, on_host
from jaxsketch.testing._runner import Names, needs, run
from jaxsketch.testing._subject import keys, row_of
from jaxsketch.testing._transformations import expect_shards

_ROUNDS = 8


class _Subject:
    def __init__(self, env: Environment) -> None:
        lengths = [getattr(env, name, None) or _ROUNDS for name in ("horizon", "limit")]
        self.env, self.horizon = env, min(_ROUNDS, *lengths)
        # The arguments of `draw`, for each round.
        self.draws = [(key, jnp.int32(t)) for t, key in enumerate(keys(self.horizon))]

    def draw(self, key: Array, t: Array, world: Any = None) -> Round:
        """Round t, by default in the first world of the run that has this key."""
        world_key, round_key = jax.random.split(key)
        round_ = self.env.draw(round_key, self.env.init(world_key) if world is None else world, t)
        return round_._replace(arms=dense(round_.arms))

    def react(self, key: Array, t: Array, world: Any, action: Array) -> Any:
        round_ = self.env.draw(jax.random.split(key)[1], world, t)
        return next_world(self.env, world, round_, action)

    @cached_property
    def reactions(self) -> list[tuple[Any, ...]]:
        """The arguments of `react`, for each round of one run of random actions."""
        found, world, rng = [], self.env.init(keys(1)[0]), np.random.default_rng(0)
        for key, t in self.draws:
            allowed = np.flatnonzero(_allowed(self.draw(key, t, world)))
            found.append((key, t, world, jnp.int32(rng.choice(allowed) if len(allowed) else -1)))
            world = self.react(*found[-1])
        return found

    @cached_property
    def rounds(self) -> list[Round]:
        """Rounds that a run can meet. If the environment reacts, they are those of one run."""
        draws = self.reactions if reacts(self.env) else self.draws
        return [on_host(self.draw(*arguments[:3])) for arguments in draws]


def _allowed(round_: Round) -> Any:
    return np.ones(len(round_.arms), bool) if round_.mask is None else round_.mask


def _expect_pure(function: Callable[..., Any], calls: list[Any], verb: str) -> None:
    first = [on_host(function(*arguments)) for arguments in calls]
    for t in reversed(range(len(calls))):
        otherwise = f"In round {t}, it {verb} otherwise the second time."
        expect.equal(function(*calls[t]), first[t], otherwise)


def _expect_batched(function: Callable[..., Any], calls: list[Any]) -> None:
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *calls)
    batch = on_host(jax.jit(jax.vmap(function))(*stacked))
    for t, arguments in enumerate(calls):
        expect.close(row_of(batch, t), function(*arguments), f"In a batch, round {t} differs.")


def shapes(subject: _Subject) -> None:
    """`draw` gives a `Round` with an entry for each arm, also where its number is traced."""
    probe(subject.env)
    round_ = jax.eval_shape(subject.draw, *subject.draws[0])
    for name in ("mask", "observed"):
        field = getattr(round_, name)
        expect.that(field is None or field.dtype == bool, f"Its {name} must be of bool.")
    if round_.parameter is not None:
        expect.shapes([round_.parameter], [round_.arms.shape[1:]], "its parameter")


def purity(subject: _Subject) -> None:
    """A round depends on the keys and its number alone, not on what was drawn before."""
    _expect_pure(subject.draw, subject.draws, "drew")


def values(subject: _Subject) -> None:
    """Allowed arms and their rewards are finite, and within the `bounds` that are declared."""
    bounds = getattr(subject.env, "bounds", None) or {}
    for t, round_ in enumerate(subject.rounds):
        (arms, rewards, expected, _, observed, parameter), allowed = round_, _allowed(round_)
        shown = allowed if observed is None else allowed & observed
        outcomes = row_of((arms, expected), allowed), rewards[shown]
        expect.that(is_finite(outcomes), f"Round {t} holds NaN or infinity.")
        if getattr(subject.env, "finite", False):
            expect.that(
                is_finite(arms), f"It declares `finite`, but the arms of round {t} are not."
            )
        for name, vectors in {"arm_norm": arms[allowed], "parameter_norm": parameter}.items():
            if vectors is not None and name in bounds:
                length = np.linalg.norm(vectors.astype(np.float64), axis=-1).max(initial=0)
                expect.that(
                    length <= 1.001 * bounds[name], f"Its {name} is {length:.4g} in round {t}."
                )


def vmap(subject: _Subject) -> None:
    """A batch of rounds, drawn under `jit` and `vmap`, equals those rounds drawn singly."""
    _expect_batched(subject.draw, subject.draws)


def react(subject: _Subject) -> None:
    """`react` keeps the world's shapes, depends on its arguments alone, and can be batched."""
    needs(reacts(subject.env), "it has no react")
    _expect_pure(subject.react, subject.reactions, "reacted")
    _expect_batched(subject.react, subject.reactions)


def rank_promotion(subject: _Subject) -> None:
    """It runs with `jax_numpy_rank_promotion="raise"`."""
    with jax.numpy_rank_promotion("raise"):
        jax.eval_shape(lambda: simulate(keys(1)[0], uniform(), subject.env, subject.horizon))


def debug_nans(subject: _Subject) -> None:
    """If its rounds are clean, it runs with `jax_debug_nans`."""
    needs(is_finite(subject.rounds), "its rounds hold NaN")
    with jax.debug_nans(True):
        subject.draw(*subject.draws[0])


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

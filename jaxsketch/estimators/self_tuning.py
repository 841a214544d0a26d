"""Least squares that finds its own units, intercept, ridge and noise level."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._core import _checks
from jaxsketch._core._clock import tick, tick_merged
from jaxsketch._core._linalg import default_dtype, ratio
from jaxsketch._core._pytree import checked, pytree, static
from jaxsketch._core._transforms import varying_as
from jaxsketch.arms import Arms, are_finite, blank, check_arms
from jaxsketch.estimators._self_tuning import _forecast, _learning, _slots
from jaxsketch.estimators._self_tuning._evidence import GRID, Evidence
from jaxsketch.estimators._self_tuning._model import Model
from jaxsketch.estimators._self_tuning._regression import Regression, Rounds, refit, shrink
from jaxsketch.estimators._self_tuning._rest import Rest
from jaxsketch.estimators.base import Belief, Estimator, Feedback
from jaxsketch.estimators.sketched import decay, expected_by, linear_settings, prior_like
from jaxsketch.sketches._many_arms import are_few
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.diagonal import Diagonal
from jaxsketch.sketches.diagonal_low_rank import DiagonalLowRank

SLOTS = 1024  # The columns that a sketch relates at once, among sparse arms' many.
_FEWEST_ROUNDS = 1e-4  # An intercept that has seen no round is as unsure as after so many.
_WILD_WIDTH = 300.0  # In units of the noise. An arm that nothing is known of has about 16.
_LEAST_RIDGE = 1 / 400  # The share of a ridge that a discount may leave, until a block ends.
_BLOCK = 16  # For a sketch other than `diagonal_low_rank`, which has its own.


@checked
class SelfTuningState(NamedTuple):
    model: Model
    evidence: Evidence
    sketch: Any  # None if the model's rows and diagonal are the whole state of the sketch.
    pending: Array  # ()
    round: Array  # ()


State = SelfTuningState


@pytree
class SelfTuning(Estimator[State]):
    sketch: Sketch
    discount: Any
    prior_mean: Array | None
    columns: int | None = static()

    ignores_positions = is_linear = True
    _kernel = "self_tuning"

    @property
    def takes_sparse_arms(self) -> bool:  # type: ignore[override]
        return self.sketch.takes_sparse_arms

    def init(
        self,
        dim: int,
        *,
        key: Array | None = None,
        dtype: DTypeLike | None = None,
        sparse: bool = False,
    ) -> State:
        dtype, sketch, sketch_state, rest = default_dtype(dtype), self.sketch, None, None
        prior_like(self.prior_mean, jnp.zeros(dim, dtype))
        kept, block = 0, _BLOCK
        if isinstance(sketch, DiagonalLowRank):
            if self.columns or (sparse and sketch.size):
                rest = Rest.empty(dim, min(self.columns or SLOTS, dim), dtype)
                dim = len(rest.columns)
            kept, block = sketch.num_kept(dim, dtype), sketch.block
        elif not isinstance(sketch, Diagonal):
            sketch_state = sketch.init(dim, key=key, dtype=dtype)
            kept = len(jax.eval_shape(lambda: sketch.rows(sketch_state, dim)))
        _check_discount(self.discount, block)
        model = Model.empty(dim, kept, block, dtype)._replace(rest=rest)
        return State(model, Evidence.empty(dtype), sketch_state, jnp.int32(0), jnp.int32(0))

    def check_arms(self, state: State, arms: Any) -> Arms:
        model = state.model
        columns = model.regression.diagonal if model.rest is None else model.rest.slots
        return check_arms(arms, columns.shape[-1], model.seen.dtype)

    def weights(self, state: State) -> Array:
        """The estimate of w*, (d,)."""
        regression, rest = state.model.regression, state.model.rest
        weights = regression.estimate()
        if rest is not None:
            others = rest.read().weights[:, regression.choice]
            weights = others.at[rest.columns].set(weights, mode="drop")
        return weights + prior_like(self.prior_mean, weights)

    def predict(self, state: State, arms: Arms) -> tuple[Array, Array]:
        belief = self._belief(state, arms)
        return belief.mean + state.evidence.rewards.mean, belief.width

    def believe(self, state: State, arms: Arms) -> Belief:
        """Means without their offset, and widths in the rewards' units, each times its radius."""
        mean, width, draw, *_ = self._belief(state, arms)
        # A wild arm is never learnt, so its width would never fall. All such arms count as one.
        wild, is_wild = state.model.wild, (width > _WILD_WIDTH) & jnp.isfinite(mean + width)
        mean = jnp.where(is_wild, wild.mean - state.evidence.rewards.mean * (wild.size > 0), mean)
        narrowed = jnp.where(is_wild, lax.rsqrt(jnp.maximum(wild.size, _FEWEST_ROUNDS)), width)

        noise = _noise(state)
        has_no_noise = noise == 0  # All rewards were equal, so only the widths tell arms apart.
        if self.prior_mean is not None:
            has_no_noise &= state.evidence.rewards.size > 0
        bonus = narrowed * state.evidence.radii(narrowed) * jnp.where(has_no_noise, 1, noise)
        return Belief(mean * ~has_no_noise, bonus, lambda *how: bonus / width * draw(*how))

    def _belief(self, state: State, arms: Arms) -> Any:
        """Its means are counted from the mean reward, and its widths are in units of noise."""
        model = state.model
        mean, leverages = _forecast.forecast(model, arms)
        # Before two rows have differed there is no unit, and any other arm would set it.
        widest = ratio(model.seen > 0, GRID[0] * leverages)
        inflation = jnp.where(model.units.scales.are_known, 1, widest)
        intercept_variance = 1 / jnp.maximum(model.seen, _FEWEST_ROUNDS)

        draw = functools.partial(
            _forecast.draw,
            model,
            arms,
            _forecast.Variances(leverages, inflation, intercept_variance),
        )
        level = jnp.where(model.seen > 0, -model.level.gap(state.evidence.rewards.mean), 0)
        mean += level + expected_by(self.prior_mean, arms)
        return Belief(mean, jnp.sqrt(inflation * leverages + intercept_variance), draw)

    def append(self, state: State, feedback: Feedback) -> State:
        arms, action, reward, weight, _ = feedback
        if not are_few(arms):
            arms, action = arms[action][None], jnp.int32(0)
        state, counts = self.age(state, weight), weight > 0
        arm = blank(arms[action], counts)
        target = reward - expected_by(self.prior_mean, arm)
        model, evidence = _learning.learn(state.model, state.evidence, arms, action, target, counts)
        round_ = tick(state.round, weight, jnp.where(are_finite(arm), reward, jnp.nan))
        return State(model, evidence, state.sketch, state.pending + counts, round_)

    def age(self, state: State, rounds: Array) -> State:
        if self.discount is None:
            return state
        model, sketch_state = state.model, state.sketch
        factor = decay(self.discount, rounds, model.seen.dtype)
        if sketch_state is not None:
            sketch_state, factor = self.sketch.forget(sketch_state, factor)
        return State(model.age(factor), state.evidence.age(factor), sketch_state, *state[3:])

    def share(self, state: State, other: State) -> State:
        return state._replace(evidence=other.evidence)

    def period(self, state: State) -> int:
        return state.model.regression.block.weights.shape[-1]

    def pending(self, state: State) -> Array:
        return state.pending

    def compact(self, state: State) -> State:
        before, model = state.model, state.model.without_wild(state.evidence).refreshed()
        state = self._refitted(state._replace(model=model), model.as_rounds(), 1)
        model = state.model
        if model.rest is not None:
            if self.discount is not None:
                old, new = before.units.scales, model.units.scales
                model = model._replace(rest=model.rest.restored(old, before.regression.decay, new))
            model = _slots.make_room(model)
        return state._replace(model=model.factorised())

    def check_merge(self, a: State, b: State) -> None:
        if a.sketch is not None:
            self.sketch._check_merge(a.sketch, b.sketch)

    def merge(self, a: State, b: State) -> State:
        if a.model.rest is not None:  # Columns can change their slots only between blocks.
            a, b = self.compact(a), self.compact(b)
            first, second = _slots.align(a.model, b.model)
            a, b = a._replace(model=first), b._replace(model=second)
        a, b = _without_wild(a, b), _without_wild(b, a)
        model, rounds = a.model.joined(b.model)
        evidence, sketch_state = a.evidence.merge(b.evidence), a.sketch
        if sketch_state is not None:
            zeros = jnp.zeros_like(rounds.diagonal)
            sketch_state = self.sketch.join(sketch_state, b.sketch, zeros, zeros).state
        both = State(model, evidence, sketch_state, a.pending, tick_merged(a.round, b.round))
        both = self._refitted(both, rounds, 2)
        return both._replace(model=both.model.factorised())

    def _refitted(self, state: State, rounds: Rounds, num_models: int) -> State:
        """Find the weights again, choose a ridge, and shrink the rounds of so many models."""
        model, evidence, sketch_state = state.model, state.evidence.without_wild(), state.sketch
        units, kept = model.units, model.regression.num_kept
        weights, sums, gram = refit(rounds, units.scales.columns, model.regression.choice)
        correction = model.correction + sums.at[0].subtract(model.provisional)
        if sketch_state is None:
            loadings, dropped = shrink(rounds.loadings, gram, kept)
            diagonal = rounds.diagonal + dropped
        else:
            sketch_state = self.sketch.update_batch(
                sketch_state, rounds.loadings[:, num_models * kept :].T
            )
            loadings, diagonal = loadings_and_diagonal(self.sketch, sketch_state, rounds.diagonal)
        length = self.period(state)
        regression = Regression.empty(len(diagonal), kept, length, diagonal.dtype)._replace(
            loadings=jnp.pad(loadings, ((0, 0), (0, length))),
            diagonal=diagonal,
            weights=weights,
            scales=units.scales.columns,
            choice=evidence.plus(correction).choice(),
        )
        model = model._replace(
            regression=varying_as(weights, regression),
            provisional=jnp.zeros_like(model.provisional),
            correction=correction,
        )
        return State(model, evidence, sketch_state, jnp.zeros_like(state.pending), state.round)

    def skips_zeros(self, state: State) -> bool:
        return state.model.rest is not None and self.discount is None

    def settings(self) -> dict[str, Any]:
        own = {"ridge": jnp.nan, "discount": self.discount, "prior_mean": self.prior_mean}
        return self.sketch.settings() | own | {"columns": self.columns, "tunes_itself": True}

    def summarise(self, state: State) -> dict[str, Array]:
        scales, choice = state.model.units.scales, state.model.regression.choice
        ridge = jnp.asarray(GRID, scales.length.dtype)[choice] * scales.length * scales.median**2
        found = {} if state.sketch is None else self.sketch.summarise(state.sketch)
        return found | {"learnt_ridge": ridge, "learnt_noise": _noise(state)}


def loadings_and_diagonal(sketch: Sketch, state: Any, like: Array) -> tuple[Array, Array]:
    """The B' and u for which a sketch has X'X as B'B + diag(u), in the type of `like` (d,)."""
    diagonal = jnp.maximum(sketch.floor(state) - jnp.asarray(sketch.ridge, like.dtype), 0)
    return sketch.rows(state, len(like)).T, jnp.full_like(like, diagonal)


def _without_wild(state: State, other: State) -> State:
    """Undo a wild value that only the other state's rounds show to be one, before the two merge."""
    (model, own, *_), evidence = state, state.evidence.beside(other.evidence)
    units = model.units.beside(other.model.units)
    model = model._replace(units=units).without_wild(evidence)
    evidence = evidence.without_wild()
    return state._replace(
        model=model._replace(units=model.units._replace(learnt=state.model.units.learnt)),
        evidence=evidence._replace(rewards=evidence.rewards._replace(size=own.rewards.size)),
    )


def _noise(state: State) -> Array:
    model = state.model
    return state.evidence.plus(model.correction).noise(model.regression.choice)


def _check_discount(discount: Any, block: int) -> None:
    if discount is not None and not _checks.is_traced(discount) and discount**block < _LEAST_RIDGE:
        raise ValueError(
            f"A discount of {discount} remembers too few rounds to find a ridge by. With "
            f"blocks of {block} rounds, it must be at least {_LEAST_RIDGE ** (1 / block):.2f}."
        )


def self_tuning(
    sketch: Sketch,
    *,
    discount: Any = None,
    prior_mean: ArrayLike | None = None,
    columns: int | None = None,
) -> SelfTuning:
    """Ridge regression with an intercept, at eight ridges that share one sketch.

    The marginal likelihood chooses the ridge that plays, and each column's ridge is in that
    column's unit. A wild row is left out, and a wild reward is truncated. The widths that a way to
    explore gets include the noise level and a radius, so `beta=1` suits any data. `predict` gives
    widths in units of the noise, as for any estimator, and `summarise` gives the `learnt_noise`,
    and the `learnt_ridge` of a column in the usual unit.

    Args:
        sketch: the sketch of the chosen arms. Its own ridge is not used. `diagonal_low_rank` gives
            its size and its block, and its directions are then ranked in the columns' units. Any
            other sketch gets the rows as they are, 16 at a time.
        discount: the weight that past rounds keep at each new one, or None to forget nothing.
        prior_mean: (d,): where the weights start, and where a discount returns them. By default 0.
        columns: the most columns that a `diagonal_low_rank` sketch relates at once. The others
            have only their diagonal, and a round of sparse arms costs the same at any d. By
            default all, or 1,024 where `init` is told `sparse=True`.

    Returns:
        An estimator, for `compose`.

    Examples:
        >>> policy = js.compose(js.estimators.self_tuning(js.sketches.diagonal()), js.epsilon())
        >>> rows = jnp.array([[0.0], [1e6], [2e6], [3e6]])
        >>> state = policy.update_batch(policy.init(1), rows, jnp.array([5.0, 6.0, 7.0, 8.0]))
        >>> print(policy.predict(state, rows).mean.round())
        [5. 6. 7. 8.]
    """
    settings = linear_settings(sketch, discount, prior_mean)
    if columns is not None:
        columns = _checks.count("columns", columns, least=4)
        if not isinstance(sketch, DiagonalLowRank):
            raise ValueError(
                "columns needs a sketch that can move a column to its diagonal, which is "
                f"diagonal_low_rank; got {type(sketch).__name__}."
            )
    return SelfTuning(*settings, columns)

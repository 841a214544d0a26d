"""Least squares that finds its own units, intercept, ridge and noise level."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsketch._core import _checks
from jaxsketch._core._clock import tick, tick_merged
from jaxsketch._core._linalg import default_dtype
from jaxsketch._core._pytree import pytree, static
from jaxsketch.arms import Arms, blank, check_arms
from jaxsketch.estimators._columns import SparseRegressions
from jaxsketch.estimators._evidence import GRID, Evidence
from jaxsketch.estimators._regressions import Forecast, Model, Regressions
from jaxsketch.estimators.base import Belief, Estimator, Feedback
from jaxsketch.estimators.sketched import decay, expected_by, linear_settings, prior_like
from jaxsketch.sketches.base import Distribution, Sketch
from jaxsketch.sketches.diagonal_low_rank import DiagonalLowRank

_FEWEST_ROUNDS = 1e-4  # An intercept that has seen no round is as unsure as after so many.
_MOST_LEVERAGE = 1e5  # Of a row that nothing is known of. Float32 cannot resolve more.
_LEAST_RIDGE = 1 / 400  # The share of a ridge that a discount may leave, until a block ends.
SLOTS = 1024  # The columns that a sketch relates at once, among sparse arms' many.


class SelfTuningState(NamedTuple):
    model: Model
    evidence: Evidence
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

    @property
    def takes_sparse_arms(self) -> bool:  # type: ignore[override]
        return self.sketch.takes_sparse_arms

    def regressions(self, state: State) -> Regressions:
        return self._regressions(state.model.rest is not None)

    def _regressions(self, has_slots: bool) -> Regressions:
        if not (has_slots and isinstance(self.sketch, DiagonalLowRank)):
            return Regressions(self.sketch)
        return SparseRegressions(self.sketch, self.columns or SLOTS, self.discount is not None)

    def init(
        self,
        dim: int,
        *,
        key: Array | None = None,
        dtype: DTypeLike | None = None,
        sparse: bool = False,
    ) -> State:
        dtype, sketch = default_dtype(dtype), self.sketch
        prior_like(self.prior_mean, jnp.zeros(dim, dtype))
        drops_columns = isinstance(sketch, DiagonalLowRank) and sketch.size is not None
        regressions = self._regressions(self.columns is not None or (sparse and drops_columns))
        model = regressions.init(dim, len(GRID), key, dtype)
        block, discount = regressions.period(model), self.discount
        if (
            discount is not None
            and not _checks.is_traced(discount)
            and discount**block < _LEAST_RIDGE
        ):
            raise ValueError(
                f"A discount of {discount} remembers too few rounds to find a ridge by. With "
                f"blocks of {block} rounds, it must be at least {_LEAST_RIDGE ** (1 / block):.2f}."
            )
        return State(model, Evidence.none(dtype), jnp.int32(0), jnp.int32(0))

    def check_arms(self, state: State, arms: Any) -> Arms:
        return check_arms(arms, self.regressions(state).dim(state.model), state.model.seen.dtype)

    def weights(self, state: State) -> Array:
        """The estimate of w*, (d,)."""
        weights = self.regressions(state).weights(state.model, state.evidence.choice())
        return weights + prior_like(self.prior_mean, weights)

    def predict(self, state: State, arms: Arms) -> tuple[Array, Array]:
        mean, width, _ = self._forecast(state, arms)
        return mean + state.evidence.origin, width

    def believe(self, state: State, arms: Arms) -> Belief:
        """Means without their offset, and widths in the rewards' units, each times its radius."""
        mean, width, draw = self._forecast(state, arms)
        evidence, index = state.evidence, state.evidence.choice()
        noise = evidence.noise(index)
        is_blind = noise == 0  # No two rewards have differed, so only the widths tell arms apart.
        if self.prior_mean is not None:
            is_blind &= evidence.rewards[0] > 0
        mean *= ~is_blind
        scale = evidence.radii(index, width) * jnp.where(is_blind, 1, noise)
        return Belief(mean, scale * width, lambda *how: scale * draw(*how))

    def append(self, state: State, feedback: Feedback) -> State:
        arms, action, reward, weight, _ = feedback
        model, evidence, *_ = state = self.age(state, weight)
        row = blank(arms[action], weight > 0)
        target = reward - expected_by(self.prior_mean, row)
        length = self.regressions(state).distance(model, row) * weight
        unit = jnp.where(evidence.unit > 0, evidence.unit, length)
        is_first = (model.ridges == 0) & (weight > 0)
        model = model._replace(ridges=jnp.where(is_first, evidence.ridges(unit), model.ridges))
        most = _MOST_LEVERAGE * model.ridges[0]
        trust = jnp.where(length > most, most / jnp.where(length > most, length, 1), 1)
        after, surprise = self.regressions(state).learn(model, row, target, weight, trust)
        evidence = evidence.record(surprise, length, target, weight, weight * (model.seen > 0.5))
        return State(
            after, evidence, state.pending + (weight > 0), tick(state.round, weight, reward)
        )

    def age(self, state: State, rounds: Array) -> State:
        if self.discount is None:
            return state
        factor = decay(self.discount, rounds, state.model.seen.dtype)
        model = self.regressions(state).age(state.model, factor)
        return state._replace(model=model, evidence=state.evidence.age(factor))

    def share(self, state: State, other: State) -> State:
        return state._replace(evidence=other.evidence)

    def period(self, state: State) -> int:
        return self.regressions(state).period(state.model)

    def pending(self, state: State) -> Array:
        return state.pending

    def compact(self, state: State) -> State:
        model = self.regressions(state).compact(state.model, state.evidence.ridges())
        return state._replace(model=model, pending=jnp.zeros_like(state.pending))

    def check_merge(self, a: State, b: State) -> None:
        self.sketch.check_merge(a.model.sketch, b.model.sketch)

    def merge(self, a: State, b: State) -> State:
        evidence = a.evidence.merge(b.evidence)
        model = self.regressions(a).merge(a.model, b.model, evidence.ridges())
        return State(model, evidence, jnp.zeros_like(a.pending), tick_merged(a.round, b.round))

    def skips_zeros(self, state: State) -> bool:
        return state.model.rest is not None and self.discount is None

    def settings(self) -> dict[str, Any]:
        own = {"ridge": jnp.nan, "discount": self.discount, "prior_mean": self.prior_mean}
        return self.sketch.settings() | own | {"columns": self.columns, "tunes_itself": True}

    def summarise(self, state: State) -> dict[str, Array]:
        evidence, index = state.evidence, state.evidence.choice()
        found = {"learnt_ridge": evidence.ridges()[index], "learnt_noise": evidence.noise(index)}
        return self.sketch.summarise(state.model.sketch) | found

    def _forecast(self, state: State, arms: Arms) -> Forecast:
        """With the intercept. Its means are counted from the evidence's origin."""
        model, evidence = state.model, state.evidence
        model = model._replace(ridges=jnp.where(model.ridges > 0, model.ridges, evidence.ridges()))
        found = self.regressions(state).forecast(model, arms, evidence.choice())
        # Before two rows have differed there is no unit, and any other arm would set it.
        is_new = (found.width > 0) & (model.ridges[0] == 0)
        stretch = jnp.where(is_new, GRID[0] ** -0.5 / jnp.where(is_new, found.width, 1), 1)
        stretch *= model.seen > 0
        doubt = lax.rsqrt(jnp.maximum(model.seen, _FEWEST_ROUNDS))

        def draw(key: Array, distribution: Distribution) -> Array:
            key, other = jax.random.split(key)
            return stretch * found.draw(key, distribution) + doubt * distribution(
                other, (), doubt.dtype
            )

        level = jnp.where(model.seen > 0, self.regressions(state).level(model, evidence.origin), 0)
        mean = found.mean + level + expected_by(self.prior_mean, arms)
        return Forecast(mean, jnp.sqrt((stretch * found.width) ** 2 + doubt**2), draw)


def self_tuning(
    sketch: Sketch,
    *,
    discount: Any = None,
    prior_mean: ArrayLike | None = None,
    columns: int | None = None,
) -> SelfTuning:
    """`recursive` with an intercept, run at eight ridges that share one sketch.

    The marginal likelihood chooses the ridge that plays. The ridges scale with the rows' length,
    and the widths that a way to explore gets include the noise level and a radius. So with
    `beta=1`, the units of the data do not matter. `predict` gives widths in units of the noise, as
    for any estimator, and `summarise` gives the `learnt_ridge` and the `learnt_noise`.

    Args:
        sketch: the sketch of the chosen arms. Its own ridge is not used.
        discount: the weight that past rounds keep at each new one, or None to forget nothing.
        prior_mean: (d,): where the weights start, and where a discount returns them. By default 0.
        columns: the most columns that a `diagonal_low_rank` sketch relates at once. The others
            have only their diagonal, and a round of sparse arms costs the same at any d. By
            default all, or 1,024 where `init` is told `sparse=True`.

    Returns:
        An estimator, for `compose`.

    Examples:
        >>> policy = js.compose(js.estimators.self_tuning(js.sketches.diagonal()), js.epsilon())
        >>> policy.init(3).model.weights.shape
        (8, 3)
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

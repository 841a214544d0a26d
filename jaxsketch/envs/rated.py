"""An environment made from a table of ratings, which shows no item twice."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsketch._core import _checks, _hashing
from jaxsketch._core._digest import digest
from jaxsketch._core._pytree import pytree, static
from jaxsketch.envs import _inputs, _items, _rows
from jaxsketch.envs._rows import Tabular
from jaxsketch.envs.base import Round


class World(NamedTuple):
    unseen: Array  # (longest,): indices of the user's ratings; the first `left` are not yet shown
    left: Array
    seed: Array


@pytree
class Ratings(Tabular):
    """See `ratings`. `rows` holds the features of the items."""

    items: Array  # (n,): the row of each rating's item, user by user
    values: Array  # (n,)
    starts: Array  # (players,): where each playing user's ratings begin
    counts: Array  # (players,)
    num_arms: int = static()
    horizon: int = static()
    limit: int = static()
    longest: int = static()  # The most ratings that a playing user has.
    features_id: str = static()  # A hash of what the features were made from.

    fresh_arms = True
    why_limited = "No item is shown twice, so ask envs.ratings for this horizon, or more ratings."

    def init(self, key: Array) -> World:
        user_key, offer_key = jax.random.split(key)
        user = jax.random.randint(user_key, (), 0, len(self.counts), jnp.int32)
        places = jnp.minimum(jnp.arange(self.longest, dtype=jnp.int32), self.counts[user] - 1)
        seed = jax.random.bits(offer_key, (), jnp.uint32)
        return World(self.starts[user] + places, self.counts[user], seed)

    def draw(self, key: Array, world: World, t: Array) -> Round:
        offered = world.unseen[self._offer(world, jnp.arange(self.num_arms, dtype=jnp.int32))]
        rewards = self.values[offered]
        return Round(self.rows.take(self.items[offered]), rewards, expected=rewards)

    def react(self, world: World, round_: Round, action: Array) -> World:
        # Move the last item into the gap. The others stay put, so policies get similar offers.
        place, left = self._offer(world, jnp.full(1, action, jnp.int32))[0], world.left - 1
        return World(world.unseen.at[place].set(world.unseen[left]), left, world.seed)

    def _offer(self, world: World, arms: Array) -> Array:
        """The arms' positions in `unseen`. They must not use the round's key: `react` has none."""
        size = jnp.maximum(world.left, self.num_arms)
        return _hashing.shuffled(_hashing.mix(world.seed, world.left), arms, size)


def ratings(
    users: Any,
    items: Any,
    ratings: ArrayLike,
    features: Any = "low-rank",
    *,
    rank: int | None = None,
    num_arms: int = 10,
    horizon: int | None = None,
    min_ratings: int | None = None,
    intercept: bool = True,
) -> Ratings:
    """Each seed plays one user. A round offers items that they rated and have not been shown.

    The chosen item pays its rating, and is never offered again. Features that are learnt come
    only from users who never play. Those are the users with too few ratings, and enough others to
    make up half of all users. Such features are learnt from ratings less each user's own mean.

    Args:
        users: (n,) ids, of any type. They are only compared, so "007", "7" and 7 all differ.
        items: (n,) ids.
        ratings: (n,). If a user rated an item several times, the last rating counts.
        features: "low-rank" for an item's mean rating and its factors, or "sparse" for its rating
            by each user who never plays. Both give rows of length 1. Your own features are taken
            as they are, from a mapping of ids to vectors, a DataFrame indexed by id, or a pair of
            the ids and a dense or sparse matrix. Items without features are left out, with a
            warning.
        rank: the factors of "low-rank": by default 32, or all that there are.
        num_arms: K.
        horizon: the natural horizon; by default, half of `min_ratings`. Once nearly all of a
            user's items have been shown, every policy has earned the same.
        min_ratings: the ratings that a user needs in order to play. By default it is twice
            `horizon`, or the median user's number if no horizon is given.
        intercept: append a feature that is always 1, since ratings are not centred.

    Returns:
        An environment that reacts. Regret is counted from the best rating on offer.

    Examples:
        >>> users, items = np.repeat(["ann", "bo"], 4), np.tile(["7", "007", "a", "b"], 2)
        >>> js.envs.ratings(users, items, [1, 2, 4, 5, 2, 1, 5, 3], num_arms=2).horizon
        2
    """
    table, ids = _read(users, items, ratings)
    num_arms, is_learnt = _checks.count("num_arms", num_arms), isinstance(features, str)
    if rank is not None and not (is_learnt and features == "low-rank"):
        raise ValueError("rank applies only to low-rank features.")
    if not is_learnt:
        matrix, places = _items.features_by_id(features, ids)
        table = _with_features(table, places, ids)

    counts = np.bincount(table["user"])
    horizon, players = _players(counts, num_arms, horizon, min_ratings)
    players = _at_most_half(players, len(counts)) if is_learnt else players
    plays, counts = table["user"].isin(players), counts[players]
    played = table[plays].sort_values("user", kind="stable")
    used, rows = np.unique(played["item"], return_inverse=True)
    if is_learnt:
        others = [table[name][~plays].to_numpy() for name in ("user", "item", "rating")]
        matrix = _items.learn(others, len(ids), used, features, rank)
    else:
        matrix = matrix[used]
    if _checks.flag("intercept", intercept):
        matrix = _items.with_intercept(matrix)
    kept = _rows.as_rows(matrix)
    if not kept.finite:
        raise ValueError("features must be finite.")

    source = (*others, used, features) if is_learnt else jax.tree.leaves(kept)
    return Ratings(
        kept,
        items=jnp.asarray(rows, jnp.int32),
        values=_inputs.as_rewards("ratings", played["rating"], 1),
        starts=jnp.asarray(np.cumsum(counts) - counts, jnp.int32),
        counts=jnp.asarray(counts, jnp.int32),
        num_arms=num_arms,
        horizon=horizon,
        limit=int(counts.min()) - num_arms + 1,
        longest=int(counts.max()),
        features_id=digest((source, kept.shape, bool(intercept))),
    )


def _read(users: Any, items: Any, ratings: ArrayLike) -> tuple[Any, list[Any]]:
    """A DataFrame with one rating for each user and item, and the items' ids."""
    import pandas as pd

    (users, _), (items, ids) = _items.factorize("users", users), _items.factorize("items", items)
    if not users.shape == items.shape == np.shape(ratings) or not len(users):
        raise ValueError(
            "users, items and ratings must be columns of one table, with some rows; got shapes "
            f"{users.shape}, {items.shape} and {np.shape(ratings)}."
        )
    values = _inputs.numbers("ratings", ratings, len(users))
    _inputs.require("ratings", values, np.isfinite(values), "finite")
    if (values == values[0]).all():
        raise ValueError(f"Every rating is {values[0]:g}, so no item is better than another.")
    table = pd.DataFrame({"user": users, "item": items, "rating": values})
    return table.drop_duplicates(["user", "item"], keep="last"), ids


def _with_features(table: Any, places: np.ndarray, ids: list[Any]) -> Any:
    """Keep the ratings of the items that have features, and number those items by their row."""
    table = table.assign(item=places[table["item"]])
    if (unknown := table["item"] < 0).any():
        warnings.warn(
            f"{np.count_nonzero(places < 0):,} of the {len(ids):,} items have no features, such as "
            f"{ids[places.argmin()]!r}, so {unknown.sum():,} ratings are left out.",
            stacklevel=3,
        )
    return table[~unknown]


def _at_most_half(players: np.ndarray, num_users: int) -> np.ndarray:
    """Thin the players evenly, to leave half of all users for the features to be learnt from."""
    if num_users < 2:
        raise ValueError("Features are learnt from other users, and there is one. Give your own.")
    most = min(len(players), num_users // 2)
    return players[np.arange(most) * len(players) // most]


def _players(
    counts: np.ndarray, num_arms: int, horizon: int | None, least: int | None
) -> tuple[int, np.ndarray]:
    """The natural horizon, and the users who have enough ratings for it."""
    horizon = None if horizon is None else _checks.count("horizon", horizon)
    needed = (horizon or 1) + num_arms - 1  # The last round, too, offers K items.
    if least is None:
        least = max(needed, 2 * horizon if horizon else int(np.median(counts[counts > 0])))
    else:
        least = _checks.count("min_ratings", least, least=needed)
    if counts.max() < least:
        raise ValueError(
            f"A user needs {least:,} ratings to play, and the most that one has is "
            f"{counts.max():,}. Ask for a shorter horizon, fewer arms or a lower min_ratings."
        )
    natural = horizon or max(1, min(least // 2, least - num_arms + 1))
    return natural, np.flatnonzero(counts >= least)

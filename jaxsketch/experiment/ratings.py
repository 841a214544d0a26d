"""Builds the environment of --protocol ratings, from a table and its flags."""

from typing import Any

from jaxsketch import data, envs

_LEARNT = ("low-rank", "sparse")
_COLUMNS = ("user", "item", "rating", "timestamp")
_OF_ITEMS = ("item_id", "drop", "categorical", "scale")
_OF_ENVIRONMENT = ("rank", "num_arms", "min_ratings", "intercept")


def own_flags(given: dict[str, Any]) -> tuple[str, ...]:
    """Return the flags that apply, beside those for the file's layout."""
    has_file = given.get("item_features", _LEARNT[0]) not in _LEARNT
    return (*_COLUMNS, "item_features", *_OF_ENVIRONMENT, *(_OF_ITEMS if has_file else ()))


def load(
    source: str | None, horizon: int | None, layout: dict[str, Any], given: dict[str, Any]
) -> tuple[Any, dict[str, Any]]:
    """Return the environment, and the attributes that describe it in the results."""

    def some(names: tuple[str, ...]) -> dict[str, Any]:
        return {name.removesuffix("_id"): given[name] for name in names if name in given}

    if source is None:
        raise ValueError("--protocol ratings needs DATA: a table of users, items and ratings.")
    table = data.load_ratings(source, **some(_COLUMNS), **layout)
    lines = [f"{table}.", *table.notes]
    attrs: dict[str, Any] = {"data": table.name, "protocol": "ratings"}
    features = given.get("item_features", _LEARNT[0])
    kind = f"{features}, learnt from the users who do not play"
    if features not in _LEARNT:
        try:
            items = data.load_items(features, **some(_OF_ITEMS))
        except data.DataError as error:
            takes = "--item-features takes low-rank, sparse or a file, whose layout is detected."
            raise ValueError(f"{takes} {error}") from None
        features, kind = (items.ids, items.features), f"from {items}"
        lines += [f"{items.name}: {note}" for note in items.notes]
        attrs |= {"scale": given.get("scale", "unit")}
    columns = table.users, table.items, table.ratings
    env = envs.ratings(*columns, features, horizon=horizon, **some(_OF_ENVIRONMENT))
    intercept = given.get("intercept", True)
    lines += [
        f"Features: {kind}; {env.rows.shape[1]:,} in all, with {'an' if intercept else 'no'} "
        "intercept.",
        f"Each seed plays one of {len(env.counts):,} users, who have {int(env.counts.min()):,} "
        "ratings or more. No item is shown twice.",
    ]
    return env, attrs | {"description": "\n  ".join(lines), "intercept": int(intercept)}

"""Builds the environment of --protocol ratings, from a table and its flags."""

from typing import Any

from jaxsketch import data, envs
from jaxsketch.cli._options import refuse_others, take


def load(
    source: str | None, horizon: int | None, layout: dict[str, Any], given: dict[str, Any]
) -> tuple[Any, dict[str, Any]]:
    """Return the environment, and the attributes that describe it in the results."""
    features = given.pop("item_features", "low-rank")
    has_file = features not in ("low-rank", "sparse")
    columns = take(given, "user", "item", "rating", "timestamp")
    of_items = take(given, "item_id", "drop", "categorical", "scale") if has_file else {}
    what = f"--protocol ratings with --item-features {features}"
    refuse_others(given, ("rank", "num_arms", "min_ratings", "intercept"), what)
    if source is None:
        raise ValueError("--protocol ratings needs DATA: a table of users, items and ratings.")
    table = data.load_ratings(source, **columns, **layout)
    lines = [f"{table}.", *table.notes]
    attrs: dict[str, Any] = {"data": table.name, "protocol": "ratings"}
    kind = f"{features}, learnt from the users who do not play"
    if has_file:
        try:
            items = data.load_items(features, item=of_items.pop("item_id", None), **of_items)
        except data.DataError as error:
            takes = "--item-features takes low-rank, sparse or a file, whose layout is detected."
            raise ValueError(f"{takes} {error}") from None
        features, kind = (items.ids, items.features), f"from {items}"
        lines += [f"{items.name}: {note}" for note in items.notes]
        attrs |= {"scale": of_items.get("scale", "unit")}
    env = envs.ratings(table.users, table.items, table.ratings, features, horizon=horizon, **given)
    intercept = given.get("intercept", True)
    lines += [
        f"Features: {kind}; {env.rows.shape[1]:,} in all, with {'an' if intercept else 'no'} "
        "intercept.",
        f"Each seed plays one of {len(env.counts):,} users, who have {int(env.counts.min()):,} "
        "ratings or more. No item is shown twice.",
    ]
    return env, attrs | {"description": "\n  ".join(lines), "intercept": int(intercept)}

"""Load a log from a table or from one of Vowpal Wabbit's formats, and join its late rewards."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxsketch.data._errors import DataError
from jaxsketch.data._items import load_items
from jaxsketch.data._log import Log
from jaxsketch.data._logs import tabular, wabbit
from jaxsketch.data._logs.late_rewards import LateRewards
from jaxsketch.data._options import LOG_FORMATS, Column, Options
from jaxsketch.data._readers import sources
from jaxsketch.data._readers.sources import Source
from jaxsketch.data._table import Items


def load_log(
    source: Source,
    *,
    action: Column | None = None,
    reward: Column | None = None,
    cost: Column | None = None,
    propensity: Column | float | None = None,
    offered: Column | None = None,
    timestamp: Column | None = None,
    user: Column | None = None,
    items: Items | Source | None = None,
    dim: int | None = None,
    drop: Iterable[Column] = (),
    categorical: Iterable[Column] = (),
    feature: Iterable[Column] = (),
    scale: str = "standard",
    id: Column | None = None,
    rewards: Source | None = None,
    no_reward: float | None = None,
    wait: float | None = None,
    keep_requests: bool = False,
    **layout: Any,
) -> Log:
    r"""Read a log of decisions: a table, or Vowpal Wabbit's --cb, --cb_adf or DSJSON.

    In a table, columns are given by name or by position from 1. Those with no role, and an
    intercept, form the context. The Open Bandit Dataset and Vowpal Wabbit's formats need no roles.

    Args:
        source: A path, "openml:ID" or a DataFrame.
        action: The column of the actions taken. Their names are text, or whole numbers if all are.
        reward: The column of their rewards.
        cost: The column of their costs, in place of `reward`.
        propensity: The column of the probabilities with which they were taken, or one number for
            all rows, such as 0.25 or "1/3".
        offered: A column that lists the actions on offer, as in a|b or ["a", "b"].
        timestamp: A column of numbers or dates, by which the rows are put in order.
        user: The column or the hashed feature that identifies the user. One user's rows count as
            one sample. By default, one with a name such as user_id.
        items: The actions' features, by id: what `load_items` takes, or what it returns.
        dim: The columns to hash into: 2¹⁸ for Vowpal Wabbit's formats. For a table, see
            `Encoding.from_table`.
        drop: Columns or namespaces to leave out.
        categorical: Columns to take as categories just as they are written.
        feature: Columns to keep as they are, which would be left out, pooled or clipped.
        scale: Of the context and the items, as in `load`. For hashed features, "standard" brings
            each number to about ±1. Except under "none", outliers are clipped.
        id: The column of the decisions' ids. With `rewards`, by default one with a usual name.
        rewards: A table of rewards to join by id. `reward` or `cost` then names a column of it.
        no_reward: What a reward that never came is worth. It must be given if any is missing.
        wait: The seconds that a reward may take. More recent decisions are left out. By default
            it is found from the rewards.
        keep_requests: Also keep the rows as they were written, to judge a stored agent by.
        **layout: As in `load_ratings`. `format` may also be "cb", "cb_adf" or "dsjson".

    Returns:
        The rows, and the encoding that gives a new request the same features.

    Raises:
        DataError: If the log is bad or ambiguous. It names the line.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("log.vw").write_text("2:0:0.33 | sun am\n1:-1:0.5 | rain pm\n")
        >>> log = js.data.load_log("log.vw")
        >>> log.encoding.actions, log.actions.tolist(), log.rewards.tolist()
        ((1, 2), [1, 0], [0.0, 1.0])
    """
    columns = {"drop": drop, "categorical": categorical, "feature": feature}
    options = Options.with_ids(layout, **columns, scale=scale, intercept=True, is_log=True)
    if reward is not None and cost is not None:
        raise DataError("Give --reward or --cost, not both.")
    late = None
    if rewards is not None:
        own = Options.with_ids({x: layout.get(x) for x in ("encoding", "decimal", "missing")})
        with sources.errors_named_after(rewards):
            table = sources.open_file(Path(rewards), own) if sources.is_path(rewards) else rewards
            own.encoding = None  # It is the log's, and a binary file of rewards would refuse it.
            late = LateRewards(sources.read(table, own), id, reward, cost, no_reward, wait)
        reward = cost = None
    elif no_reward is not None or wait is not None:
        raise DataError("--no-reward and --wait need --rewards FILE.")
    given = {"action": action, "reward": reward, "cost": cost, "propensity": propensity}
    given |= {"offered": offered, "timestamp": timestamp, "user": user, "id": id}
    roles = {role: column for role, column in given.items() if column is not None}

    with sources.errors_named_after(source):
        file = sources.open_file(Path(source), options) if sources.is_path(source) else None
        if file and file.format in LOG_FORMATS:
            if items is not None:
                raise DataError("--items does not apply to Vowpal Wabbit's formats.")
            return wabbit.read(file, roles, dim, options, late, keep_requests)
        raw = sources.read(file or source, options)
        del file  # The text of a large log takes much memory.
    if items is not None and not isinstance(items, Items):
        items = load_items(items, scale=scale)
    with sources.errors_named_after(source):
        return tabular.read(raw, roles, items, dim, late, keep_requests)

"""The public loaders. They import the readers on use, since pandas and Arrow load slowly."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from numpy.typing import ArrayLike

from jaxsketch.data._errors import DataError
from jaxsketch.data._log import Log
from jaxsketch.data._options import LOG_FORMATS, Column, Options
from jaxsketch.data._scaling import Numbers
from jaxsketch.data._table import Items, Ratings, Table

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"

_LAYOUT = ("separator", "decimal", "encoding", "header", "skip_rows", "missing", "sheet", "format")


def load(
    source: "str | os.PathLike[str] | pd.DataFrame | None" = None,
    *,
    label: Column | None = None,
    drop: Iterable[Column] = (),
    extra: Iterable[Column] = (),
    scale: str = "unit",
    intercept: bool = False,
    categories: str = "one-hot",
    categorical: Iterable[Column] = (),
    numeric_label: bool = False,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_rows: int | None = None,
    missing: Iterable[str | float] = (),
    sheet: str | int | None = None,
    format: str | None = None,
    labelled: bool | None = None,
    feature: Iterable[Column] = (),
) -> Table:
    r"""Read a data set.

    Columns are given by name or by position from 1. A setting of None is detected.

    Args:
        source: A path, "openml:ID", a DataFrame, or None for scikit-learn's digits.
        label: The label's column. By default the source's own, or else the last one not taken
            by `drop` or `extra`.
        drop: Columns to leave out.
        extra: Numeric columns to return in `Table.extra`, and not as features. There, 5% is 0.05.
        scale: "unit", "standard", "longest" or "none"; see `rescale`.
        intercept: Whether to append, after scaling, a feature called "intercept" that is always 1.
        categories: How to code nominal columns: "one-hot" or "integer".
        categorical: Columns to take as categories just as they are written.
        numeric_label: Whether the label is a quantity, and not a class.
        separator: The character between cells, "tab", or "space" for any run of blanks.
        decimal: The decimal mark: "." or "point", "," or "comma".
        encoding: The encoding of a text file. The default is UTF-8.
        header: Whether the first row names the columns.
        skip_rows: The number of lines above the header, or above the data if there is none.
        missing: More words or numbers that mark a missing value.
        sheet: The sheet of a workbook, by name or by position from 1.
        format: "csv", "tsv", "arff", "libsvm", "parquet", "xlsx", "npz" or "npy".
        labelled: Whether there is a label at all. By default there is, except in a .npy matrix of
            numbers for which none is asked.
        feature: Columns to keep that would be left out or pooled, such as row numbers.

    Returns:
        A table whose features are (rows, features) and whose labels are (rows,).

    Raises:
        DataError: If the data is bad or ambiguous.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("pets.csv").write_text("mass,coat,kind\n4,short,cat\n31,long,dog\n")
        >>> table = js.data.load("pets.csv", label="kind", intercept=True)
        >>> table.feature_names, table.classes
        (('mass', 'coat=long', 'coat=short', 'intercept'), ('cat', 'dog'))
    """
    from jaxsketch.data import _assemble
    from jaxsketch.data._readers import sources

    options = Options(
        label=label,
        drop=drop,
        extra=extra,
        scale=scale,
        intercept=intercept,
        categories=categories,
        categorical=categorical,
        numeric_label=numeric_label,
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        header=header,
        skip_rows=skip_rows,
        missing=missing,
        sheet=sheet,
        format=format,
        labelled=labelled,
        feature=feature,
    )
    with _errors_named_after(source):
        return _assemble.assemble(*sources.read(source, options), options)


def load_ratings(
    source: Source,
    *,
    user: Column | None = None,
    item: Column | None = None,
    rating: Column | None = None,
    timestamp: Column | None = None,
    **layout: Any,
) -> Ratings:
    r"""Read a table of users' ratings of items, for `envs.ratings`.

    Columns are given by name or by position from 1. Any other is found by a usual name, such as
    userId or movieId, or else by the order below. Ids stay text, so 007 is not 7.

    Args:
        source: A path, "openml:ID" or a DataFrame. The cells of a file may be divided by "::".
        user: The column of users' ids.
        item: The column of items' ids.
        rating: The column of ratings.
        timestamp: Numbers or dates, which say which of a user's ratings of one item
            counts. Without them, the last row does.
        **layout: `separator`, `decimal`, `encoding`, `header`, `skip_rows`, `missing`, `sheet` and
            `format`, as in `load`.

    Returns:
        The ratings, in the source's order.

    Raises:
        DataError: If the data is bad or ambiguous.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("ratings.dat").write_text("1::007::5::20\n1::7::3::30\n1::007::2::10\n")
        >>> table = js.data.load_ratings("ratings.dat")
        >>> table.items.tolist(), table.ratings.tolist()
        (['007', '7'], [5.0, 3.0])
    """
    from jaxsketch.data import _ratings
    from jaxsketch.data._readers import sources

    columns = {"user": user, "item": item, "rating": rating, "timestamp": timestamp}
    options = _unlabelled_options(layout)
    with _errors_named_after(source):
        name, raw = sources.read(source, options)
        return _ratings.assemble(name, raw, columns, options)


def load_items(
    source: Source,
    *,
    item: Column | None = None,
    drop: Iterable[Column] = (),
    categorical: Iterable[Column] = (),
    scale: str = "unit",
    **layout: Any,
) -> Items:
    r"""Read a table of items' features, for `envs.ratings`.

    It is read as by `load`, and a column of lists such as Comedy|Drama gives one feature per word.

    Args:
        source: A path, "openml:ID" or a DataFrame. The cells of a file may be divided by "::".
        item: The column of ids, by name or by position from 1. By default one with a usual
            name, such as movieId, or else the first. They stay text.
        drop: Columns to leave out.
        categorical: Columns to take as categories just as they are written.
        scale: "unit", "standard", "longest" or "none"; see `rescale`.
        **layout: As in `load_ratings`.

    Returns:
        The ids, and a row of features for each.

    Raises:
        DataError: If the data is bad or ambiguous, or an id comes twice.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("films.csv").write_text("id,genres\n007,Action|Spy\n7,Crime|Action\n")
        >>> js.data.load_items("films.csv").feature_names
        ('genres=Action', 'genres=Crime', 'genres=Spy')
    """
    from jaxsketch.data import _items
    from jaxsketch.data._readers import sources

    options = _unlabelled_options(layout, drop=drop, categorical=categorical, scale=scale)
    with _errors_named_after(source):
        name, raw = sources.read(source, options)
        return _items.assemble(name, raw, item, options)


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
    items: "Items | Source | None" = None,
    dim: int | None = None,
    drop: Iterable[Column] = (),
    categorical: Iterable[Column] = (),
    feature: Iterable[Column] = (),
    scale: str = "standard",
    id: Column | None = None,
    rewards: "Source | None" = None,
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
    from jaxsketch.data._logs import tabular, wabbit
    from jaxsketch.data._logs.late_rewards import LateRewards
    from jaxsketch.data._readers import sources

    late = None
    if rewards is not None:
        with _errors_named_after(rewards):
            own = _unlabelled_options(
                {x: layout.get(x) for x in ("encoding", "decimal", "missing")}
            )
            table = sources.open_file(Path(rewards), own) if sources.is_path(rewards) else rewards
            own.encoding = None  # It is the log's, and a binary file of rewards would refuse it.
            raw = sources.read(table, own)[1]
            late = LateRewards.read(raw, own, id, reward, cost, no_reward, wait)
        reward = cost = None
    elif no_reward is not None or wait is not None:
        raise DataError("--no-reward and --wait need --rewards FILE.")
    roles = tabular.Roles(action, reward, cost, propensity, offered, timestamp, user, id)
    columns = {"drop": drop, "categorical": categorical, "feature": feature}
    options = _unlabelled_options(layout, **columns, scale=scale, intercept=True, is_log=True)
    with _errors_named_after(source):
        file = sources.open_file(Path(source), options) if sources.is_path(source) else None
        if file and file.format in LOG_FORMATS:
            table_only = roles._replace(user=None, id=None)._asdict() | {"items": items}
            return wabbit.read(file, dim, user, options, table_only, late, keep_requests)
        name, raw = sources.read(file or source, options)
        del file  # The text of a large log takes much memory.
    if items is not None and not isinstance(items, Items):
        items = load_items(items, scale=options.scale)
    with _errors_named_after(source):
        return tabular.assemble(name, raw, roles, items, dim, options, late, keep_requests)


def _unlabelled_options(layout: dict[str, Any], **others: Any) -> Options:
    if unknown := [name for name in layout if name not in _LAYOUT]:
        raise TypeError(f"There is no argument {unknown[0]!r}; a layout has {', '.join(_LAYOUT)}.")
    return Options(**layout, **others, labelled=False, has_ids=True)


@contextlib.contextmanager
def _errors_named_after(source: object) -> Iterator[None]:
    """Begin an error's message with the file that it is about."""
    try:
        yield
    except DataError as error:
        if isinstance(source, str | os.PathLike) and os.fspath(source):
            error.args = (f"{source}: {error}".encode(errors="backslashreplace").decode(),)
        raise


def from_arrays(
    features: "Numbers | pd.DataFrame",
    labels: ArrayLike,
    *,
    scale: str = "unit",
    intercept: bool = False,
    categories: str = "one-hot",
    categorical: Iterable[Column] = (),
    drop: Iterable[Column] = (),
    extra: Iterable[Column] = (),
    numeric_label: bool = False,
    missing: Iterable[str | float] = (),
    name: str = "arrays",
    feature: Iterable[Column] = (),
) -> Table:
    """Make a table from data in memory, which is left unchanged.

    Args:
        features: An array, a DataFrame or a SciPy sparse matrix, (rows, features).
        labels: (rows,), in the same order.
        scale: "unit", "standard", "longest" or "none"; see `rescale`.
        intercept: Whether to append, after scaling, a feature called "intercept" that is always 1.
        categories: How to code nominal columns: "one-hot" or "integer".
        categorical: Columns to take as categories, by name or by position from 1.
        drop: Columns to leave out.
        extra: Numeric columns to return in `Table.extra`, and not as features.
        numeric_label: Whether the label is a quantity, and not a class.
        missing: More words or numbers that mark a missing value.
        name: What to call the table.
        feature: Columns to keep that would be left out or pooled, such as row numbers.

    Returns:
        A table, as `load` gives. Its features are sparse if these are.

    Raises:
        DataError: If the data is bad or ambiguous.

    Examples:
        >>> table = js.data.from_arrays([[1.0], [np.nan], [3.0]], ["a", "b", "a"], scale="none")
        >>> table.features.ravel().tolist(), table.labels.tolist()
        ([1.0, 2.0, 3.0], [0, 1, 0])
    """
    from jaxsketch.data import _assemble
    from jaxsketch.data._readers import memory

    options = Options(
        scale=scale,
        intercept=intercept,
        categories=categories,
        categorical=categorical,
        drop=drop,
        extra=extra,
        numeric_label=numeric_label,
        missing=missing,
        feature=feature,
    )
    return _assemble.assemble(name, memory.labelled(features, labels), options)

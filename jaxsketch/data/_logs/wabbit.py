"""Read Vowpal Wabbit's logs, and parse the two text formats, --cb and --cb_adf."""

import functools
import itertools
import re
from typing import Any

from jaxsketch.data._encoding import Encoding
from jaxsketch.data._errors import DataError, quote
from jaxsketch.data._hashed import DEFAULT_DIM, Pairs
from jaxsketch.data._log import Log
from jaxsketch.data._logs import dsjson
from jaxsketch.data._logs.examples import Examples, Lines, Outcome, error_at, outcome_of
from jaxsketch.data._logs.late_rewards import LateRewards
from jaxsketch.data._namespaces import action_of, from_text, split_line
from jaxsketch.data._options import LOG_FORMATS, Column, Options
from jaxsketch.data._readers.cells import lines_of
from jaxsketch.data._readers.sources import File

_MISSPELT_SHARED = re.compile(r"\W*shared\W*[\s|]", re.IGNORECASE)
_OTHER_LABELS = {"ccb": "--ccb_explore_adf", "slates": "--slates", "ca": "continuous actions"}


def read(
    file: File,
    dim: int | None,
    user: Column | None,
    options: Options,
    table_only: dict[str, Any],
    late: LateRewards | None,
    keep_requests: bool,
) -> Log:
    """Read a log. Any setting in `table_only` that is not None is refused."""
    what = f"Vowpal Wabbit's {LOG_FORMATS[file.format]}"
    options.refuse(what, "separator", "decimal", "header", "skip_rows", "sheet")
    lists = {"categorical": options.categorical or None, "missing": options.missing or None}
    if given := [flag for flag, value in (table_only | lists).items() if value is not None]:
        raise DataError(f"--{given[0]} does not apply to {what}.")
    if late is not None and file.format != "dsjson":
        raise DataError(f"--rewards does not apply to {what}, which has no ids.")
    if options.scale in ("unit", "longest"):
        raise DataError(f"--scale {options.scale} does not apply to {what}.")
    dropped, head = [str(name) for name in options.drop], file.contents[: 2**18]
    notes = [f"Read as {what}. A reward is the negative of a cost."]
    for name in dropped:
        is_seen = all(part in head for part in name.split("="))
        doubt = "" if is_seen else ", which the first lines do not have. Is it misspelt?"
        notes.append(f"Dropped {quote(name)}{doubt or '.'}")

    encoding = Encoding.hashing((), DEFAULT_DIM if dim is None else dim, dropped)
    kept, costs = [*map(str, options.feature)], None
    rows = Examples(encoding, None if user is None else str(user), kept, keep_requests)
    if late is not None:
        costs = dsjson.late_costs(enumerate(lines_of(file.contents), 1), late, notes)
    readers: dict[str, Any] = {
        "cb": _read_cb,
        "cb_adf": _read_adf,
        "dsjson": functools.partial(dsjson.read, costs),
    }
    readers[file.format](enumerate(lines_of(file.contents), 1), rows)
    if not rows.costs:
        hint = " --rewards FILE joins rewards by EventId." * (file.format == "dsjson")
        raise DataError(f"No example in {what} has a cost and its probability.{hint}")
    return rows.log(file.name, notes, is_scaled=options.scale != "none")


def _read_cb(lines: Lines, rows: Examples) -> None:
    for number, line in lines:
        if line.isspace():
            continue
        try:
            words, _, features = _split(line)
            if words == ["shared"]:
                raise DataError("shared features belong to --format cb_adf.")
            if (found := _label(words)) is None:
                rows.skip("with no cost", number)
                continue
            codes = [rows.names[action_of(word)] for word in words]
            if len(set(codes)) < len(codes):
                raise DataError("an action is listed twice. --cb with --eval is not read.")
            outcome = found._replace(action=codes[found.action])
            rows.add(
                f"|{line.partition('|')[2]}",
                from_text(features),
                outcome,
                codes if len(codes) > 1 else [],
            )
        except DataError as error:
            raise error_at(number, line, error) from None


def _read_adf(lines: Lines, rows: Examples) -> None:
    for blank, group in itertools.groupby(lines, lambda pair: pair[1].isspace()):
        if not blank:
            _read_example(list(group), rows)


def _read_example(lines: list[tuple[int, str]], rows: Examples) -> None:
    shared: Pairs = []
    listed: list[int] = []
    outcome = None
    for number, line in lines:
        try:
            words, _, features = _split(line)
            if words == ["shared"]:
                if number != lines[0][0]:
                    raise DataError("shared features must open an example, after an empty line.")
                shared = from_text(features)
                continue
            if _MISSPELT_SHARED.match(line):
                raise DataError("the word shared must be in lower case, with no quotes.")
            if words and (found := _label(words)) is not None:
                if outcome is not None:
                    raise DataError("the example has a cost already. An empty line ends each one.")
                if words[0].startswith("shared"):
                    raise DataError("shared features cannot have a cost.")
                # As in Vowpal Wabbit, the line's place is the action, whatever its label says.
                outcome = found._replace(action=len(listed))
            listed.append(rows.item(features, from_text, features))
        except DataError as error:
            raise error_at(number, line, error) from None
    if outcome is None:
        rows.skip("with no cost", lines[0][0])
    elif len(listed) == 1 and outcome.propensity < 1:
        problem = "a lone action has the probability 1. Has an empty line cut the example in two?"
        raise error_at(*lines[-1], DataError(problem))
    else:
        rows.add("\n".join(line for _, line in lines), shared, outcome, listed)


def _split(line: str) -> tuple[list[str], str, str]:
    if "|" not in line:
        raise DataError("there is no bar, which must stand before the features.")
    return split_line(line)


def _label(words: list[str]) -> Outcome | None:
    """Parse the word that is action:cost:probability. The action returned is that word's index."""
    if len(words) > 1 and words[0] in _OTHER_LABELS:
        raise DataError(f"this is a label of {_OTHER_LABELS[words[0]]}, which is not read.")
    parts = [word.split(":") for word in words]
    full = [place for place, own in enumerate(parts) if len(own) > 2]
    if len(full) > 1:
        raise DataError("several actions have a cost and a probability, where one was taken.")
    if not full:
        if any(len(own) == 2 for own in parts):
            raise DataError("the cost has no probability. A label is action:cost:probability.")
        return None
    if len(own := parts[full[0]]) > 3 or not own[0]:
        raise DataError("a label is action:cost:probability.")
    return outcome_of(full[0], own[1], own[2])

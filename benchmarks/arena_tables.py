"""The manual's tables of the arena's results, from the files that `jaxsketch arena` left."""

import re
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from jaxsketch.arena._leaderboard import share, times
from jaxsketch.arena._reference import NAME

DOCS = Path(__file__).parents[1] / "docs"
_TUNED = " (tuned)"


def main(folder: Path) -> None:
    runs, scores = (pd.read_csv(folder / name) for name in ("arena.csv", "scores.csv"))
    page = DOCS / "choosing.md"
    text = page.read_text("utf-8")
    for name, table in {
        "scores": _scores(runs, scores),
        "problems": _problems(runs, scores),
    }.items():
        marks = f"<!-- {name} -->\n\n", f"\n\n<!-- end of {name} -->"
        text, count = re.subn(".*?".join(marks), table.join(marks), text, flags=re.DOTALL)
        if count != 1:
            raise ValueError(f"{page} must have one place for the table {name!r}.")
    page.write_text(text, "utf-8")
    shutil.copyfile(folder / "arena.png", DOCS / "images" / "arena.png")
    print(f"Rewrote the tables of {page}. Check that its words still hold.")


def _ranked(scores: pd.DataFrame) -> list[str]:
    """The untuned policies, best first."""
    names = scores.query("set == 'all'").sort_values("regret_ratio")["policy"]
    return [name for name in names if name != NAME and not name.endswith(_TUNED)]


def _scores(runs: pd.DataFrame, scores: pd.DataFrame) -> str:
    by_key = scores.set_index(["set", "policy"])
    sets = (
        scores.query("set in ('training', 'test')").groupby("set", sort=False)["problems"].first()
    )
    ends = ("", _TUNED) if runs["tuned"].any() else ("",)

    def score(set_: str, policy: str) -> str:
        if (set_, policy) not in by_key.index:
            return ""
        row = by_key.loc[set_, policy]
        return f"{times(row.regret_ratio)} ({times(row.ratio_low)}–{times(row.ratio_high)})"

    rows = [
        [
            f"`{name}`",
            *(score(set_, name + end) for end in ends for set_ in sets.index),
            *(share(by_key.loc["all", name][f"{cost}_ratio"]) for cost in ("time", "memory")),
        ]
        for name in _ranked(scores)
    ]
    titles = [f"{count} {name} problems{end}" for end in ends for name, count in sets.items()]
    return _markdown(["method", *titles, "time", "memory"], rows)


def _problems(runs: pd.DataFrame, scores: pd.DataFrame) -> str:
    ratios = runs.pivot(index="problem", columns="policy", values="regret_ratio")
    names = [name for name in _ranked(scores) if name != "uniform"]

    def cell(problem: str, name: str) -> str:
        shown = [own for own in (name, name + _TUNED) if own in ratios]
        return " / ".join(times(ratios.loc[problem, own]) for own in shown)

    rows = [
        [row.problem + r"\*" * (row.set == "test"), *(cell(row.problem, name) for name in names)]
        for row in runs.query("policy == @NAME", local_dict={"NAME": NAME}).itertuples()
    ]
    return _markdown(["problem", *(f"`{name}`" for name in names)], rows)


def _markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))

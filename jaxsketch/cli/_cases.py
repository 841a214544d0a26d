"""The problems of a run: one, or one for each point of the axes that shape an environment."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxsketch._digest import digest
from jaxsketch.cli import _own_code
from jaxsketch.cli._options import Several
from jaxsketch.envs import catalogue
from jaxsketch.envs.base import probe
from jaxsketch.experiment.loading import LoadedProblem, load_problem
from jaxsketch.sweeps import folders, grid, labels, problems
from jaxsketch.sweeps.identity import environment_id

_RESULTS = Path("results")
_ENDLESS_HORIZON = 1000


class Cases(NamedTuple):
    found: problems.Problems  # Its `policy_axes` are the axes that are left for the policies.
    read: Callable[[problems.Problem], LoadedProblem]
    fixed: Any  # Plain data that tells these problems from those of another command.

    def folder(self, problem: LoadedProblem, settings: tuple[Any, ...]) -> Path:
        """The default. More values of an axis extend it, and so does an edit to the user's code."""
        name = problem.attrs["data"]
        if self.found.several:
            return _RESULTS / f"{folders.stem(name)}-{digest((self.fixed, settings), str)[:6]}"
        own = () if catalogue.name_of(problem.env) else (self.fixed,)
        return folders.default_folder(_RESULTS, name, problem.env, (*settings, *own))


def of_data(
    source: str | None, horizon: int | None, flags: dict[str, Any], axes: dict[str, Any]
) -> Cases:
    """A flag with several values is an axis."""
    varied = {_argument(name): list(v) for name, v in flags.items() if isinstance(v, Several)}
    fixed = {name: value for name, value in flags.items() if not isinstance(value, Several)}

    def read(**point: Any) -> LoadedProblem:
        return load_problem(source, horizon=horizon, **{"noise": None, **fixed, **point})

    def make(**point: Any) -> Any:
        return read(**point).env

    found = problems.read(make, varied, [])._replace(policy_axes=axes)
    if "noise" in varied and source != "synthetic":
        first = found.problems[0].arguments
        if len({environment_id(make(**first | {"noise": x})) for x in varied["noise"]}) < 2:
            raise ValueError("--noise does not shape this problem, so give it one value.")
    return Cases(found, lambda case: read(**case.arguments), (source, _given(fixed), list(varied)))


def of_code(
    text: str,
    folder: Path | None,
    flags: dict[str, Any],
    axes: dict[str, Any],
    entries: list[grid.Config],
) -> Cases:
    """`--env`. Its constructor takes the axes and the flags that it names."""
    word = _own_code.CodeName.of(text)
    source, flags = _own_code.load(word, folder), _given(flags)
    per_arm = flags.get("protocol") == "per-arm" and bool(flags.pop("protocol"))
    is_made = problems.is_constructor(source)
    axes = dict(axes)
    for flag, value in flags.items():
        name = _argument(flag)
        if not (is_made and (name in grid.parameters(source) or grid.is_open(source))):
            if flag == "noise" and not isinstance(value, Several):  # It is R, for a radius.
                continue
            raise ValueError(f"--{flag.replace('_', '-')} does not apply to --env {text}.")
        if name in axes or any(name in entry.defaults for entry in entries):
            if not any(name in entry.defaults for entry in entries):
                raise ValueError(f"{name} is set twice. Give all its values at once, as in 1,2.")
            name = f"env_{name}"
        axes[name] = value if isinstance(value, Several) else [value]
    # To `sweep`, a list of one value still makes a dimension.
    single = {n: v[0] for n, v in axes.items() if len(v) == 1 and grid.is_one_value(v[0])}
    found = problems.read(source, axes | single, entries)
    if len(found.problems) == 1:
        found = found._replace(several=False)
    found = found._replace(policy_axes={name: axes[name] for name in found.policy_axes})
    read = functools.partial(_made, word, per_arm)
    point = {name: labels.text(value) for name, value in found.problems[0].point.items()}
    varied = [name for name in point if len(axes[name]) > 1]
    return Cases(found, read, (word.short, per_arm, point | dict.fromkeys(varied)))


def _made(word: _own_code.CodeName, per_arm: bool, case: problems.Problem) -> LoadedProblem:
    env = case.build()
    try:
        shapes = probe(env)
    except ValueError as error:
        if _own_code.places(error):
            raise
        raise ValueError(f"{word.short} did not give an environment. {error}") from None
    protocol = "synthetic" if catalogue.name_of(env) == "linear" else "own"
    protocol = "logged" if shapes.observed is not None else "per-arm" if per_arm else protocol
    name = word.name or word.short
    shown = [f"{name} {labels.text(value)}" for name, value in case.arguments.items()]
    description = f"{name}: {', '.join(shown)}" if shown else name
    return LoadedProblem(
        env, per_arm, {"data": name, "description": description, "protocol": protocol}
    )


def horizon(problem: LoadedProblem, given: int | None) -> int | None:
    """None where the environment has a length of its own."""
    if given is not None or getattr(problem.env, "horizon", None):
        return given
    return min(getattr(problem.env, "limit", None) or _ENDLESS_HORIZON, _ENDLESS_HORIZON)


def place(
    cases: Cases,
    problem: LoadedProblem,
    out: Path | None,
    settings: tuple[Any, ...],
    tell: Callable[[str], None],
) -> tuple[LoadedProblem, Path]:
    """The one problem and its folder. A folder stored with no intercept goes on without."""
    folder = out or cases.folder(problem, settings)
    might_be_stored = (out or _RESULTS).exists()
    if might_be_stored and problem.without_intercept and not folders.holds(folder, problem.env):
        plain = problem.without_intercept()
        stored = out or folders.earlier_folder(_RESULTS, plain.attrs["data"], plain.env, settings)
        if stored and folders.holds(stored, plain.env):
            tell(
                f"{stored} was stored without an intercept, so it is extended without one. "
                + ("Its log keeps its order. " if hasattr(plain.env, "shuffle") else "")
                + "To add one, give --intercept"
                + (" and another --out." if out else ".")
            )
            return plain, stored
    return problem, folder


def _argument(flag: str) -> str:
    return "num_arms" if flag == "arms" else flag


def _given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in sorted(flags.items()) if value not in (None, ())}

"""The problems of a run, one for each combination of the values that shape an environment."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxsketch._core._digest import digest
from jaxsketch._migrations.experiments import under_utf8_names
from jaxsketch.cli import _own_code, _text
from jaxsketch.cli.experiment.loading import LoadedProblem, load_problem
from jaxsketch.cli.experiment.policies import possible_policies
from jaxsketch.envs import catalogue
from jaxsketch.envs.base import probe
from jaxsketch.sweeps import driver, folders, grid, labels, problems

_RESULTS = Path("results")


class ProblemSet(NamedTuple):
    """A list of problems, each of which is loaded only when it is needed.

    Attributes:
        grid: the problems, and the axes that are left for the policies.
        load: builds one problem's environment and description.
        identity: plain values that tell these problems from another command's. They name the
            default folder, so more values of an axis, or an edit to the code, must not change them.
    """

    grid: problems.Problems
    load: Callable[[problems.SweptProblem], LoadedProblem]
    identity: Any

    def squeeze(self, by_label: dict[str, Any]) -> Any:
        """Return each problem's value as `sweep` takes it: alone, if there is only one problem."""
        return by_label if self.grid.several else next(iter(by_label.values()))


def from_data(
    source: str | None, horizon: int | None, flags: dict[str, Any], axes: dict[str, Any]
) -> ProblemSet:
    """The problems of DATA. Each flag whose value is a list is an axis of them."""
    varied = {_argument(name): value for name, value in flags.items() if isinstance(value, list)}
    fixed = {name: value for name, value in flags.items() if not isinstance(value, list)}

    def load(**point: Any) -> LoadedProblem:
        with under_utf8_names({"source": source, **fixed, **point}) as given:
            loaded = load_problem(horizon=horizon, **given)
        if "noise" in varied and loaded.attrs["protocol"] not in ("synthetic", "embeddings"):
            raise ValueError("--noise does not shape this problem, so give it one value.")
        return loaded

    found = problems.read(lambda **point: load(**point).env, varied, [])._replace(policy_axes=axes)
    identity = (source, dict(sorted(fixed.items())), list(varied))
    return ProblemSet(found, lambda problem: load(**problem.arguments), identity)


def from_code(
    spec: _own_code.CodeName,
    import_from: Path | None,
    flags: dict[str, Any],
    axes: dict[str, Any],
    named: list[dict[str, Any]],
) -> ProblemSet:
    """The problems of `--env`. A constructor is given the axes and the flags that it names.

    An argument that one of the `named` policies has too becomes the axis env_NAME.
    """
    policies, code = possible_policies(named, axes), spec.short
    source = _own_code.load(spec, import_from)
    flags, axes = dict(sorted(flags.items())), dict(axes)
    per_arm = flags.get("protocol") == "per-arm" and bool(flags.pop("protocol"))
    is_constructor = problems.is_constructor(source)
    for flag, value in flags.items():
        axis = _argument(flag)
        if not (is_constructor and (axis in grid.parameters(source) or grid.is_open(source))):
            if flag == "noise" and not isinstance(value, list):  # It is R, for --beta theory.
                continue
            raise ValueError(f"--{flag.replace('_', '-')} does not apply to --env {code}.")
        if any(axis in policy.defaults for policy in policies):
            axis = f"env_{axis}"
        elif axis in axes:
            raise ValueError(f"{axis} is set twice. Give all its values at once, as in 1,2.")
        axes[axis] = value if isinstance(value, list) else [value]

    # A list of one value would make `sweep` put that axis in the problems' labels.
    single = {n: v[0] for n, v in axes.items() if len(v) == 1 and grid.is_one_value(v[0])}
    found = problems.read(source, axes | single, policies)
    policy_axes = {axis: axes[axis] for axis in found.policy_axes}
    found = found._replace(several=len(found.problems) > 1, policy_axes=policy_axes)
    point = found.problems[0].point.items()
    fixed = {axis: labels.text(value) if len(axes[axis]) == 1 else None for axis, value in point}
    load = functools.partial(_load_own, code, spec.name or code, per_arm)
    return ProblemSet(found, load, (code, per_arm, fixed))


def _load_own(code: str, name: str, per_arm: bool, problem: problems.SweptProblem) -> LoadedProblem:
    env = problem.build()
    try:
        shapes = probe(env)
    except ValueError as error:  # It keeps its traceback, which may show the user's lines.
        error.args = (f"{code} did not give an environment. {error}",)
        raise
    protocol = "synthetic" if catalogue.name_of(env) == "linear" else "own"
    protocol = "logged" if shapes.observed is not None else "per-arm" if per_arm else protocol
    shown = [f"{argument} {labels.text(value)}" for argument, value in problem.arguments.items()]
    description = f"{name}: {', '.join(shown)}" if shown else name
    attrs = {"data": name, "description": description, "protocol": protocol}
    return LoadedProblem(env, attrs, per_arm)


def choose_folder(
    found: ProblemSet, horizon: int | None, options: driver.Options
) -> tuple[ProblemSet, Path]:
    """Return the problems as they are to be run, and their folder. A single one is loaded now."""
    out, first = Path(options.out) if options.out else None, found.grid.problems[0]
    with found.grid.naming(first):
        loaded = found.load(first)
    name, recording = loaded.attrs["data"], (options.points, options.diagnostics or None)
    if found.grid.several:
        suffix = digest((found.identity, (horizon, *recording)), str)[:6]
        return found, out or _RESULTS / f"{folders.stem(name)}-{suffix}"

    settings = (loaded.horizon(horizon), *recording)
    own = () if catalogue.name_of(loaded.env) else (found.identity,)
    folder = out or folders.default_folder(_RESULTS, name, loaded.env, (*settings, *own))
    is_new = (out or _RESULTS).exists() and not folders.holds(folder, loaded.env)
    if is_new and loaded.without_intercept:
        plain = loaded.without_intercept()
        stored = out or folders.earlier_folder(_RESULTS, name, plain.env, settings)
        if stored and folders.holds(stored, plain.env):
            loaded, folder = plain, stored
            order = "Its log keeps its order. " if hasattr(plain.env, "shuffle") else ""
            _text.note(
                f"{folder} was stored without an intercept, so it is extended without one. {order}"
                f"To add one, give --intercept{' and another --out' if out else ''}."
            )
    built = found.grid._replace(problems=[dataclasses.replace(first, source=loaded.env)])
    return found._replace(grid=built, load=lambda _: loaded), folder


def _argument(flag: str) -> str:
    return "num_arms" if flag == "arms" else flag

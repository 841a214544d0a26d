"""The same configurations on several problems, one problem at a time."""

import contextlib
import dataclasses
import enum
import json
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxsketch._pytree import size_in_bytes
from jaxsketch._storage import _problems
from jaxsketch._storage._results_file import check_attrs, storable
from jaxsketch.envs.base import Environment, probe
from jaxsketch.sweeps import driver, grid, labels, limits
from jaxsketch.sweeps.problems import Problem, Problems
from jaxsketch.sweeps.shelf import Shelf

Wrap = grid.Constructor | Sequence[grid.Constructor]


class _Varies(enum.StrEnum):
    """Stands, in a label, for an argument whose value depends on the problem."""

    GIVEN, TUNED, VARIES = "given", "tuned", "varies"


class Lineup:
    """Configurations as they were given, which each problem resolves: "20%" depends on its d."""

    def __init__(
        self,
        entries: Sequence[grid.Config],
        found: Problems,
        wrap: Wrap | Mapping[str, Wrap],
        bounds: Mapping[str, float] | None,
    ) -> None:
        self.found, self._wrap, self.bounds = found, wrap, bounds
        self._entries = [self._marked(entry) for entry in entries]
        self.points: list[grid.Config] = []  # Known once the first problem has been seen.

    def _marked(self, entry: grid.Config) -> grid.Config:
        """Mark what a problem sets, so that no axis does."""
        told = [n for n in self.found.told if n in entry.defaults and n not in entry.arguments]
        marks = dict.fromkeys(told, _Varies.GIVEN)
        settings = entry.arguments.get(grid.PER_PROBLEM, {})
        if not isinstance(settings, Mapping) or not all(
            isinstance(own, Mapping) for own in settings.values()
        ):
            raise ValueError(f"{grid.PER_PROBLEM} must be like {{'problem': {{'ridge': 0.1}}}}.")
        tuned = any(isinstance(own, grid.Tuned) for own in settings.values())
        for problem in self.found.problems if grid.PER_PROBLEM in entry.arguments else ():
            own = of_problem(f"The {grid.PER_PROBLEM} of {entry.name}", settings, problem)
            if unknown := [name for name in own if not entry.takes(name)]:
                raise ValueError(f"The policy {entry.name} takes no {unknown[0]!r}.")
            marks |= dict.fromkeys(own, _Varies.TUNED if tuned else _Varies.VARIES)
        given = {name: value for name, value in entry.arguments.items() if name in marks}
        shared = {label: (given, own) for label, own in settings.items()}
        return entry.with_arguments({**entry.arguments, **marks, grid.PER_PROBLEM: shared})

    def resolve(self, problem: Problem, env: Environment) -> list[grid.Config]:
        """A configuration for each of `points`. Two of them may come to the same here."""
        dim, bounds = probe(env).arms.shape[1], driver.known_bounds(env, self.bounds)
        if not self.points:
            axes = self.found.policy_axes
            self.points = list(grid.cross(self._entries, axes, dim, driver.check_count))
        wrap = self.wrap(problem)
        found = []
        for point in self.points:
            given, own = point.arguments[grid.PER_PROBLEM].get(problem.label, ({}, {}))
            told = {name: problem.point[name] for name in self.found.told if name in problem.point}
            values = {n: v for n, v in told.items() if point.arguments.get(n) is _Varies.GIVEN}
            values |= {**self.shared(point), **given, **own}
            entry = dataclasses.replace(point, wrappers=wrap, arguments={})
            entry = dataclasses.replace(
                entry,
                arguments={name: value for name, value in values.items() if entry.takes(name)},
                tuned=point.tuned or isinstance(own, grid.Tuned),
            )
            found += grid.expand_entries([entry], {}, dim, bounds, driver.check_count)
        return found

    def wrap(self, problem: Problem) -> tuple[grid.Constructor, ...]:
        wrap = self._wrap
        wrap = of_problem("wrap", wrap, problem) if isinstance(wrap, Mapping) else wrap
        return (wrap,) if callable(wrap) else tuple(wrap)

    @staticmethod
    def shared(point: grid.Config) -> dict[str, Any]:
        """The arguments that are the same for every problem."""
        return {
            name: value
            for name, value in point.arguments.items()
            if name != grid.PER_PROBLEM and not isinstance(value, _Varies)
        }

    def labels(self, places: Sequence[int]) -> np.ndarray:
        """The same on every problem."""
        points = [
            point.with_arguments(
                {n: v for n, v in point.arguments.items() if n != grid.PER_PROBLEM}
            )
            for point in (self.points[place] for place in places)
        ]
        return np.array([storable(label) for label in labels.labels(points)])

    def distinct(self, resolved: Sequence[Sequence[grid.Config]]) -> list[int]:
        """The points that differ from every earlier one on some problem."""
        first: dict[tuple[str, ...], int] = {}
        for place, configs in enumerate(zip(*resolved, strict=True)):
            first.setdefault(tuple(config.id for config in configs), place)
        return list(first.values())


def read_entries(policies: grid.Policies, wrap: Wrap | Mapping[str, Wrap]) -> list[grid.Config]:
    """With the wrappers of every problem, so that each one's arguments can be axes."""
    if isinstance(wrap, Mapping):
        each = ([own] if callable(own) else own for own in wrap.values())
        wrap = list(dict.fromkeys(wrapper for own in each for wrapper in own))
    return grid.read_entries(policies, wrap)


def of_problem(name: str, values: Any, problem: Problem) -> Any:
    """One value for all problems, or this problem's from a mapping by label."""
    if not isinstance(values, Mapping):
        return values
    if problem.label not in values:
        raise ValueError(
            f"{name} has nothing for the problem {problem.label!r}; it has: "
            f"{', '.join(map(repr, values)) or 'nothing'}."
        )
    return values[problem.label]


def for_one(name: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        raise ValueError(f"{name} is given by problem, so give the environments as {{name: env}}.")
    return value


def unique(configs: Sequence[grid.Config]) -> tuple[list[grid.Config], list[int]]:
    """Each configuration once, and where in that list each of `configs` is."""
    first = {config.id: config for config in reversed(configs)}
    places = {id_: place for place, id_ in enumerate(dict.fromkeys(c.id for c in configs))}
    return [first[id_] for id_ in places], [places[config.id] for config in configs]


@contextlib.contextmanager
def quietly(problem: Problem) -> Iterator[None]:
    """For a check of a problem, whose run will give the same warnings."""
    with problem.named():
        warnings.simplefilter("ignore", UserWarning)
        yield


def in_shares(
    progress: Callable[[int, int], None] | None, shares: Sequence[int], place: int
) -> Callable[[int, int], None] | None:
    """One problem's progress, as a part of the progress of all."""
    if progress is None:
        return None
    before, whole = sum(shares[:place]), sum(shares)
    return lambda done, total: progress(before + shares[place] * done // max(total, 1), whole)


class _Checked(NamedTuple):
    configs: list[grid.Config]
    horizon: int
    data_bytes: int
    options: driver.Options


def check(
    lineup: Lineup,
    seeds: Sequence[int],
    horizon: int | Mapping[str, int | None] | None,
    options: driver.Options,
) -> tuple[list[_Checked], list[int], Shelf | None]:
    """Refuse what `run` would refuse. Returns each problem's part, and the distinct points."""
    if taken := set(options.asked) & {*_problems.OWN_NAMES, "dim", "num_arms", "horizon"}:
        raise ValueError(f"The name {taken.pop()!r} is taken; give the diagnostic another.")
    found = lineup.found
    shelf = None if options.out is None else Shelf(Path(options.out))

    def one(problem: Problem) -> _Checked:
        attrs = {
            n: of_problem(f"attrs[{n!r}]", v, problem) for n, v in (options.attrs or {}).items()
        }
        rounds = of_problem("horizon", horizon, problem)
        with quietly(problem):
            env = problem.build()
            configs = lineup.resolve(problem, env)
            folder = shelf.place(problem, env) if shelf else None
            own = dataclasses.replace(options, out=folder, attrs=attrs, results_file=False)
            if shelf:
                check_attrs({name: storable(value) for name, value in attrs.items()})
            rounds = driver.check(unique(configs)[0], env, seeds, rounds, own)
            driver.check_fits(unique(configs)[0], env, options)
        return _Checked(configs, rounds, size_in_bytes(env), own)

    checked = [one(problem) for problem in found.problems]
    kept = lineup.distinct([own.configs for own in checked])
    _check_size(found, checked, len(kept), len(seeds), options)
    return checked, kept, shelf


def run(
    lineup: Lineup,
    seeds: Sequence[int],
    horizon: int | Mapping[str, int | None] | None,
    options: driver.Options,
) -> xr.Dataset:
    """Check every problem, and then run each. No two environments are held at once."""
    found, (checked, kept, shelf) = lineup.found, check(lineup, seeds, horizon, options)
    names = lineup.labels(kept)
    shares = [len(unique(own.configs)[0]) * len(seeds) * own.horizon for own in checked]

    parts: dict[str, xr.Dataset] = {}
    with shelf.open() if shelf else contextlib.nullcontext():
        for place, (problem, own) in enumerate(zip(found.problems, checked, strict=True)):
            configs, places = unique([own.configs[i] for i in kept])
            settings = dataclasses.replace(
                own.options,
                progress=in_shares(options.progress, shares, place),
                held=sum(part.nbytes for part in parts.values()),
            )
            with problem.named():
                part = driver.run(configs, problem.build(), seeds, own.horizon, settings)
            parts[problem.label] = _spread(part, places, names)
        results = _problems.join(parts, found.columns())
        parts.clear()
        if shelf and options.results_file:
            shelf.write_results(results)
    return results


def _check_size(
    found: Problems, checked: Sequence[_Checked], configs: int, seeds: int, options: driver.Options
) -> None:
    """The results have room for every round that any problem keeps."""
    horizons = {own.horizon for own in checked}
    rounds = np.unique(np.concatenate([driver.kept_rounds(h, options) for h in horizons]))
    data = [own.data_bytes for own in checked]
    made = [n for n, p in zip(data, found.problems, strict=True) if p.is_made]
    held = sum(data) - sum(made) + max(made, default=0)
    size = limits.Size(configs * len(checked), seeds, len(rounds), 2 + len(options.asked), held)
    size.check(options.memory)


def _spread(part: xr.Dataset, places: Sequence[int], names: np.ndarray) -> xr.Dataset:
    """One problem's results, with a row for every configuration of the sweep, under its label."""
    if len(places) > part.sizes["config"]:
        arguments = json.loads(part.attrs["arguments"])
        arguments["configs"] = [arguments["configs"][place] for place in places]
        part = part.isel(config=list(places)).assign_attrs(arguments=json.dumps(arguments))
    return part.assign_coords(config=np.arange(len(places)), label=("config", names))

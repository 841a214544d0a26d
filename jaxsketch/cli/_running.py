"""What `jaxsketch run` does once its flags are read: on one problem, on several, or as a search."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from jaxsketch.cli import _cases, _lineup, _terminal, _text
from jaxsketch.cli._cases import Cases
from jaxsketch.envs.base import probe
from jaxsketch.experiment.loading import LoadedProblem, with_log_checks
from jaxsketch.sizing._search import run_size_search
from jaxsketch.sweeps import driver, grid, problem_list, problems, tuning
from jaxsketch.sweeps.folders import Folder
from jaxsketch.sweeps.problem_grid import ProblemGrid

_SEARCHED = ("ridge", "beta")


@dataclasses.dataclass(frozen=True)
class Run:
    cases: Cases
    named: list[dict[str, Any]]  # The policies of `--policy`.
    bounds: dict[str, float]
    seeds: int
    max_seeds: int | None
    horizon: int | None
    tune: bool | None
    over: list[str]  # The axes of `--tune-over`.
    keep: float
    options: driver.Options  # With `--out`, if it was given.
    notes: _terminal.Notes
    record: Callable[[Path], None]  # Leaves the experiment file in a folder.

    def start(self) -> None:
        is_search = self._axes.get("sketch_size") == [_lineup.SEARCH]
        if self.max_seeds is not None and not is_search:
            raise ValueError("--max-seeds applies only to --sketch-size search.")
        if _lineup.SEARCH in self._axes.get("sketch_size", ()) and not is_search:
            raise ValueError("--sketch-size is either search, or a list of sizes.")
        if lost := [name for name in self.over if name not in self._axes or name == "sketch_size"]:
            raise ValueError(f"{lost[0]} cannot be tuned. Give its values with --set.")
        found, options = self.cases.found, self.options
        with found.problems[0].named() if found.several else contextlib.nullcontext():
            problem = self.cases.read(found.problems[0])
        out = Path(options.out) if options.out else None
        settings = (
            _cases.horizon(problem, self.horizon),
            options.points,
            options.diagnostics or None,
        )
        if found.several:
            out = out or self.cases.folder(problem, (self.horizon, *settings[1:]))
            return self._search_each(out) if is_search else self._several(out)
        problem, out = _cases.place(self.cases, problem, out, settings, self.notes.tell)
        _text.say(problem.attrs["description"])
        problem = with_log_checks(problem)
        results = self._search(found, problem, out, out) if is_search else self._one(problem, out)
        self.record(out)
        _terminal.print_report(results, out, self.keep)

    @property
    def _axes(self) -> dict[str, Any]:
        return self.cases.found.policy_axes

    def _tuning(self) -> tuple[dict[str, Any], dict[str, Any] | None]:
        """The axes to report, and the values to search; None if nothing is tuned."""
        if not (self.tune or (self.tune is None and not self.named)):
            return dict(self._axes), None
        # Only --tune makes these the values to search. Otherwise each of them is reported.
        searched = (*_SEARCHED, *self.over) if self.tune else ()
        over = {name: self._axes[name] for name in searched if name in self._axes}
        return {name: values for name, values in self._axes.items() if name not in over}, over

    def _entries(self, problem: LoadedProblem, wrap: Any, least_dim: int = 0) -> list[grid.Config]:
        policies, left_out = _lineup.lineup(
            self.named, problem, self._axes, self.options, wrap, self.bounds, least_dim
        )
        self.notes.tell(*left_out)
        return grid.read_entries(policies, wrap)

    def _options(self, out: Path, attrs: dict[str, Any]) -> driver.Options:
        attrs = {**attrs, "command": _text.command_line(), "keep": self.keep}
        return dataclasses.replace(
            self.options, out=out, attrs=attrs | {"notes": "\n".join(self.notes)}
        )

    @contextlib.contextmanager
    def _bar(self, title: str, out: Path) -> Iterator[Callable[[int, int], None]]:
        """A new folder gets its experiment file as work begins, so that it can resume by it."""
        is_new = not (out / "results.nc").exists()

        def progress(done: int, total: int) -> None:
            nonlocal is_new
            if is_new:
                is_new = False
                self.record(out)
            bar(done, total)

        with _terminal.progress_bar(title) as bar:
            yield progress

    def _tuned(
        self, entries: list[grid.Config], env: Any, horizon: Any, wrap: Any, out: Path
    ) -> list[dict[str, Any]]:
        """The best settings, on one environment or on several problems with their horizons."""
        axes, over = self._tuning()
        longest = max(horizon.values()) if isinstance(horizon, dict) else horizon
        effort, options = tuning.Effort.before_run(self.seeds, longest), self.options
        with self._bar("Tuning", out) as bar:
            own = driver.Options(out / "tuning", options.executor, options.memory, progress=bar)
            chosen, edges, _ = tuning.run_tuning(
                entries, env, axes, horizon, effort, own, over=over, wrap=wrap, bounds=self.bounds
            )
        self.notes.tell(*edges)
        return chosen

    def _one(self, problem: LoadedProblem, out: Path) -> xr.Dataset:
        env, seeds, bounds = problem.env, self.seeds, self.bounds
        wrap, horizon = _lineup.wrappers(problem, self._axes), _cases.horizon(problem, self.horizon)
        entries = self.cases.found.informed(self._entries(problem, wrap))
        options = self._options(out, problem.attrs)
        configs = driver.configure(
            entries,
            env,
            self._axes,
            wrap,
            bounds,
            lambda count: driver.check_size(count, env, seeds, horizon, options),
        )
        horizon = driver.check(configs, env, seeds, horizon, options)
        if self._tuning()[1] is not None:
            chosen = self._tuned(entries, env, horizon, wrap, out)
            configs = driver.configure(chosen, env, {}, wrap, bounds)
        with self._bar("Running", out) as bar:
            options = dataclasses.replace(self._options(out, problem.attrs), progress=bar)
            return driver.run(configs, env, seeds, horizon, options)

    def _several(self, out: Path) -> None:
        found, seeds = self.cases.found, driver.read_seeds(self.seeds)
        attrs: dict[str, dict[str, Any]] = {}
        horizons, dims = {}, {}
        for case in found.problems:
            with case.named():
                problem = with_log_checks(self.cases.read(case))
            _text.say(problem.attrs["description"])
            for name, value in problem.attrs.items():
                attrs.setdefault(name, {})[case.label] = value
            horizons[case.label] = _cases.horizon(problem, self.horizon)
            dims[case] = probe(problem.env).arms.shape[1]
        largest = self.cases.read(max(dims, key=dims.__getitem__))
        wrap = _lineup.wrappers(largest, self._axes)
        entries = self._entries(largest, wrap, min(dims.values()))
        shared_grid = ProblemGrid(entries, found, wrap, self.bounds)
        if self._tuning()[1] is not None:
            checked, *_ = problem_list.check(
                shared_grid, seeds, horizons, self._options(out, attrs)
            )
            rounds = {label: own.horizon for label, own in zip(horizons, checked, strict=True)}
            entries = grid.read_entries(self._tuned(entries, found, rounds, wrap, out), wrap)
            shared_grid = ProblemGrid(entries, found._replace(policy_axes={}), wrap, self.bounds)
        with self._bar("Running", out) as bar:
            options = dataclasses.replace(self._options(out, attrs), progress=bar)
            results = problem_list.run(shared_grid, seeds, horizons, options)
        self.record(out)
        _terminal.print_report(results, out, self.keep)

    def _search(
        self, found: problems.Problems, problem: LoadedProblem, out: Path, top: Path
    ) -> xr.Dataset:
        wrap, (axes, over) = _lineup.wrappers(problem, self._axes), self._tuning()
        del axes["sketch_size"]
        entries = found.informed(self._entries(problem, wrap))
        return run_size_search(
            entries,
            problem.env,
            axes,
            _cases.horizon(problem, self.horizon),
            self._options(out, problem.attrs),
            seeds=self.seeds,
            max_seeds=self.max_seeds,
            keep=self.keep,
            over=over,
            wrap=wrap,
            bounds=self.bounds,
            open_bar=lambda title: self._bar(title, top),
        ).results

    def _search_each(self, out: Path) -> None:
        """Each problem tries its own sizes on its own seeds, so each has its own results."""
        found, top = self.cases.found, Folder(out)
        for case in found.problems:  # What is refused is refused before the first search.
            with found.naming(case, quiet=True):
                case.build()
        for case in found.problems:
            with case.named():
                problem = with_log_checks(self.cases.read(case))
                _text.say(problem.attrs["description"])
                folder = top.place(case, problem.env)
                results = self._search(found._replace(problems=[case]), problem, folder, out)
            self.record(out)
            _text.show(f"\nProblem: {case.label}")
            _terminal.print_report(results, folder, self.keep)

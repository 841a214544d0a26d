"""Runs an experiment: it loads the problems, tunes the policies, and sweeps or searches."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from jaxsketch.cli import _experiment_file, _terminal, _text
from jaxsketch.cli.experiment.loading import LoadedProblem, with_log_checks
from jaxsketch.cli.experiment.policies import choose_policies, wrappers
from jaxsketch.cli.experiment.problems import ProblemSet, choose_folder
from jaxsketch.envs.base import probe
from jaxsketch.sizing._search import run_size_search
from jaxsketch.sweeps import driver, grid, problem_list, tuning
from jaxsketch.sweeps.folders import Folder
from jaxsketch.sweeps.problem_grid import ProblemGrid
from jaxsketch.sweeps.problems import SweptProblem


@dataclasses.dataclass
class Experiment:
    """Everything that `jaxsketch run` is asked for. Most fields are its flags."""

    problems: ProblemSet
    policies: list[dict[str, Any]]  # It is empty for the default policies.
    bounds: dict[str, float]
    options: driver.Options
    keep: float
    seeds: int
    max_seeds: int | None
    horizon: int | None
    tune: bool | None
    tune_over: tuple[tuple[str, list[Any]], ...]
    tune_budget: int | None
    figures: bool
    out: Path = dataclasses.field(init=False)

    def run(self) -> None:
        """Run the sweep, or each problem's search for a size, and report the results."""
        sizes = self._axes.get("sketch_size", [])
        if "search" in sizes and len(sizes) > 1:
            raise ValueError("--sketch-size is either search, or a list of sizes.")
        if self.max_seeds is not None and "search" not in sizes:
            raise ValueError("--max-seeds applies only to --sketch-size search.")
        if self.tune_budget is not None and "search" in sizes:
            raise ValueError("--tune-budget does not apply to --sketch-size search.")
        for name, _ in self.tune_over:
            if name not in self._axes or name == "sketch_size":
                raise ValueError(f"{name} cannot be tuned. Give its values with --set.")

        self.problems, self.out = choose_folder(self.problems, self.horizon, self.options)
        if "search" in sizes:
            self._search()
        else:
            self._report(self._sweep(), self.out)

    def _sweep(self) -> xr.Dataset:
        found, squeeze = self.problems.grid, self.problems.squeeze
        by_label: dict[str, dict[str, Any]] = {}
        horizons, dims = {}, {}
        for problem in found.problems:
            with found.naming(problem):
                loaded = self._load(problem)
            for name, value in loaded.attrs.items():
                by_label.setdefault(name, {})[problem.label] = value
            horizons[problem.label] = loaded.horizon(self.horizon)
            dims[problem] = probe(loaded.env).arms.shape[1]
        attrs = {name: squeeze(values) for name, values in by_label.items()}
        horizon, seeds = squeeze(horizons), driver.read_seeds(self.seeds)

        largest = self.problems.load(max(dims, key=dims.__getitem__))
        wrap = wrappers(self._axes, largest.per_arm)
        policies = self._policies(largest, min(dims.values()))
        shared = ProblemGrid(policies, found, wrap, self.bounds)
        axes, over = self._axes_to_tune()
        if over is not None:
            # Check the sweep's arguments now, so that an error does not come after the tuning.
            tasks, *_ = problem_list.check(shared, seeds, horizon, self._options(self.out, attrs))
            rounds = {task.problem.label: task.horizon for task in tasks}
            effort = tuning.Effort.before_run(self.seeds, max(rounds.values()), self.tune_budget)
            with self._progress("Tuning") as progress:
                executor, memory = self.options.executor, self.options.memory
                own = driver.Options(self.out / "tuning", executor, memory, progress=progress)
                given = squeeze(rounds), effort, own
                tuned = tuning.run_tuning(
                    policies, found, axes, *given, over=over, wrap=wrap, bounds=self.bounds
                )
            _text.note(*tuned.edges)
            policies = grid.read_entries(tuned.configs, wrap)
            shared = ProblemGrid(policies, found._replace(policy_axes={}), wrap, self.bounds)
        with self._progress("Running") as progress:
            options = dataclasses.replace(self._options(self.out, attrs), progress=progress)
            return problem_list.run(shared, seeds, horizon, options)

    def _search(self) -> None:
        """Each problem tries its own sizes on its own seeds, so each has its own results."""
        found = self.problems.grid
        top = Folder(self.out) if found.several else None
        for problem in found.problems:  # A bad problem is refused before any search.
            with found.naming(problem, quiet=True):
                problem.build()
        axes, over = self._axes_to_tune()
        del axes["sketch_size"]
        for problem in found.problems:
            with found.naming(problem):
                loaded = self._load(problem)
                folder = top.place(problem, loaded.env) if top else self.out
                policies = self._policies(loaded, probe(loaded.env).arms.shape[1])
                search = run_size_search(
                    found._replace(problems=[problem]).informed(policies),
                    loaded.env,
                    axes,
                    loaded.horizon(self.horizon),
                    self._options(folder, loaded.attrs),
                    seeds=self.seeds,
                    max_seeds=self.max_seeds,
                    keep=self.keep,
                    over=over,
                    wrap=wrappers(self._axes, loaded.per_arm),
                    bounds=self.bounds,
                    open_bar=self._progress,
                )
            if top:
                _text.show(f"\nProblem: {problem.label}")
            self._report(search.results, folder)

    @property
    def _axes(self) -> dict[str, Any]:
        return self.problems.grid.policy_axes

    def _axes_to_tune(self) -> tuple[dict[str, Any], dict[str, Any] | None]:
        """Return the axes to report, and those to search. The second is None for no tuning."""
        if not (self.tune or (self.tune is None and self.tune_over)):
            # Default policies are tuned even without --tune, but each given value is reported.
            return dict(self._axes), {} if self.tune is None and not self.policies else None
        searched = ("ridge", "beta", *dict(self.tune_over))
        over = {name: self._axes[name] for name in searched if name in self._axes}
        return {name: values for name, values in self._axes.items() if name not in over}, over

    def _load(self, problem: SweptProblem) -> LoadedProblem:
        loaded = self.problems.load(problem)
        _text.say(loaded.attrs["description"])
        return with_log_checks(loaded)

    def _policies(self, largest: LoadedProblem, dim: int) -> list[grid.Config]:
        return choose_policies(self.policies, largest, dim, self._axes, self.options, self.bounds)

    def _options(self, out: Path, attrs: dict[str, Any]) -> driver.Options:
        notes = "\n".join(_text.notes())
        attrs = attrs | {"command": _text.command_line(), "keep": self.keep, "notes": notes}
        return dataclasses.replace(self.options, out=out, attrs=attrs)

    @contextlib.contextmanager
    def _progress(self, title: str) -> Iterator[Callable[[int, int], None]]:
        """Show a progress bar. Write a new folder's experiment file first, to allow resuming."""
        is_new = not (self.out / "results.nc").exists()

        def progress(done: int, total: int) -> None:
            nonlocal is_new
            if is_new:
                is_new = False
                _experiment_file.write(self.out)
            bar(done, total)

        with _terminal.progress_bar(title) as bar:
            yield progress

    def _report(self, results: xr.Dataset, folder: Path) -> None:
        _experiment_file.write(self.out)
        _terminal.print_report(results, folder, self.keep, figures=self.figures)

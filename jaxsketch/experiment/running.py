"""Runs an experiment: it loads the problems, tunes the policies, and sweeps or searches."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from jaxsketch.envs.base import probe
from jaxsketch.experiment.loading import LoadedProblem, with_log_checks
from jaxsketch.experiment.policies import choose_policies, wrappers
from jaxsketch.experiment.problems import ProblemSet, choose_folder
from jaxsketch.sizing._search import run_size_search
from jaxsketch.sweeps import driver, grid, problem_list, tuning
from jaxsketch.sweeps.folders import Folder
from jaxsketch.sweeps.problem_grid import ProblemGrid
from jaxsketch.sweeps.problems import SweptProblem

Progress = Callable[[int, int], None]


class Observer(NamedTuple):
    """How an experiment tells its caller what it is doing.

    Attributes:
        describe: called with the description of each problem.
        progress_bar: opens a bar with a title.
        write_experiment_file: called with the folder, as work begins and when it is done.
        tell: called with each note on what was done.
        notes: the notes and warnings so far. The caller adds to it, and the results keep it.
        command: the command line, which the results keep too.
    """

    describe: Callable[[str], None]
    progress_bar: Callable[[str], contextlib.AbstractContextManager[Progress]]
    write_experiment_file: Callable[[Path], None]
    tell: Callable[[str], None]
    notes: Sequence[str]
    command: str


class Outcome(NamedTuple):
    problem: str  # Its label, if each problem has results of its own. Otherwise it is empty.
    results: xr.Dataset
    folder: Path


@dataclasses.dataclass(frozen=True)
class Experiment:
    """Everything that the flags of `jaxsketch run` ask for. Most fields are those flags."""

    problems: ProblemSet
    policies: list[dict[str, Any]]  # It is empty for the default policies.
    bounds: dict[str, float]
    seeds: int
    max_seeds: int | None
    horizon: int | None
    tune: bool | None
    tune_over: list[str]
    tune_budget: int | None
    keep: float
    options: driver.Options
    observer: Observer

    def run(self) -> Iterator[Outcome]:
        """Yield the results of the sweep, or those of each problem's search for a size."""
        sizes = self._axes.get("sketch_size", [])
        if "search" in sizes and len(sizes) > 1:
            raise ValueError("--sketch-size is either search, or a list of sizes.")
        if self.max_seeds is not None and "search" not in sizes:
            raise ValueError("--max-seeds applies only to --sketch-size search.")
        if self.tune_budget is not None and "search" in sizes:
            raise ValueError("--tune-budget does not apply to --sketch-size search.")
        for name in self.tune_over:
            if name not in self._axes or name == "sketch_size":
                raise ValueError(f"{name} cannot be tuned. Give its values with --set.")

        given = Path(self.options.out) if self.options.out else None
        recording = (self.options.points, self.options.diagnostics or None)
        problems, out = choose_folder(
            self.problems, given, self.horizon, recording, self.observer.tell
        )
        for outcome in (self._search if "search" in sizes else self._sweep)(problems, out):
            self.observer.write_experiment_file(out)
            yield outcome

    def _sweep(self, problems: ProblemSet, out: Path) -> Iterator[Outcome]:
        by_label: dict[str, dict[str, Any]] = {}
        horizons, dims = {}, {}
        for problem in problems.grid.problems:
            with problems.grid.naming(problem):
                loaded = self._load(problems, problem)
            for name, value in loaded.attrs.items():
                by_label.setdefault(name, {})[problem.label] = value
            horizons[problem.label] = loaded.horizon(self.horizon)
            dims[problem] = probe(loaded.env).arms.shape[1]
        attrs = {name: problems.squeeze(values) for name, values in by_label.items()}
        horizon, seeds = problems.squeeze(horizons), driver.read_seeds(self.seeds)

        largest = problems.load(max(dims, key=dims.__getitem__))
        wrap = wrappers(self._axes, largest.per_arm)
        policies = self._policies(largest, min(dims.values()))
        shared = ProblemGrid(policies, problems.grid, wrap, self.bounds)
        if self._axes_to_tune()[1] is not None:
            # What the sweep would refuse is refused before the tuning.
            tasks, *_ = problem_list.check(shared, seeds, horizon, self._options(out, attrs))
            rounds = {task.problem.label: task.horizon for task in tasks}
            tuned = self._tune(policies, problems, rounds, wrap, out)
            shared = ProblemGrid(tuned, problems.grid._replace(policy_axes={}), wrap, self.bounds)
        with self._progress("Running", out) as progress:
            options = dataclasses.replace(self._options(out, attrs), progress=progress)
            results = problem_list.run(shared, seeds, horizon, options)
        yield Outcome("", results, out)

    def _tune(
        self,
        policies: list[grid.Config],
        problems: ProblemSet,
        horizons: dict[str, int],
        wrap: Sequence[grid.Constructor],
        out: Path,
    ) -> list[grid.Config]:
        """Return the policies with their best settings for each problem."""
        axes, over = self._axes_to_tune()
        executor, memory = self.options.executor, self.options.memory
        with self._progress("Tuning", out) as progress:
            tuned = tuning.run_tuning(
                policies,
                problems.grid,
                axes,
                problems.squeeze(horizons),
                tuning.Effort.before_run(self.seeds, max(horizons.values()), self.tune_budget),
                driver.Options(out / "tuning", executor, memory, progress=progress),
                over=over,
                wrap=wrap,
                bounds=self.bounds,
            )
        for note in tuned.edges:
            self.observer.tell(note)
        return grid.read_entries(tuned.configs, wrap)

    def _search(self, problems: ProblemSet, out: Path) -> Iterator[Outcome]:
        """Each problem tries its own sizes on its own seeds, so each has its own results."""
        top = Folder(out) if problems.grid.several else None
        for problem in problems.grid.problems:  # A bad problem is refused before any search.
            with problems.grid.naming(problem, quiet=True):
                problem.build()
        axes, over = self._axes_to_tune()
        del axes["sketch_size"]
        for problem in problems.grid.problems:
            with problems.grid.naming(problem):
                loaded = self._load(problems, problem)
                folder = top.place(problem, loaded.env) if top else out
                policies = self._policies(loaded, probe(loaded.env).arms.shape[1])
                found = run_size_search(
                    problems.grid._replace(problems=[problem]).informed(policies),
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
                    open_bar=lambda title: self._progress(title, out),
                )
            yield Outcome(problem.label if top else "", found.results, folder)

    @property
    def _axes(self) -> dict[str, Any]:
        return self.problems.grid.policy_axes

    def _axes_to_tune(self) -> tuple[dict[str, Any], dict[str, Any] | None]:
        """Return the axes to report, and those to search. The second is None for no tuning."""
        if not (self.tune or (self.tune is None and not self.policies)):
            return dict(self._axes), None
        # Only --tune makes these the values to search. Without it, each of them is reported.
        searched = ("ridge", "beta", *self.tune_over) if self.tune else ()
        over = {name: self._axes[name] for name in searched if name in self._axes}
        return {name: values for name, values in self._axes.items() if name not in over}, over

    def _load(self, problems: ProblemSet, problem: SweptProblem) -> LoadedProblem:
        loaded = problems.load(problem)
        self.observer.describe(loaded.attrs["description"])
        return with_log_checks(loaded)

    def _policies(self, largest: LoadedProblem, dim: int) -> list[grid.Config]:
        return choose_policies(
            self.policies, largest, dim, self._axes, self.options, self.bounds, self.observer.tell
        )

    def _options(self, out: Path, attrs: dict[str, Any]) -> driver.Options:
        notes = "\n".join(self.observer.notes)
        attrs = attrs | {"command": self.observer.command, "keep": self.keep, "notes": notes}
        return dataclasses.replace(self.options, out=out, attrs=attrs)

    @contextlib.contextmanager
    def _progress(self, title: str, out: Path) -> Iterator[Progress]:
        """Open a bar. A new folder gets its experiment file as work begins, to be resumed by it."""
        is_new = not (out / "results.nc").exists()

        def progress(done: int, total: int) -> None:
            nonlocal is_new
            if is_new:
                is_new = False
                self.observer.write_experiment_file(out)
            bar(done, total)

        with self.observer.progress_bar(title) as bar:
            yield progress

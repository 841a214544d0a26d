"""What a sweep has to do: its options, and its runs in groups that share a compiled program."""

import contextlib
import dataclasses
import functools
import math
import os
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxsketch._core import _checks
from jaxsketch._core._digest import digest
from jaxsketch._core._pytree import Packed, size_in_bytes
from jaxsketch._kernels import library
from jaxsketch._simulation._records import Asked, Diagnostics, read_diagnostics
from jaxsketch.envs.base import Environment, resolve_horizon
from jaxsketch.simulation import first_state, offered_diagnostics, refuse_guessing
from jaxsketch.sweeps import identity, limits, program, traces
from jaxsketch.sweeps.grid import Config
from jaxsketch.sweeps.machines import Machine
from jaxsketch.sweeps.plan import Footprint, Group

REPORTED, TUNING = 0, 1  # The first word of a run's PRNG key, whose second word is the seed.
# What Python raises when it is given a tracer in place of a number.
_NEEDS_A_NUMBER = (TypeError, IndexError, ValueError)
# JAX's settings that change numbers. Other threads and processes do not inherit them.
_SETTINGS = (
    "enable_x64",
    "threefry_partitionable",
    "default_prng_impl",
    "default_matmul_precision",
)


@dataclasses.dataclass(frozen=True)
class Options:
    """How a sweep is run and stored. The first eight are the arguments of `sweep`.

    Attributes:
        stream: REPORTED or TUNING. The same seed gives independent rounds in the two streams.
        batch_as: give chunks the shape that one configuration would get on this many seeds, so
            that they share the compiled programs of such a sweep.
        batch_as_on_accelerator: replaces `batch_as` on an accelerator.
        timed: whether sizes that share a capacity are timed alone. If not, their `seconds` is NaN.
        slice_seconds: the time between two checkpoints, in place of the usual few seconds.
        results_file: whether results.nc is written.
        spectrum: whether the results hold the environment's spectrum.
        held: the bytes of other results that are in memory.
    """

    out: str | os.PathLike[str] | None = None
    executor: Any = None
    memory: float | str | None = None
    chunk_size: int | None = None
    diagnostics: Diagnostics = ()
    points: int = 2000
    progress: Callable[[int, int], None] | None = None
    attrs: Mapping[str, Any] | None = None
    stream: int = REPORTED
    batch_as: int | None = None
    batch_as_on_accelerator: int | None = None
    timed: bool = True
    slice_seconds: float | None = None
    results_file: bool = True
    spectrum: bool = True
    held: int = 0

    @functools.cached_property
    def asked(self) -> Asked:
        return read_diagnostics(self.diagnostics)

    def step(self, horizon: int) -> int:
        """The spacing of the rounds at which the curves are kept."""
        return math.ceil(horizon / _checks.count("points", self.points))

    def kept_rounds(self, horizon: int) -> np.ndarray:
        """The rounds, counted from 1, at which the curves are kept."""
        return np.append(np.arange(self.step(horizon), horizon, self.step(horizon)), horizon)


def check_size(
    configs: int, env: Environment, seeds: Sequence[int], horizon: int | None, options: Options
) -> int:
    """Refuse a sweep whose data, results and report cannot fit. Returns the bytes left over."""
    horizon = resolve_horizon(env, horizon)
    kept = math.ceil(horizon / options.step(horizon))
    curves, data = 2 + len(options.asked), size_in_bytes(env) + options.held
    return limits.check(configs, len(seeds), kept, curves, data, options.memory)


class Job:
    """The runs of one sweep, and everything that a worker needs to play any chunk of them.

    Making a job refuses runs that cannot fit in memory, and policies that cannot tell arms apart.

    Attributes:
        rounds: the rounds at which the curves are kept, counted from 1.
        machine: the workers, with only the memory that is left for chunks.
        spare: the bytes that the data and the results leave to this process.
        groups: the groups, by their ids.
        keys: the key of each configuration, by its index. Configurations that must give the same
            results have the same key in every sweep, and are played only once.
        token: a unique id, under which workers cache the job.
        placed: the copies of the environment that are on devices, by device.
    """

    def __init__(
        self,
        configs: Sequence[Config],
        env: Environment,
        seeds: Sequence[int],
        horizon: int,
        options: Options,
        machine: Machine,
    ) -> None:
        self.spare = check_size(len(configs), env, seeds, horizon, options)
        is_local, is_capped = options.executor is None, options.memory is not None
        self.machine = machine.for_chunks(size_in_bytes(env), self.spare, is_local, is_capped)
        self.configs, self.env, self.seeds, self.horizon = configs, env, seeds, horizon
        self.rounds, self.asked = options.kept_rounds(horizon), options.asked
        self.stream, self.slice_seconds = options.stream, options.slice_seconds
        size = options.chunk_size
        self.chunk_size = None if size is None else _checks.count("chunk_size", size)
        self.env_code, self.backend = identity.rounds_of(env), library.chosen()
        self.settings = {name: getattr(jax, name).value for name in _SETTINGS if hasattr(jax, name)}
        self.token = uuid.uuid4().hex
        self.placed: dict[Any, Packed] = {}
        self.groups: dict[str, Group] = {}
        self.keys: dict[int, str] = {}

        alike: dict[tuple[tuple[str, ...], str], list[int]] = {}
        for row, config in enumerate(configs):
            traced = _traceable(config)
            alike.setdefault((traced, config.id_without(traced)), []).append(row)
        offered = {name for name, function in self.asked.items() if function}
        for (traced, _), rows in alike.items():
            offered.update(self._group(rows, traced))
        if unknown := [name for name in self.asked if name not in offered]:
            raise ValueError(
                f"No policy here has the diagnostic {unknown[0]!r}; there are: "
                f"{', '.join(sorted(offered))}."
            )
        for group in self.groups.values():
            refuse_guessing(group.spec.template.build(), env)
            group.footprint.check(group.name, self.machine, self.chunk_size or 1)

    def is_built_in(self, group: Group) -> bool:
        return self.env_code.is_built_in and group.spec.is_built_in

    @contextlib.contextmanager
    def configured(self) -> Iterator[None]:
        """Apply the backend and JAX's settings of the thread that made the job."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(library.using(self.backend))
            for name, value in self.settings.items():
                stack.enter_context(getattr(jax, name)(value))
            yield

    def _group(self, rows: list[int], traced: tuple[str, ...]) -> Sequence[str]:
        """Add configurations that differ only in `traced`. Returns their policy's diagnostics."""
        first, env = self.configs[rows[0]], self.env
        spec = program.Spec(first, traced, self.asked)
        with traces.cached_for(self.env_code.cache_tag) if spec.is_built_in else traces.uncached():
            offered = offered_diagnostics(first.build(), env) if self.asked else ()
            recorded = {name: own for name, own in self.asked.items() if own or name in offered}
            spec = spec._replace(diagnostics=recorded)
            if not (spec.is_built_in or _takes_any_horizon(first, env)):
                spec = spec._replace(horizon=self.horizon)
            try:
                code = spec.code(env)
            except _NEEDS_A_NUMBER:  # The policy branches on a float, so each value is compiled.
                for row in rows:
                    alone = spec._replace(template=self.configs[row], traced=())
                    self._add([row], alone, alone.code(env))
            else:
                self._add(rows, spec, code)
        return offered

    def _add(self, rows: list[int], spec: program.Spec, code: str) -> None:
        # A user who names a backend wants its times, so runs of another backend are not reused.
        setting = (self.env_code.id, self.backend) if self.backend else (self.env_code.id,)
        if (id_ := digest((code, *setting))) not in self.groups:
            is_native = not self.machine.accelerated and library.is_in_use()
            footprint = Footprint.of(spec, self.env, self.horizon, len(self.rounds), is_native)
            self.groups[id_] = Group(id_, code, spec, footprint, [], {})
        group, is_built_in = self.groups[id_], spec.is_built_in
        group.rows.extend(rows)
        for row in rows:
            config = self.configs[row]
            values = {name: config.get(name) for name in spec.traced}
            known = identity.built_in_id(config) if is_built_in else (code, list(values.values()))
            self.keys[row] = digest((known, *setting))
            group.values.setdefault(self.keys[row], values)


def _takes_any_horizon(config: Config, env: Environment) -> bool:
    """Whether the horizon can be traced. A user's `init` may size an array by it."""
    try:
        jax.eval_shape(lambda t: first_state(jax.random.key(0), config.build(), env, t), 1)
    except _NEEDS_A_NUMBER:
        return False
    return True


def _traceable(config: Config) -> tuple[str, ...]:
    """The arguments that may differ within a batch: floats, and sizes that have a capacity."""

    def is_one_float(name: str) -> bool:  # A wrapper may have another default for the same name.
        values = [part.resolved[name] for part in config.parts if name in part.resolved]
        return all(isinstance(value, float) and value == values[0] for value in values)

    names = [name for name in config.defaults if is_one_float(name)]
    padded = "capacity" in config.defaults and config.get("capacity")
    # With block="size" the sizes would compact in different rounds, which one batch cannot do.
    if padded and config.get("block") != "size" and config.arguments.get("sketch_size"):
        names.append("sketch_size")
    return tuple(sorted(names))

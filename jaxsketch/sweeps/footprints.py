"""What one run costs in memory, and so how many runs fit on a worker."""

from typing import NamedTuple

import jax

from jaxsketch._core._checks import TooLargeError, format_bytes
from jaxsketch._core._pytree import size_in_bytes
from jaxsketch._simulation._stretches import rounds_that_fit
from jaxsketch.envs._rows import with_sparse_arms
from jaxsketch.envs.base import Environment, probe, reacts
from jaxsketch.policies.adapter import adapt
from jaxsketch.simulation import first_state
from jaxsketch.sweeps.grid import Config
from jaxsketch.sweeps.machines import Machine

_COPIES_IN_TRANSIT = 3  # Of a state: in the task, in its result, and in the result's pickle.
_REMOTE_REMEDY = "start fewer workers on a host, or give each more, as with Dask's --memory-limit"


class Footprint(NamedTuple):
    """The bytes of the parts of one run."""

    round: int
    records: int
    worlds: int = 0  # If the environment reacts: the run's world, and that of uniform play.
    stage: int = 0  # The world that its seed begins with.
    sparse_round: int = 0  # A round that keeps its arms sparse; 0 if it cannot.
    draws_ahead: bool = False  # Whether a kernel may be given a stretch of rounds at once.
    state: int = 0
    skips_zeros: bool = False  # If so, a round makes nothing of length d, and touches little state.

    @classmethod
    def of(cls, env: Environment, records: int = 0, is_native: bool = False) -> "Footprint":
        """The parts that are the same for every policy."""
        world = size_in_bytes(jax.eval_shape(lambda: env.init(jax.random.key(0))))
        whole, least = (size_in_bytes(probe(form)) for form in (env, with_sparse_arms(env)))
        worlds, draws_ahead = 2 * world * reacts(env), is_native and not reacts(env)
        return cls(whole, records, worlds, world, least * (least < whole), draws_ahead)

    def with_policy(self, config: Config, env: Environment, horizon: int) -> "Footprint":
        state, skips_zeros = measure(config, env, horizon)
        if skips_zeros and self.sparse_round:
            return self._replace(state=state, round=self.sparse_round, skips_zeros=True)
        return self._replace(state=state)

    @property
    def carried(self) -> int:
        """The bytes that a checkpoint holds."""
        return self.state + self.worlds

    @property
    def hot(self) -> int:
        """The bytes that every round touches."""
        return self.carried + 3 * self.round

    @property
    def peak(self) -> int:
        # The state is held going in and coming out, by a checkpoint, and in temporaries.
        ahead = rounds_that_fit(self.round, self.skips_zeros) if self.draws_ahead else 0
        return 5 * self.carried + max(8, 3 * ahead) * self.round + self.records + self.stage

    @property
    def on_host(self) -> int:
        """The bytes on the host of an accelerator or a cluster: two checkpoints and one file."""
        return 3 * self.carried + self.records

    def most_runs(self, machine: Machine) -> int:
        """How many runs fit in one of the machine's memories."""
        return min(there // max(one, 1) for one, there, _ in self._demands(machine))

    def check(self, name: str, machine: Machine, runs: int) -> None:
        """Refuse a batch of so many runs of the policy `name`, if it cannot fit."""
        for one, memory, where in self._demands(machine):
            if (needed := runs * one) > memory:
                worlds = f", worlds of {format_bytes(self.worlds)}" if self.worlds else ""
                remedy = _REMOTE_REMEDY if machine.remote else "allow more with --memory"
                what = "One run" if runs == 1 else f"A planned batch of {runs} runs"
                raise TooLargeError(
                    f"{what} of {name} needs {needed:,} bytes{where} ({format_bytes(needed)}, for "
                    f"a state of {format_bytes(self.state)}{worlds} and rounds of "
                    f"{format_bytes(self.round)}), and there are {format_bytes(memory)}. Use a "
                    f"sketch, or a smaller one, or {remedy}.",
                    needed,
                )

    def _demands(self, machine: Machine) -> list[tuple[int, int, str]]:
        """The bytes that one run needs, the bytes that there are, and where."""
        travelling = _COPIES_IN_TRANSIT * self.carried * machine.remote
        if machine.host_memory is None:
            return [(self.peak + travelling, machine.memory, "")]
        on_host = (self.on_host + travelling, machine.host_memory, " on the host")
        return [(self.peak, machine.memory, ""), on_host]


def measure(config: Config, env: Environment, horizon: int) -> tuple[int, bool]:
    """The bytes of a run's state, and whether its rounds skip the zeros of sparse arms."""
    found = []

    def trace() -> None:
        policy = config.build()
        state = first_state(jax.random.key(0), policy, env, horizon)
        skips_zeros = adapt(policy).takes_sparse_arms and adapt(policy).skips_zeros(state)
        found.append((size_in_bytes(jax.eval_shape(lambda: state)), skips_zeros))

    jax.eval_shape(trace)
    return found[0]

"""What one run costs in memory, and so how many runs fit on a worker."""

from typing import NamedTuple

import jax

from jaxsketch._core._checks import TooLargeError, format_bytes
from jaxsketch._core._pytree import size_in_bytes
from jaxsketch._simulation import _covariance
from jaxsketch._simulation._advance import suited
from jaxsketch._simulation._stretches import rounds_that_fit
from jaxsketch.arms import SparseArms
from jaxsketch.envs.base import Environment, probe, reacts
from jaxsketch.policies.adapter import adapt
from jaxsketch.simulation import first_state
from jaxsketch.sweeps import traces
from jaxsketch.sweeps.machines import Machine
from jaxsketch.sweeps.program import LONGEST_SEGMENT, Spec

_COPIES_IN_TRANSIT = 3  # Of a state: in the task, in its result, and in the result's pickle.
_REMOTE_REMEDY = "start fewer workers on a host, or give each more, as with Dask's --memory-limit"


class Footprint(NamedTuple):
    """The bytes that one run takes."""

    state: int  # The policy's.
    world: int  # The one that its seed begins with.
    round: int
    carried: int  # In a checkpoint: the state and, if they react, its world and uniform play's.
    hot: int  # What every round touches.
    peak: int  # On its device.
    on_host: int  # Beside an accelerator, or on a cluster's client: two checkpoints and one file.
    skips_zeros: bool  # If so, a round makes nothing of length d, and touches little state.

    @classmethod
    def of(
        cls, spec: Spec, env: Environment, horizon: int, kept: int = 1, is_native: bool = False
    ) -> "Footprint":
        """Measure a run that keeps `kept` rounds. A kernel is given many rounds at once."""
        policy, key = spec.template.build(), jax.eval_shape(jax.random.key, 0)
        shapes = jax.eval_shape(lambda key: first_state(key, policy, env, horizon), key)
        may_skip = traces.while_tracing(adapt(policy).skips_zeros, shapes)
        one_round = probe(suited(env, policy) if may_skip else env)
        skips_zeros = may_skip and isinstance(one_round.arms, SparseArms)
        world = jax.eval_shape(lambda key: env.init(key), key)
        state, world, round_ = map(size_in_bytes, (shapes, world, one_round))

        curves = 8 * (len(spec.diagnostics) + 5) * (2 * LONGEST_SEGMENT + kept)
        if _covariance.is_asked(spec.diagnostics):  # X'X, its copies, and its decomposition.
            curves += 40 * one_round.arms.shape[1] ** 2
        carried = state + 2 * world * reacts(env)
        ahead = rounds_that_fit(round_, skips_zeros) if is_native and not reacts(env) else 0
        # The state is held going in and coming out, by a checkpoint, and in temporaries.
        peak = 5 * carried + max(8, 3 * ahead) * round_ + curves + world
        hot, on_host = carried + 3 * round_, 3 * carried + curves
        return cls(state, world, round_, carried, hot, peak, on_host, skips_zeros)

    def most_runs(self, machine: Machine) -> int:
        """How many runs fit in one of the machine's memories."""
        return min(there // one for one, there, _ in self._demands(machine))

    def check(self, name: str, machine: Machine, runs: int) -> None:
        """Refuse a batch of so many runs of the policy `name`, if it cannot fit."""
        for one, there, where in self._demands(machine):
            if (needed := runs * one) > there:
                remedy = _REMOTE_REMEDY if machine.remote else "allow more with --memory"
                what = "One run" if runs == 1 else f"A planned batch of {runs} runs"
                raise TooLargeError(
                    f"{what} of {name} needs {needed:,} bytes{where} ({format_bytes(needed)}, for "
                    f"a state of {format_bytes(self.state)}, a world of {format_bytes(self.world)} "
                    f"and rounds of {format_bytes(self.round)}), and there are "
                    f"{format_bytes(there)}. Use a sketch, or a smaller one, or {remedy}.",
                    needed,
                )

    def _demands(self, machine: Machine) -> list[tuple[int, int, str]]:
        """The bytes that one run needs, the bytes that there are, and where."""
        travelling = _COPIES_IN_TRANSIT * self.carried * machine.remote
        if machine.host_memory is None:
            return [(self.peak + travelling, machine.memory, "")]
        on_host = (self.on_host + travelling, machine.host_memory, " on the host")
        return [(self.peak, machine.memory, ""), on_host]

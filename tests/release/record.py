"""Write the fixtures of a release. Run it with that release, and `tests`, on the path."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
from release import scenarios, surface

import jaxsketch as js


def kill_after_one_slice(out):
    from jaxsketch.sweeps import runner, store

    def save_and_die(*arguments, save=store.Store.save):
        save(*arguments)
        os.kill(os.getpid(), signal.SIGKILL)

    runner._SECONDS_IN_A_SLICE, runner._STORED_BYTES_A_SECOND = 0, float("inf")
    store.Store.save = save_and_die
    scenarios.sweep("killed", out)


def record(folder):
    (folder / "states").mkdir(parents=True, exist_ok=True)
    for name, found in {"names": surface.names(), "flags": surface.flags()}.items():
        lines = (f"{json.dumps(key)}: {json.dumps(found[key])}" for key in sorted(found))
        Path(__file__).with_name(f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    predictions = {}
    for name, make in scenarios.POLICIES.items():
        policy = make()
        state, _ = scenarios.learn(policy, policy.init(6), range(11))
        js.save_state(folder / "states" / f"{name}.npz", state)
        predictions[name] = scenarios.learn(policy, state, range(11, 19))[1]
    np.savez(folder / "predictions.npz", **predictions)
    for name in scenarios.environments().keys() - {"killed"}:
        scenarios.sweep(name, folder / "folders" / name)
    subprocess.run([sys.executable, __file__, folder / "folders" / "killed", "kill"])
    for lock in folder.glob("folders/*/chunks/*.lock"):
        lock.unlink()


if __name__ == "__main__":
    (kill_after_one_slice if sys.argv[2:] else record)(Path(sys.argv[1]))

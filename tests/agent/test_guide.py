"""The guide to a router runs with real processes on loopback."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxsketch as js

GUIDE = (Path(__file__).parents[2] / "docs" / "production.md").read_text("utf-8")
GUIDE = re.sub(r"\bauto\b", "oful", GUIDE)  # The policy does not matter, and this compiles fast.
GUIDE = GUIDE.replace(", 1000):", ", 300):")
COMMANDS = f'set -e\nPATH="{Path(sys.executable).parent}:$PATH"\n'


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it needs a shell and signals")
def test_workers_late_feedback_a_restart_a_merge_and_a_gated_retrain(tmp_path):
    rng, teams = np.random.default_rng(0), np.arange(400) % 4
    x = (np.eye(8)[teams] + 0.2 * rng.normal(size=(400, 8))).astype(np.float16)
    y = np.array(["cards", "loans", "007", "fraud, urgent"])[teams]
    np.savez(tmp_path / "questions.npz", x=x, y=y)
    for name, code in re.findall(r'^```python title="(.*?)"\n(.*?)^```', GUIDE, re.M | re.S):
        (tmp_path / name).write_text(code)
    script = COMMANDS + "".join(re.findall(r"^```sh\n(.*?)^```", GUIDE, re.M | re.S))
    with (tmp_path / "output").open("w") as output:
        shell = subprocess.Popen(
            ["bash", "-c", script], cwd=tmp_path, stdout=output, stderr=output, process_group=0
        )
        try:
            shell.wait(300)
        finally:
            if shell.returncode != 0:  # Workers may be left.
                subprocess.run(["kill", f"-{signal.SIGKILL:d}", "--", f"-{shell.pid}"])
    said = (tmp_path / "output").read_text()
    assert shell.returncode == 0, said

    # Each reward that was sent is in the hub once, whichever process it reached.
    sent = len(pd.read_csv(tmp_path / "rewards.csv"))
    first, last = map(int, re.findall(r"The hub has learnt (\d+) rounds", said))
    assert 0 < first < last == sent == 500
    assert "Joined 500 rewards by id" in said
    assert "as too recent" in said
    values = pd.read_csv(tmp_path / "night" / "estimates.csv").groupby("policy")["value"].last()
    assert values["morning.npz"] == pytest.approx(values["uniform"])
    assert values["oful"] > values["logger"] > values["uniform"]
    assert np.mean(js.Agent.load(tmp_path / "hub.npz").choose(x).action == y) > 0.9

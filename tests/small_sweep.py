"""One small sweep, which many tests and the processes that they start share.

Its policy is the cheapest to compile of those that learn, and it has one shape of chunk.
"""

import os
import time

import numpy as np

import jaxsketch as js

RESULTS = ["reward", "regret", "failed", "observed", "uniform_reward", "final_shrinkage"]


def table(rows=9000):
    random = np.random.default_rng(0)
    labels = np.arange(rows) % 3
    return (random.normal(size=(rows, 6)) + np.eye(6)[labels]) / 3, labels


def env():
    return js.envs.classification(*table())


def run(**changes):
    """24 runs in 6 chunks, each of three segments."""
    settings = {"policies": ["diagonal_ucb"], "env": env(), "seeds": 12, "horizon": 2500}
    settings |= {"ridge": [0.5, 2.0], "chunk_size": 4, "points": 50}
    return js.sweep(**settings | changes)


def run_in_slices(out, started):
    """Store a checkpoint after every segment, so that a kill is likely to land in a write."""
    from jaxsketch.sweeps import runner

    runner._SECONDS_IN_A_SLICE = 0
    runner._STORED_BYTES_A_SECOND = float("inf")
    run(seeds=1, horizon=1)
    started.send(True)
    run(out=out)


def groups_of(policies, env, wrap=(), **axes):
    from jaxsketch.sweeps import driver, job, machines

    configs = driver.configure(policies, env, axes, wrap, None)
    machine = machines.Machine("gpu", "", 10**12, 1)
    return list(job.Job(configs, env, [0], 1, job.Options(), machine).groups.values())


def devices_used():
    from jaxsketch.sweeps import compiling

    time.sleep(1)  # So that each process of a pool answers.
    return os.getpid(), {key[-2].id for key in compiling._programs.slots}


def assert_same(found, expected):
    for name in RESULTS:
        np.testing.assert_array_equal(found[name], expected[name], err_msg=name)

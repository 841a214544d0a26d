"""An accelerator's path, run on the CPU."""

import itertools
import json
import types
from typing import NamedTuple

import jax
import numpy as np
import pytest
from small_sweep import assert_same, groups_of, run

import jaxsketch as js
from jaxsketch._core import _memory
from jaxsketch.sweeps import machines, plan, runner, timing, workers

GPU = machines.Machine("gpu", "A card", 60 * 10**9, 1, 1, 10**11)
TOTALS = ["reward_squares", "reward_deviations"]


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setattr(machines, "this_machine", lambda: GPU)


def chunks_in(folder):
    return json.loads((folder / "sweep.json").read_text())["chunks"]


@pytest.fixture
def cost_by_state(monkeypatch):
    """A run-round takes a microsecond for each byte of the state that is played."""

    def run_slice(job, chunk, *rest):
        progress = runner.run_slice(job, chunk, *rest)
        size = job.groups[chunk.group].footprint.state
        return progress._replace(seconds=1e-6 * size * chunk.size * progress.round)

    monkeypatch.setattr(workers, "run_slice", run_slice)


class Padded(NamedTuple):
    """It always plays arm 0, and its state has `rows` numbers."""

    rows: int

    def init(self, dim):
        return np.zeros(self.rows, np.float32)

    def select(self, key, state, arms):
        return 0

    def update(self, state, arms, action, reward):
        return state


def padded(sketch_size, capacity=None):
    return Padded(capacity or sketch_size)


def test_sizes_that_share_a_capacity_are_timed_alone(cost_by_state, tmp_path, monkeypatch):
    def sweep():
        return run(policies=[padded], sketch_size=[2, 3], capacity=3, horizon=5, out=tmp_path)

    found = sweep()
    assert len({chunk["group"] for chunk in chunks_in(tmp_path)}) == 1
    assert found.state_bytes.values.tolist() == [8, 12]
    np.testing.assert_allclose(found.seconds, [8e-6, 12e-6])
    monkeypatch.setattr(workers, "run_slice", None)  # The times are stored too.
    np.testing.assert_allclose(sweep().seconds, found.seconds)


def test_an_accelerator_meets_the_same_rounds(accelerator, unbroken):
    found = run()
    np.testing.assert_array_equal(found.uniform_reward, unbroken.uniform_reward)
    assert found.attrs["device"] == "A card"


def test_checkpoints_follow_the_clock_and_change_no_bit(accelerator, monkeypatch, slices):
    whole, now, original = run(seeds=2), [0.0], runner.compiling.compiled

    def slowed(*arguments):
        ready, seconds = original(*arguments)

        def step(inputs, state, start, stop):
            now[0] += 0.1 * float(stop - start)  # So a whole segment takes 102 s.
            return ready.step(inputs, state, start, stop)

        return ready._replace(step=step, pace=pace), seconds

    pace = timing.Pace(8)
    monkeypatch.setattr(runner.compiling, "compiled", slowed)
    for module in (runner, timing):
        monkeypatch.setattr(module, "time", types.SimpleNamespace(perf_counter=lambda: now[0]))
    slices.clear()
    found = run(seeds=2)
    seconds = 0.1 * np.diff([start for _, start in slices])
    assert 3 <= seconds.min() <= seconds.max() <= 4.5
    assert found.seconds[0] == pytest.approx(0.1 / 4)
    assert_same(found, whole)
    assert found[TOTALS].equals(whole[TOTALS])


def test_a_call_plays_whole_blocks():
    pace = timing.Pace(32)
    assert pace.stop(0, 1024) == 32
    pace.seconds = 60 / 32
    assert (pace.stop(32, 1024), pace.stop(40, 1024), pace.stop(1000, 1010)) == (64, 64, 1010)
    pace.seconds = 0.1 / 32
    assert pace.stop(64, 1024) == 384


def short_of_memory(monkeypatch, most, after=0):
    def run_slice(job, chunk, progress, *rest):
        if chunk.size > most and (progress.round if progress else 0) >= after:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 GiB.")
        return runner.run_slice(job, chunk, progress, *rest)

    monkeypatch.setattr(workers, "run_slice", run_slice)


def test_a_chunk_that_runs_out_of_memory_goes_on_in_halves(
    monkeypatch, tmp_path, unbroken, short_slices
):
    short_of_memory(monkeypatch, most=4, after=1024)
    reports = []
    with pytest.warns(UserWarning, match="8 runs of diagonal_ucb does not fit in memory") as said:
        found = run(chunk_size=8, out=tmp_path, progress=lambda done, _: reports.append(done))
    assert len(said) == 1
    assert reports == sorted(reports)  # Nothing was begun again.
    for name in ("reward", "regret", "uniform_reward", *TOTALS):
        np.testing.assert_allclose(found[name][..., :2], unbroken[name][..., :2], rtol=0.02)
    assert (found.reward == unbroken.reward).all("round").mean() > 0.8  # A choice may flip.
    assert [chunk["shape"] for chunk in chunks_in(tmp_path)] == [[4, 1]] * 6
    assert len(list(tmp_path.glob("chunks/*.npz"))) == 6
    monkeypatch.setattr(workers, "run_slice", None)
    assert_same(run(chunk_size=8, out=tmp_path), found)


@pytest.mark.filterwarnings("ignore:A chunk of")
def test_one_run_that_runs_out_of_memory_is_a_clear_error(monkeypatch):
    short_of_memory(monkeypatch, most=0)
    with pytest.raises(ValueError, match=r"One run of diagonal_ucb does not fit .* 9 GiB"):
        run()


def test_another_error_is_not_taken_for_a_lack_of_memory(monkeypatch):
    def run_slice(*_):
        raise jax.errors.JaxRuntimeError("INTERNAL: an illegal address")

    monkeypatch.setattr(workers, "run_slice", run_slice)
    with pytest.raises(jax.errors.JaxRuntimeError, match="illegal address"):
        run()


def test_halves_hold_each_run_once_with_its_own_state():
    random = np.random.default_rng(0)
    for _ in range(200):
        height, width = map(int, random.integers(1, 7, 2))
        rows = [
            (seed, tuple("abcdef"[: random.integers(1, width + 1)]))
            for seed in range(random.integers(1, height + 1))
        ]
        whole = plan.Chunk("", "", rows, (height, width), {key: {} for key in "abcdef"})
        states = np.array([[f"{key}{seed}" for key in "abcdef"[:width]] for seed in range(height)])
        halves = list(plan.halves(whole))
        assert sorted(run for half, _ in halves for run in half.runs) == sorted(whole.runs)
        for half, index in halves:
            assert states[index].shape == half.shape
            assert half.size < whole.size or whole.size == 1
            for row, (seed, keys) in enumerate(half.rows):
                assert states[index][row, : len(keys)].tolist() == [f"{k}{seed}" for k in keys]


def cut(dim, seeds, machine):
    env = js.envs.linear(dim, rank=2)
    (group,) = groups_of("oful", env)
    runs = set(itertools.product(group.values, range(seeds)))
    return group, plan.cut(group, range(seeds), runs, machine, None)


def test_a_chunk_on_an_accelerator_can_be_stored_in_seconds():
    group, chunks = cut(1024, 1000, GPU)
    assert 2**27 < chunks[0].size * group.footprint.state <= 2**28
    assert chunks[0].size * group.footprint.state / runner._STORED_BYTES_A_SECOND < 6


HOST = machines.Host("a", "gpu", "A card", 1, "0", 60 * 10**9, _memory.Limit(10**12), 64)


@pytest.mark.parametrize(
    ("hosts", "threads", "expected"),
    [
        ([HOST._replace(visible=str(card)) for card in range(8)], 1, 8),
        ([HOST._replace(visible=str(card)) for card in range(2)], 32, 2),
        ([HOST._replace(devices=4)] * 4, 16, 4),
        ([HOST._replace(name=name, devices=4) for name in "abc"], 4, 12),
        ([HOST._replace(platform="cpu", cores=1)] * 2, 1, 2),
    ],
)
def test_every_device_of_a_cluster_gets_an_even_share(hosts, threads, expected):
    machine = machines.of_cluster([host._replace(threads=threads) for host in hosts])
    assert machine.workers == expected
    for seeds in (100, 10_000):
        sizes = [len(chunk.runs) for chunk in cut(8, seeds, machine)[1]]
        assert len(sizes) >= expected
        assert -(-len(sizes) // expected) * max(sizes) <= 1.3 * seeds / expected


@pytest.mark.filterwarnings("ignore:Several workers share")
def test_workers_share_what_memory_they_share():
    def each(*hosts):
        return machines.of_cluster([host._replace(threads=1) for host in hosts]).memory

    host = HOST._replace(platform="cpu", memory=_memory.Limit(40 * 10**9))
    assert each(host, host) == 16e9
    assert each(host, host._replace(name="b", limit=10**10)) == 8e9
    assert each(*(host._replace(memory=_memory.Limit(10**10, job)) for job in (1, 2))) == 8e9
    assert each(HOST, HOST) == each(HOST) / 2


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": 1900}),
        ("0::/job/step", {"job/memory.max": 1900, "job/step/memory.max": "max"}),
        ("0::/job", {"job/memory.max": 4000, "job/memory.high": 1900}),
        ("5:cpu:/\n4:memory:/job\n0::/", {"memory/job/memory.limit_in_bytes": 1900}),
        ("4:memory:/not/mounted/here", {"memory/memory.limit_in_bytes": 1900}),
    ],
)
def test_a_control_groups_limit_refuses_at_once(membership, files, tmp_path, monkeypatch, slices):
    for name, megabytes in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("max\n" if megabytes == "max" else f"{megabytes * 10**6}\n")
    (tmp_path / "membership").write_text(membership)
    monkeypatch.setattr(_memory, "_MOUNT", tmp_path)
    monkeypatch.setattr(_memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(_memory, "_group_limits", _memory._group_limits.__wrapped__)
    with pytest.raises(MemoryError, match=r"One run of oful needs .* there are 1\.15 GB"):
        js.sweep("oful", js.envs.linear(10_000, rank=2), 1, 10)
    assert not slices


def test_a_folder_cut_for_more_memory_goes_on_in_less(tmp_path, monkeypatch, short_slices):
    def stop(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(seeds=4, chunk_size=8, out=tmp_path, progress=stop)
    monkeypatch.setattr(plan.Footprint, "most_runs", lambda *_: 5)
    with pytest.warns(UserWarning, match="is halved"):
        found = run(seeds=4, chunk_size=None, out=tmp_path)
    assert [chunk["shape"] for chunk in chunks_in(tmp_path)] == [[4, 1]] * 2
    assert not found.failed.any()

import pytest
import small_sweep

from jaxsketch.sweeps import runner, workers


@pytest.fixture(scope="session")
def unbroken():
    return small_sweep.run()


@pytest.fixture
def slices(monkeypatch):
    """Lists (runs, first round) for every slice that this process runs."""
    seen = []

    def spy(job, chunk, progress, *rest):
        seen.append((len(chunk.runs), progress.round if progress else 0))
        return runner.run_slice(job, chunk, progress, *rest)

    monkeypatch.setattr(workers, "run_slice", spy)
    return seen


@pytest.fixture
def short_slices(monkeypatch):
    monkeypatch.setattr(runner, "_SECONDS_IN_A_SLICE", 0)
    monkeypatch.setattr(runner, "_STORED_BYTES_A_SECOND", float("inf"))

import pytest

from jaxsketch._kernels import library


@pytest.fixture(autouse=True)
def kernels(monkeypatch):
    monkeypatch.delenv("JAXSKETCH_BACKEND", raising=False)
    if not library.load().instructions:
        pytest.skip(library.load().why_not)

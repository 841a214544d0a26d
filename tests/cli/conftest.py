import shlex

import pytest
from click.testing import CliRunner

from jaxsketch.cli import _terminal, main
from jaxsketch.report import _evaluation, _write
from jaxsketch.report._document import Picture


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Calls the command in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_terminal, "keep_compilations", lambda: None)  # It is process-wide.

    def call(line, *more, status=0):
        result = CliRunner().invoke(main, [*shlex.split(line), *more], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return call


@pytest.fixture
def undrawn(monkeypatch):
    """Writes reports with empty pictures. Drawing them costs more than a tiny run."""
    monkeypatch.setattr(_write, "pictures", lambda *arguments: [Picture("", "", b"")])
    monkeypatch.setattr(_write, "pdfs", lambda *arguments: {"regret.pdf": b""})
    monkeypatch.setattr(_evaluation, "forest", lambda *arguments: b"")


@pytest.fixture
def unreported(monkeypatch):
    """Leaves out the report altogether."""
    monkeypatch.setattr(_terminal, "print_report", lambda *arguments, **options: None)

"""Every Python example runs, every link leads somewhere, and every public name is described."""

import re
import shlex
from pathlib import Path

import pytest

import jaxsketch as js
from jaxsketch.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert "nan" not in capsys.readouterr().out.lower().split()


def test_the_commands_parse():
    lines = [
        shlex.split(line, comments=True)[1:]
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.replace("\\\n", " ").splitlines()
        if line.startswith("jaxsketch ")
    ]
    assert lines
    for name, *arguments in lines:
        arguments = ["." if argument == "DIR" else argument for argument in arguments]
        main.commands[name].make_context(name, arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    names = list(js.__all__)
    for name in js.__all__:
        names += getattr(getattr(js, name), "__all__", [])
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}\b", text)] == []

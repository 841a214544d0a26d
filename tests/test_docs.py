"""Every Python example runs, every link leads somewhere, and every public name is described."""

import doctest
import importlib
import inspect
import pkgutil
import re
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from slow import spare

import jaxsketch as js
from jaxsketch.cli import _terminal, main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FIRST_CALLED = {"simulate", "oful", "soful", "sketched_ts", "sweep"}
WALKS = {"service"}  # Pages whose commands run too, each in its turn.


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    monkeypatch.setattr(_terminal, "keep_compilations", lambda: None)  # It is process-wide.
    for block in blocks(page, "(?:python|sh)" if page.stem in WALKS else "python"):
        if block.startswith("jaxsketch "):
            assert not main(shlex.split(block)[1:], standalone_mode=False)
        else:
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


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.stem)
def test_the_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def public(module=js, path="jaxsketch"):
    """Each public name in full, with its value."""
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public(value, f"{path}.{name}")
        else:
            yield f"{path}.{name}", value


def test_the_reference_has_every_public_name(tmp_path):
    pytest.importorskip("mkdocs")
    build = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    text = "".join(page.read_text("utf-8") for page in tmp_path.glob("reference/*.html"))
    assert [name for name, _ in public() if f'id="{name}"' not in text] == []
    assert [name for name in main.commands if f"jaxsketch {name}" not in text] == []


def docstring_examples():
    names = [found.name for found in pkgutil.walk_packages(js.__path__, "jaxsketch.")]
    for name in ["jaxsketch", *names]:
        if name != "jaxsketch.__main__":
            found = doctest.DocTestFinder().find(importlib.import_module(name), globs={})
            yield from (docstring for docstring in found if docstring.examples)


@pytest.fixture(scope="module")
def given():
    """The names that the reference says its examples take as given."""
    names = {"__name__": "example"}
    exec(blocks(ROOT / "docs" / "reference.md", "python")[0], names)
    return names


@pytest.mark.parametrize(
    "docstring",
    [d if d.name.split(".")[-1] in FIRST_CALLED else spare(d) for d in docstring_examples()],
    ids=lambda found: found.name,
)
def test_a_docstrings_example_runs(docstring, given, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    docstring.globs = given | {"results": given["results"].copy(deep=True)}
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    report = []
    outcome = doctest.DocTestRunner(verbose=False, optionflags=flags).run(
        docstring, out=report.append
    )
    plt.close("all")
    assert not outcome.failed, "".join(report)


FUNCTIONS = {name: f for name, f in public() if callable(f) and not inspect.isclass(f)}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_has_its_arguments_result_and_example(name):
    text, signature = inspect.getdoc(FUNCTIONS[name]) or "", inspect.signature(FUNCTIONS[name])
    sections = dict(re.findall(r"^(\w+):\n((?: +.*\n|\n)+)", text + "\n", re.MULTILINE))
    described = re.findall(r"^    \**(\w+): +\S", sections.get("Args", ""), re.MULTILINE)
    assert set(described) == set(signature.parameters)
    assert "Returns" in sections or signature.return_annotation in (None, "None")
    assert ">>> " in sections.get("Examples", "")

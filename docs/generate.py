"""MkDocs hooks for the pages that are not in this folder: the README, notebooks and reference."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import jaxsketch

ROOT = Path(__file__).parents[1]
COMMANDS = """# Commands

::: mkdocs-click
    :module: jaxsketch.cli
    :command: main
    :prog_name: jaxsketch
    :depth: 1
"""


def module_pages(module: ModuleType, path: str) -> Iterator[tuple[str, str]]:
    """The name and text of a page for this module, and for each that it exports."""
    members = {f"{path}.{name}": getattr(module, name) for name in module.__all__}
    entries = [f"::: {name}" for name, value in members.items() if not inspect.ismodule(value)]
    yield path, "\n\n".join([f"# {path}", inspect.getdoc(module) or "", *entries])
    for name, value in members.items():
        if inspect.ismodule(value):
            yield from module_pages(value, name)


def links(targets: dict[str, str]) -> str:
    return "".join(f"\n- [{title}]({target})" for title, target in targets.items())


def on_files(files: Files, config: MkDocsConfig) -> Files:
    reference = dict(module_pages(jaxsketch, "jaxsketch"), commands=COMMANDS)
    notebooks = {path.name: path.read_bytes() for path in sorted(ROOT.glob("notebooks/*.*"))}
    stub = files.src_uris["reference.md"]
    files.remove(stub)
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    pages = {
        "index.md": readme.replace("](docs/", "]("),
        "reference/index.md": stub.content_string + links({n: f"{n}.md" for n in reference}),
        **{f"reference/{name}.md": text for name, text in reference.items()},
        "notebooks/index.md": "# Notebooks\n" + links({name: name for name in notebooks}),
        **{f"notebooks/{name}": content for name, content in notebooks.items()},
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Links are written for the repository, where these pages lie elsewhere."""
    markdown = re.sub(r"\]\((?:\.\./)?notebooks/?\)", "](notebooks/index.md)", markdown)
    markdown = markdown.replace("](../notebooks/", "](notebooks/")
    return markdown.replace("](reference.md", "](reference/index.md")

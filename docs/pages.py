"""MkDocs hooks for the pages that are not in this folder: the README's, and the API reference."""

import importlib
import inspect
import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).parents[1]
_OUTSIDE = {"index.md": "README.md", "contributing.md": "CONTRIBUTING.md"}
_PACKAGES = ["", ".ops", ".nn", ".models", ".interop", ".training", ".data"]


def on_files(files: Files, config: Any) -> Files:
    pages = {page: (_ROOT / name).read_text() for page, name in _OUTSIDE.items()}
    pages |= {f"api/tsfast{name}.md": _reference(f"tsfast{name}") for name in _PACKAGES}
    for page, content in pages.items():
        files.append(File.generated(config, page, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """The sources' links are written to work in the repository."""
    for page, name in _OUTSIDE.items():
        markdown = re.sub(rf"\]\((\.\./)?{name}", f"]({page}", markdown)
    return markdown.replace("](docs/", "](")


def _reference(name: str) -> str:
    package, top = importlib.import_module(name), importlib.import_module("tsfast")
    lines = [f"# {name}", inspect.getdoc(package).split("\n\n")[0]]
    for member in sorted(package.__all__, key=lambda own: (own[0].isupper(), own)):
        value = getattr(package, member)
        if not inspect.ismodule(value) and (package is top or member not in top.__all__):
            lines.append(f"::: {value.__module__}.{member}")
    return "\n\n".join(lines)


class SharedDescriptions(griffe.Extension):
    """Several arguments may share a line. Griffe would take all after the first for a type."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            names = re.compile(r"^    \w+(, \w+)+:", re.MULTILINE)
            joined = names.sub(lambda line: line[0].replace(", ", ",\u00a0"), obj.docstring.value)
            obj.docstring.value = joined

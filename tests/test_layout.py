"""The source stays easy to find one's way in."""

import ast
import tomllib
from collections import Counter

from tests.support.command import ROOT

MOST_MODULES = 8
WHEEL = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]["targets"]["wheel"]
SOURCES = sorted(file for package in WHEEL["packages"] for file in (ROOT / package).rglob("*.py"))


def test_no_folder_has_more_than_eight_modules():
    modules = Counter(file.parent for file in SOURCES if file.stem not in ("__init__", "__main__"))
    assert modules
    assert {str(folder): count for folder, count in modules.items() if count > MOST_MODULES} == {}


def test_every_class_says_what_it_is_for():
    docstrings = {
        f"{file.relative_to(ROOT)}:{node.lineno}: {node.name}": ast.get_docstring(node)
        for file in SOURCES
        for node in ast.walk(ast.parse(file.read_bytes()))
        if isinstance(node, ast.ClassDef)
    }
    assert docstrings
    missing = [name for name, docstring in docstrings.items() if not docstring]
    assert not missing, "\n".join(missing)

"""The package can be found as `docs/architecture.md` describes it."""

import ast
import functools
import importlib
import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "lightning_reliability"
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")


def test_every_function_on_the_page_is_where_it_says():
    places = re.findall(r"`([\w/]+)\.py: ([\w.]+)`", PAGE)
    assert places
    for path, name in places:
        module = importlib.import_module(f"lightning_reliability.{path.replace('/', '.')}")
        function = functools.reduce(getattr, name.split("."), module)
        assert function.__module__ == module.__name__


def test_every_file_and_folder_on_the_page_exists():
    roots = (PACKAGE, ROOT, ROOT / "tests", PACKAGE / "methods" / "tilt")
    paths = re.findall(r"`([\w/]+(?:\.py|/))`", PAGE)
    assert [path for path in paths if not any((root / path).exists() for root in roots)] == []


def test_no_name_means_two_classes():
    names = Counter(
        node.name.lstrip("_")
        for file in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_the_tests_have_a_folder_for_each_of_the_packages():
    folders = {file.parent.name for file in PACKAGE.glob("*/__init__.py")}
    assert folders <= {folder.name for folder in (ROOT / "tests").iterdir()}

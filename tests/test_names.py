"""The package's names can be searched for, and its folders can be taken in at a glance."""

import ast
from collections import Counter
from pathlib import Path

import mapcube

FILES = sorted(Path(mapcube.__file__).parent.rglob("*.py"))
NODES = [(path, node) for path in FILES for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]


def test_no_two_classes_share_a_name():
    classes = {(file, node.name) for file, node in NODES if isinstance(node, ast.ClassDef)}
    uses = Counter(name for _, name in classes)
    assert [name for name, count in uses.items() if count > 1] == []


def test_no_variable_is_called_own():
    assert {file for file, node in NODES if "own" in (getattr(node, "id", ""), getattr(node, "arg", ""))} == set()


def test_no_folder_is_crowded():
    assert [folder.name for folder, count in Counter(path.parent for path in FILES).items() if count > 17] == []

"""The private folders import only from those below them."""

import ast
from pathlib import Path

import pytest

import torchsr

ROOT = Path(torchsr.__file__).parent
# From the bottom up. The folders of one level know nothing of each other.
LEVELS = [
    ["_core"],
    ["_survivors"],
    ["_scoring"],
    ["resampling"],
    ["_step"],
    ["_eager", "_compiled"],
    ["_monitoring"],
]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "torchsr":
            yield from node.module.split(".")[1:2] or [alias.name for alias in node.names]


@pytest.mark.parametrize(("level", "folder"), [(i, f) for i, row in enumerate(LEVELS) for f in row])
def test_a_folder_imports_only_from_below(level, folder):
    allowed = {folder, *(name for row in LEVELS[:level] for name in row)}
    paths = list((ROOT / folder).rglob("*.py"))
    assert paths and not {
        (p.name, name) for p in paths for name in imported(p) if name not in allowed
    }

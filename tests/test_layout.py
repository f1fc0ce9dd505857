"""Which parts of the source may use which."""

import ast
import re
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
    ["_eager", "_compiled", "_steering"],
    ["_gradient_checks", "_monitoring", "_twisting"],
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


def test_nothing_but_its_public_file_uses_fitting():
    users = {p.parent.name + "/" + p.name for p in ROOT.rglob("*.py") if "_fitting" in imported(p)}
    assert {user for user in users if not user.startswith("_fitting/")} == {"torchsr/fitting.py"}


def test_one_file_alone_uses_the_private_parts_of_torch():
    private = re.compile(r"\btorch(\.\w+)*\._[a-zA-Z]|from torch(\.\w+)* import _")
    users = {p.name for p in ROOT.rglob("*.py") if private.search(p.read_text(encoding="utf-8"))}
    assert users == {"_torch_internals.py"}

"""Imports point one way, and the numerical core stands on NumPy and SciPy alone."""

import ast
import sys
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import cfst_mixed

ROOT = Path(cfst_mixed.__file__).parent
FILES = {
    ".".join(("cfst_mixed", *p.relative_to(ROOT).with_suffix("").parts)).removesuffix(
        ".__init__"
    ): p
    for p in ROOT.rglob("*.py")
}


def imports(module):
    path = FILES[module]
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield (
                    f"{base}.{alias.name}" if f"{base}.{alias.name}" in FILES else base
                )


GRAPH = {module: set(imports(module)) & set(FILES) for module in FILES}


def place(module):
    return FILES[module].relative_to(ROOT).with_suffix("").parts


def edges():
    return [(place(a), place(b)) for a, used in GRAPH.items() for b in used]


def assert_no_cycle(pairs):
    graph = defaultdict(set)
    for user, used in pairs:
        graph[user] |= {used} - {user}
    assert len(list(TopologicalSorter(graph).static_order())) > 10


def test_no_two_modules_import_each_other():
    assert "cfst_mixed.results" in GRAPH["cfst_mixed.model"]
    assert_no_cycle(edges())


def test_no_two_folders_import_each_other():
    # A file at the top of the package counts as a folder of its own.
    assert_no_cycle((a[:-1] or a, b[:-1] or b) for a, b in edges())


@pytest.mark.parametrize("depth", [1, 2, 3])
def test_that_holds_with_their_subfolders_too(depth):
    assert_no_cycle((a[:depth], b[:depth]) for a, b in edges())


def test_no_file_name_is_used_three_times():
    names = Counter(path.stem for path in FILES.values() if path.stem != "__init__")
    assert [name for name, count in names.items() if count > 2] == []


def test_the_core_uses_only_numpy_and_scipy():
    used = {n for m in FILES if m.startswith("cfst_mixed.core") for n in imports(m)}
    outside = {n.split(".")[0] for n in used if not n.startswith("cfst_mixed.core")}
    assert outside - sys.stdlib_module_names == {"numpy", "scipy"}

"""Imports point one way, and the numerical core stands on NumPy and SciPy alone."""

import ast
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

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


def test_no_import_cycle():
    graph = {module: set(imports(module)) & set(FILES) for module in FILES}
    assert "cfst_mixed.results" in graph["cfst_mixed.model"]
    assert set(TopologicalSorter(graph).static_order()) == set(FILES)


def test_the_core_uses_only_numpy_and_scipy():
    used = {n for m in FILES if m.startswith("cfst_mixed.core") for n in imports(m)}
    outside = {n.split(".")[0] for n in used if not n.startswith("cfst_mixed.core")}
    assert outside - sys.stdlib_module_names == {"numpy", "scipy"}

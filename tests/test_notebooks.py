"""Every notebook runs, and is stored with clean outputs."""

import re
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"
MACHINE_PATH = re.compile(
    r"(?<![\w.:/])/(?:home|Users|root|tmp|work|opt|usr|var|private|mnt)/"
    r"|\b[A-Z]:\\\w|site-packages"
)

each_notebook = pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem
)


def outputs(notebook):
    return [out for cell in notebook.cells for out in cell.get("outputs", [])]


def strings(node):
    """Yield all the text in a notebook, but not its encoded pictures."""
    if isinstance(node, str):
        yield node
    elif isinstance(node, dict):
        yield from strings([part for key, part in node.items() if key != "image/png"])
    elif isinstance(node, list):
        for part in node:
            yield from strings(part)


@pytest.mark.slow
@each_notebook
def test_the_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # so that figures go inline
    for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    # With no folder of kernels to search, "python3" is the running interpreter.
    manager = AsyncKernelManager(
        kernel_name="python3",
        kernel_spec_manager=KernelSpecManager(kernel_dirs=[]),
        ip="127.0.0.1",
    )
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell("import sys; print(sys.prefix)"))
    client = NotebookClient(
        notebook, km=manager, timeout=600, resources={"metadata": {"path": FOLDER}}
    )
    client.execute(cleanup_kc=True)
    assert outputs(notebook)[-1].text.strip() == sys.prefix


@each_notebook
def test_the_stored_notebook_is_one_clean_run(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [c.execution_count for c in notebook.cells if c.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    kinds = {out.output_type for out in outputs(notebook)}
    assert kinds
    assert "error" not in kinds
    assert not [text for text in strings(notebook) if MACHINE_PATH.search(text)]

"""Run every study of the paper, then execute its notebooks again in place.

    python -m benchmarks.paper

The notebooks read benchmarks/results, so they are left alone if --results names
another folder.
"""

import nbformat
from nbclient import NotebookClient

from . import calibration, first_study, second_study, why_it_matters
from .runner import HERE, Runner

STUDIES = (first_study, second_study, calibration, why_it_matters)
NOTEBOOKS = sorted((HERE.parent / "notebooks").glob("paper_*.ipynb"))


def execute(path):
    """Run a notebook in its folder, and store it with its new outputs."""
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False).execute(cwd=path.parent)
    nbformat.write(notebook, path)


def run(runner):
    for study in STUDIES:
        study.run(runner)
    if runner.results.resolve() == Runner.results.resolve():
        for path in NOTEBOOKS:
            print(f"Executing {path.name}")
            execute(path)


if __name__ == "__main__":
    run(Runner.from_command_line(__doc__))

"""The manual's code runs, its links lead somewhere, and it lists the public names."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import cfst_mixed as cm
from cfst_mixed import demo

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


# The recipes of architecture.md define classes, and have tests of their own.
WITH_CODE = [p for p in PAGES if blocks(p) and p.name != "architecture.md"]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda p: p.name)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for number, code in enumerate(blocks(page)):
        exec(compile(code, f"{page.name}, block {number + 1}", "exec"), names)
    plt.close("all")
    fits = [v for v in names.values() if isinstance(v, cm.CFSTMixedLMResults)]
    assert all(fit.converged for fit in fits)


@every_page
def test_links_lead_to_files_and_headings(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            slugs = [
                re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
            ]
            assert anchor in slugs, f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    text = PAGES[0].read_text("utf-8")
    assert [p.name for p in PAGES[1:] if f"(docs/{p.name})" not in text] == []


def own_members(cls):
    for base in cls.__mro__:
        if base.__module__.startswith("cfst_mixed"):
            yield from (name for name in vars(base) if not name.startswith("_"))


def test_every_public_name_is_documented():
    text = "".join(
        (ROOT / "docs" / p).read_text("utf-8") for p in ("api.md", "mixedlm.md")
    )
    classes = (cm.CFSTMixedLM, cm.CFSTMixedLMResults, cm.cfust)
    names = [
        *cm.__all__,
        *cm.datasets.__all__,
        *(n for c in classes for n in own_members(c)),
    ]
    assert [n for n in names if not re.search(rf"[`.]{n}\b", text)] == []
    assert [n for n in cm.__all__ if not inspect.getdoc(getattr(cm, n))] == []


@pytest.mark.slow
def test_the_demo_prints_both_fits(capsys):
    demo.main()
    printed = capsys.readouterr().out
    assert "-1323.46" in printed
    assert "-1525.26" in printed


@pytest.mark.slow
def test_importing_loads_no_plotting_or_parallel_library():
    code = "import sys, cfst_mixed; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "cfst_mixed.model" in loaded
    assert not {"matplotlib", "joblib", "tqdm"} & set(loaded)

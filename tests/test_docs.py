import re
import shutil
import warnings
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# These train agents, or compile much that no quick test needs.
SLOW = {"README.md", "docs/background/evaluation.md"}
SLOW |= {f"docs/guides/{name}.md" for name in ("generalist", "own-agent", "training")}


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def as_case(page):
    return pytest.param(page, marks=[pytest.mark.slow] if name_of(page) in SLOW else [])


@pytest.mark.parametrize("page", [as_case(page) for page in PAGES if examples(page)], ids=name_of)
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    """Their own assertions are the checks, and no policy in them may take infeasible actions."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for code in examples(page):
        with warnings.catch_warnings(record=True) as caught:
            exec(compile(code, name_of(page), "exec"), names)
        assert [str(w.message) for w in caught if "infeasible" in str(w.message)] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {"", *(re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings)}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"

"""The manual's examples run, and its links lead somewhere."""

import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# `make test` installs Flax, and `make test-newest` BrainPy. Each leaves out the other's section.
ABSENT = [name for name in ("flax", "brainpy") if not importlib.util.find_spec(name)]


def examples(page):
    """The code of each section that has some, and whose libraries are installed."""
    sections = re.split(r"^## ", page.read_text(), flags=re.M)
    blocks = (re.findall(r"^```python\n(.*?)^```", text, re.M | re.S) for text in sections)
    return [
        code
        for code in map("\n".join, blocks)
        if code and not set(re.findall(r"^(?:import|from) (\w+)", code, re.M)) & set(ABSENT)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(examples(page)))
    result = subprocess.run(
        [sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.S)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]

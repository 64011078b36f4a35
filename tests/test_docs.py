"""Every code block of the README and the docs runs, page by page, in an empty folder."""

import re
import shlex
from pathlib import Path

import pytest

from ffmpcc_env import load_scenario

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SET_UP = ("make ", "pip ", "python3 -m venv", "source ")  # what runs these tests, and what test_install.py covers


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_code_blocks_run(page, cli):
    names = {"__name__": "__main__"}
    for language, code in blocks(page):
        assert language in ("python", "sh", "yaml", "text", "bibtex", "math"), (
            "`text` is for a synopsis that cannot run"
        )
        if file := re.match(r"# (\w+\.py)\n", code):  # the reader is told to save it
            Path(file[1]).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "yaml":
            Path("block.yaml").write_text(code)
            assert load_scenario("block.yaml").course.length > 0
        elif language == "sh":
            for line in code.splitlines():
                if not line.startswith(SET_UP):
                    program, *arguments = shlex.split(line, comments=True)
                    status, _, error = cli(*arguments)
                    assert (program, status) == ("ffmpcc", 0), f"{line}: {error}"


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_and_the_files_that_are_named_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
    for path in re.findall(r"`((?:agents|ffmpcc_env|benchmarks|studies|tests)/[\w/.]+)`", text):
        assert (ROOT / path).exists(), path

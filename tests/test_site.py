"""The manual builds strictly into a site that works from the disk."""

import re
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import pytest

ROOT = Path(__file__).parents[1]
NEW_PAGE = "# A new page\n\n[home](../README.md#limits), [source](../agents/__main__.py), [folder](../scenarios)\n"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Built from a copy of the repository, with one more page."""
    copy = tmp_path_factory.mktemp("manual") / "repository"
    unneeded = shutil.ignore_patterns(
        ".git", "*venv*", ".*_cache", "__pycache__", "build", "dist", "flights", "results"
    )
    shutil.copytree(ROOT, copy, ignore=unneeded)
    (copy / "docs/new.md").write_text(NEW_PAGE, "utf-8")
    build = subprocess.run([sys.executable, "-m", "mkdocs", "build"], cwd=copy, capture_output=True, text=True)
    assert build.returncode == 0, build.stderr
    return copy / "build/docs"


def test_each_page_is_in_the_menu(site):
    home = (site / "index.html").read_text("utf-8")
    for name in (*(page.stem for page in (ROOT / "docs").glob("*.md")), "new", "reference/settings"):
        assert f'href="{name}.html" class="md-nav__link' in home, name


def test_links_out_of_docs_lead_to_the_source_and_the_notebooks(site):
    assert "cli" in (site / "repository/agents/__main__.py.html").read_text("utf-8")
    assert 'href="scenarios/swap.yaml.html"' in (site / "repository/scenarios.html").read_text("utf-8")
    notebook = "notebooks/1_quadrotor.ipynb"
    assert (site / "repository" / notebook).read_bytes() == (ROOT / notebook).read_bytes()


def test_all_that_a_page_loads_or_links_to_is_in_the_site(site):
    """A link that the reader follows may lead to the web."""
    for page in set(site.rglob("*.html")) - {site / "404.html"}:
        for tag, target in set(re.findall(r'<(\w+)[^<>]* (?:href|src)="([^"#]+)', page.read_text("utf-8"))):
            assert (tag == "a" and "://" in target) or (page.parent / unquote(target)).is_file(), (page.name, target)

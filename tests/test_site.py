"""The manual builds strictly into a site that works from the disk."""

import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import nbformat
import pytest
from PIL import Image

import ffmpcc_agents
import ffmpcc_env

ROOT = Path(__file__).parents[1]
MORE_LINKS = "\n[home](../README.md#limits), [source](../agents/__main__.py), [folder](../scenarios)\n"


def save_as_executed(repository, name, *, edited_since=False):
    """Save a lab as `make docs` does after running it, with a made-up output."""
    notebook = nbformat.read(repository / "notebooks" / name, 4)
    cell = next(cell for cell in notebook.cells if cell.cell_type == "code")
    cell.outputs = [nbformat.v4.new_output("stream", text="a made-up output")]
    cell.source += "# an older version" * edited_since
    (repository / "build/labs").mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, repository / "build/labs" / name)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The site, built from a copy of the repository with some more links. No lab is run."""
    copy = tmp_path_factory.mktemp("manual") / "repository"
    unneeded = shutil.ignore_patterns(
        ".git", "*venv*", ".*_cache", "__pycache__", "build", "dist", "flights", "results"
    )
    shutil.copytree(ROOT, copy, ignore=unneeded)
    with (copy / "docs/labs.md").open("a", encoding="utf-8") as page:
        page.write(MORE_LINKS)
    save_as_executed(copy, "1_quadrotor.ipynb")
    save_as_executed(copy, "2_contouring.ipynb", edited_since=True)
    build = subprocess.run([sys.executable, "-m", "mkdocs", "build"], cwd=copy, capture_output=True, text=True)
    assert build.returncode == 0, build.stderr
    return copy / "build/docs"


def test_each_page_is_in_the_menu(site):
    home = (site / "index.html").read_text("utf-8")
    for name in (*(page.stem for page in (ROOT / "docs").glob("*.md")), "contributing", "reference/settings"):
        assert f'href="{name}.html" class="md-nav__link' in home, name


def test_links_out_of_docs_lead_to_the_source(site):
    assert "cli" in (site / "repository/agents/__main__.py.html").read_text("utf-8")
    assert 'href="scenarios/swap.yaml.html"' in (site / "repository/scenarios.html").read_text("utf-8")


def test_a_lab_shows_its_outputs_unless_it_has_been_edited_since_it_ran(site):
    assert "a made-up output" in (site / "labs/1_quadrotor.html").read_text("utf-8")
    assert "a made-up output" not in (site / "labs/2_contouring.html").read_text("utf-8")


def test_the_site_has_the_labs_as_they_are_handed_out_and_no_solutions(site):
    labs = {path.read_bytes() for path in (ROOT / "notebooks").glob("*.ipynb")}
    assert {path.read_bytes() for path in site.rglob("*.ipynb")} == labs
    assert "NotImplementedError" in (site / "labs/2_contouring.html").read_text("utf-8")


def test_the_method_has_every_equation_of_the_paper_as_mathml(site):
    page = (site / "method.html").read_text("utf-8")
    equations = "".join(re.findall(r'<div class="equation"><math.*?</div>', page))
    numbers = [*map(str, range(1, 9)), *(f"9{part}" for part in "abcdefgh"), *map(str, range(10, 16))]
    assert re.findall(r">\((\d+[a-h]?)\)<", equations) == numbers
    assert not re.search(r"\\|&(?!#x)|&#x0*26;", equations), "LaTeX that the converter does not know"
    assert "$" not in page.partition("<article")[2].partition("</article>")[0]


def test_the_reference_has_each_public_name_and_inherited_methods(site):
    for package in (ffmpcc_env, ffmpcc_agents):
        page = (site / f"reference/{package.__name__}.html").read_text("utf-8")
        assert [name for name in package.__all__ if f'id="{package.__name__}.{name}"' not in page] == []
    assert "CONTROL_RATE" not in page, "a default is shown as its value"
    assert 'id="ffmpcc_env.Scenario.replace"' in (site / "reference/ffmpcc_env.html").read_text("utf-8")


def test_the_chart_of_the_leaderboard_shows_the_present_table():
    table = runpy.run_path(str(ROOT / "docs/tools/pictures.py"))["read_overview"]()
    with Image.open(ROOT / "docs/images/leaderboard.png") as chart:
        assert chart.info["Description"] == repr(table), "Run `make pictures`."


def test_all_that_a_page_loads_or_links_to_is_in_the_site(site):
    """A link that the reader follows may lead to the web."""
    for page in set(site.rglob("*.html")) - {site / "404.html"}:
        for tag, target in set(re.findall(r'<(\w+)[^<>]* (?:href|src)="([^"#]+)', page.read_text("utf-8"))):
            assert (tag == "a" and "://" in target) or (page.parent / unquote(target)).is_file(), (page.name, target)

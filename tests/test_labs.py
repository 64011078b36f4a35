"""The labs run as handed out, and their checks accept the solutions and refuse a typical mistake."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

LABS = Path(__file__).parents[1] / "notebooks"
# For each exercise, a change that makes its solution wrong.
MISTAKES = {
    "1_quadrotor": [(" / 4", ""), ("+ [0, 0, 9.81]", "- [0, 0, 9.81]"), ("8 *", "-8 *")],
    "2_contouring": [
        ("= tangent @ error", "= abs(tangent @ error)"),
        ("0.15", "3"),
        (" - 9.81**2", ""),
    ],
    "3_formation": [('"spacing"', '"size"'), ("np.sin(angle)", "-np.sin(angle)"), ("* [-1, -1, 1]", "+ 9")],
    "4_radio": [("2 * rate", "rate"), ("age + ahead", "ahead - age"), (" / (1 - loss)", ""), ("**2 / 2", "**2")],
    "5_learning": [(" / 0.1", ""), ('"progress": 4', '"progress": 0.4'), (".abs()", ""), ("ddof=1", "")],
    "6_obstacles": [(" - 0.2", ""), ("speed**2", "speed"), ("-16", "16")],
}


def verdicts(notebook, folder):
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": folder}}).execute()
    printed = [output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", [])]
    return [word for text in printed for word in ("Right", "Wrong", "Not done") if text.startswith(word)]


def is_exercise(cell):
    return "exercise" in cell.metadata.get("tags", [])


def test_every_lab_is_tested():
    assert sorted(path.stem for path in LABS.glob("*.ipynb")) == list(MISTAKES)


@pytest.mark.parametrize("name", MISTAKES)
def test_a_lab_runs_with_its_exercises_undone(name, tmp_path):
    lab, solutions = (nbformat.read(LABS / folder / f"{name}.ipynb", 4) for folder in ("", "solutions"))
    for ours, theirs in zip(lab.cells[1:], solutions.cells[1:], strict=True):
        assert (ours.source == theirs.source) != is_exercise(ours)
    assert verdicts(lab, tmp_path) == ["Not done"] * len(MISTAKES[name])


@pytest.mark.parametrize("name", MISTAKES)
def test_the_checks_tell_a_right_answer_from_a_wrong_one(name, tmp_path):
    notebook = nbformat.read(LABS / "solutions" / f"{name}.ipynb", 4)
    places = [place for place, cell in enumerate(notebook.cells) if is_exercise(cell)]
    for place, (right, wrong) in reversed(list(zip(places, MISTAKES[name], strict=True))):
        answer, check = (cell.source for cell in notebook.cells[place : place + 2])
        notebook.cells[place:place] = map(nbformat.v4.new_code_cell, (answer.replace(right, wrong), check))
    assert verdicts(notebook, tmp_path) == ["Wrong", "Right"] * len(places)

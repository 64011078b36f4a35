"""The labs run as handed out, and their checks accept the solutions and refuse a typical mistake."""

import ast
import symtable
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


# Code for the notebook's kernel. It keeps the variables as they are after each cell, so that a cell's effect on them
# can be repeated without running it again.
HISTORY = """
_history = [dict(globals())]

def _keep():
    _history.append({name: value for name, value in globals().items() if not name.startswith("_")})

def _start_again():
    for name in _history[-1].keys() - _history[0].keys():
        del globals()[name]

def _repeat(cell):
    before, after = _history[cell : cell + 2]
    globals().update({name: value for name, value in after.items() if name not in before or before[name] is not value})
"""


def code_cells(folder, name):
    return [cell for cell in nbformat.read(LABS / folder / f"{name}.ipynb", 4).cells if cell.cell_type == "code"]


def is_exercise(cell):
    return "exercise" in cell.metadata.get("tags", [])


def depending_on_exercises(cells):
    """Return the places of the exercises, and of the cells that use a name which one of those found defines."""
    found = {place for place, cell in enumerate(cells) if is_exercise(cell)}
    used = [{node.id for node in ast.walk(ast.parse(cell.source)) if isinstance(node, ast.Name)} for cell in cells]
    while True:
        symbols = [each for place in found for each in symtable.symtable(cells[place].source, "", "exec").get_symbols()]
        names = {each.get_name() for each in symbols if each.is_assigned() or each.is_imported()}
        users = {place for place in range(len(cells)) if names & used[place]}
        if users <= found:
            return found
        found |= users


def verdicts(cells):
    printed = [output.get("text", "") for cell in cells for output in cell.outputs]
    return [word for text in printed for word in ("Right", "Wrong", "Not done") if text.startswith(word)]


@pytest.fixture(scope="module", params=MISTAKES)
def lab(request, tmp_path_factory):
    """A lab's checks' verdicts as it is handed out, and then with a wrong and a right answer to each exercise.

    Both passes share a kernel. A cell that depends on no exercise would do the same in both, so it runs only once.
    """
    name, mistakes = request.param, iter(MISTAKES[request.param])
    first = [HISTORY, *(source for cell in code_cells("", name) for source in (cell.source, "_keep()"))]
    second, solutions = ["_start_again()"], code_cells("solutions", name)
    depending = depending_on_exercises(solutions)
    for place, cell in enumerate(solutions):
        if is_exercise(cell):
            second += [cell.source.replace(*next(mistakes)), solutions[place + 1].source]
        second.append(cell.source if place in depending else f"_repeat({place})")
    notebook = nbformat.v4.new_notebook(
        cells=[*map(nbformat.v4.new_code_cell, first + second)],
        metadata=nbformat.read(LABS / f"{name}.ipynb", 4).metadata,
    )
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path_factory.mktemp(name)}}).execute()
    return len(MISTAKES[name]), verdicts(notebook.cells[: len(first)]), verdicts(notebook.cells[len(first) :])


def test_every_lab_is_tested():
    assert sorted(path.stem for path in LABS.glob("*.ipynb")) == list(MISTAKES)


@pytest.mark.parametrize("name", MISTAKES)
def test_a_lab_differs_from_its_solutions_only_in_the_exercises(name):
    lab, solutions = (nbformat.read(LABS / folder / f"{name}.ipynb", 4) for folder in ("", "solutions"))
    for ours, theirs in zip(lab.cells[1:], solutions.cells[1:], strict=True):
        assert (ours.source == theirs.source) != is_exercise(ours)


def test_a_lab_runs_with_its_exercises_undone(lab):
    exercises, undone, _ = lab
    assert undone == ["Not done"] * exercises


def test_the_checks_tell_a_right_answer_from_a_wrong_one(lab):
    exercises, _, answered = lab
    assert answered == ["Wrong", "Right"] * exercises

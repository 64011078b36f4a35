import pytest

from ffmpcc_env import InputError, load_scenario, measure, parallel_env, vector_env


@pytest.mark.parametrize(
    ("slip", "complaint"),
    [
        (lambda: parallel_env({"path": {"type": "line"}}), r"Scenario\(\*\*table\)"),
        (lambda: vector_env("line_triangle", 1e3), "whole number"),
        (lambda: load_scenario("line_triangle").course.lane("drone_0", 0), "from 0 to 2"),
        (lambda: load_scenario("line_triangle").course.progress(3, 0), "from 0 to 2"),
        (lambda: measure("line_triangle", object()), "array of numbers"),
    ],
)
def test_an_argument_of_the_wrong_kind_is_named(slip, complaint):
    with pytest.raises(InputError, match=complaint):
        slip()

"""A request beyond a limit is refused before any work, alike in Python and by a command."""

from itertools import count

import numpy as np
import pytest

from replicate import InputError, Problem, Study
from replicate.cli.app import main


class Plane(Problem):
    size = 1

    def __init__(self):
        self.parameters = {"mu": (1.0, 2.0), "a": (1.0, 2.0), "b": (1.0, 2.0)}

    def residual(self, u, mu, a, b):
        return u - mu * a * b


def values(number):
    return np.linspace(1, 2, number)


@pytest.mark.parametrize(
    ("line", "call", "limit"),
    [
        (
            "predict --mu 1 --set a=1:2:100000 --set b=1:2:100000",
            lambda: Study(Plane()).predict(1, at={"a": values(100_000), "b": values(100_000)}),
            "1,000,000 points",
        ),
        (
            "predict --mu 1:2:2000 --set a=1:2:2000",
            lambda: Study(Plane(), at={"a": values(2000)}).predict(values(2000)),
            "1,000,000 points",
        ),
        (
            "solve --mu 1 --set a=1:2:2000 --set b=1:2:2000",
            lambda: Study(Plane(), at={"a": values(2000)}).solve(1, at={"b": values(2000)}),
            "1,000,000 points",
        ),
        ("predict --mu 1:2:99999999999", lambda: Study(Plane()).predict(count()), "1,000,000"),
        ("solve --mu 1 --effort 1e308", lambda: Study(Plane(), effort=1e308), "10,000"),
        ("reduce --training 1000000", lambda: Study(Plane()).reduce(training=10**6), "10,000"),
        ("reduce --size 1000000", lambda: Study(Plane()).reduce(size=10**6), "10,000"),
        ("solve --mu 1 --workers 257", lambda: Study(Plane(), workers=257), "256"),
    ],
)
def test_a_refusal_names_the_limit(line, call, limit, capsys):
    with pytest.raises(InputError, match=limit):
        call()
    assert main([*line.split(), f"{__file__}:Plane"]) == 2
    assert limit in capsys.readouterr().err


@pytest.mark.parametrize("effort", [10**400, float("nan"), -1, "4"])
def test_an_effort_that_is_no_modest_number_is_refused(effort):
    with pytest.raises(InputError, match="The effort must be"):
        Study(Plane(), effort=effort)


@pytest.mark.parametrize(
    "table", [np.ones((2, 2)), np.ones((3, 1)), [[1, 2], [1]], [values(2), values(2)]]
)
def test_a_table_of_values_is_not_flattened(table):
    with pytest.raises(InputError, match="values of mu must be one number or a flat list"):
        Study(Plane()).predict(table)
    with pytest.raises(InputError, match="values of a must be one number or a flat list"):
        Study(Plane()).predict(1, at={"a": table})

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(capsys):
    def printed(name):
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return printed


def numbers(pattern, text):
    return [float(number) for number in re.findall(pattern + r"([-+\d.]+\d)", text)]


def carrier_by_shooting(mu):
    """u(0) of each solution, from the roots of u(1) as a function of u'(-1)."""

    def shoot(slope):
        def equation(x, y):
            return y[1], (1 - 2 * (1 - x**2) * y[0] - y[0] ** 2) / mu**2

        path = solve_ivp(equation, (-1, 1), [0, slope], t_eval=[0, 1], rtol=1e-8, atol=1e-9)
        return path.y[0] if path.success else [np.nan, -1e9]

    slopes = np.linspace(-6, 6, 81)
    changes = np.flatnonzero(np.diff(np.sign([shoot(slope)[1] for slope in slopes])))
    return [shoot(brentq(lambda s: shoot(s)[1], *slopes[k : k + 2]))[0] for k in changes]


def test_carriers_problem_agrees_with_shooting(run):
    text = run("carrier.py")
    assert sorted(numbers(r"u\(0\) = ", text)) == pytest.approx(
        sorted(carrier_by_shooting(0.4)), abs=1e-4
    )
    assert text.count("certified: True") == 4
    assert numbers("pitchfork at mu = ", text) == pytest.approx([0.46886], abs=1e-5)
    assert numbers("fold at mu = ", text) == pytest.approx([0.28523], abs=2e-5)


@pytest.mark.fenics
def test_bratu_on_the_square_has_the_published_fold(run):
    text = run("bratu_square.py")
    assert numbers("fold at mu = ", text) == pytest.approx([6.808124423], rel=1e-4)
    assert len(numbers("u_mid = ", text)) == 2
    assert numbers("reduced ", text) == pytest.approx(numbers("u_mid = ", text), abs=1e-4)


def test_querying_branches_recovers_the_pitchfork(run):
    text = run("query_branches.py")
    assert numbers("vy = ", text) == pytest.approx([3.318, 0, -3.318], abs=0.01)
    assert numbers(r"mu\* = ", text) == pytest.approx([0.9613], abs=2e-4)

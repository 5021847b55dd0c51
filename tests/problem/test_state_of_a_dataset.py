"""`problem.state` takes what `store.solution` returns, also if a user wrote it."""

import cloudpickle
import numpy as np
import pytest

from replicate import InputError, Problem, Study, load_problem, open_store


class Pair(Problem):
    size, parameter_range = 4, (1.0, 2.0)

    def residual(self, u, mu):
        return u - mu * np.arange(4)


def with_own_fields():
    class Named(Pair):
        """Its fields have names that a Dataset keeps for other things."""

        def fields(self, u):
            return {"mu": (("node",), u[:2]), "residual": (("node",), u[2:])}

        def state(self, fields):
            return np.append(fields["mu"][1], fields["residual"][1])

    return Named


@pytest.mark.parametrize("problem", [Pair(), with_own_fields()(), "bratu"])
def test_the_state_of_a_stored_solution_is_the_solution(problem):
    study = Study(problem, effort=0)
    solution = study.solve(1.5)[0]
    stored = study.store.solution(study.problem.name, 1.5, solution.branch)
    assert np.array_equal(study.problem.state(stored), solution.u)
    sent = cloudpickle.loads(cloudpickle.dumps(study.problem.state))
    assert np.array_equal(sent(fields=stored), solution.u)

    branch = study.store.branch(study.problem.name, solution.branch)
    with pytest.raises(InputError, match="Pick one"):
        study.problem.state(branch)
    with pytest.raises(InputError, match="no fields"):
        study.problem.state(branch.isel(mu=0))


def test_a_flow_of_the_record_solves_its_equations():
    problem = load_problem("coanda", engine="skfem")
    u = problem.state(open_store(shipped=True).solution("coanda", 0.5, "upper"))
    assert np.linalg.norm(problem.residual(u, 0.5)) < 1e-7


def test_the_hash_of_a_problem_is_that_of_its_class_as_written():
    as_written = with_own_fields()
    as_written.state = as_written.state  # The class gives out the plain function.
    assert as_written().definition == with_own_fields()().definition

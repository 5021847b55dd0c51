import textwrap

import numpy as np
import pytest

import replicate
from replicate import InputError, NotStoredError, Study, load_problem
from replicate.problem.base import names_by_sign
from tests.branches.systems import Algebraic

SOURCE = """
import numpy as np
import replicate

SHIFT = 1.0

def cubic(u):
    return u**3

class Fork(replicate.Problem):
    size, parameter_range, degree = 2, (0.5, 2.0), 3

    def residual(self, u, mu):
        return np.array([SHIFT - mu, 3.0]) * u + cubic(u)

    def jacobian(self, u, mu):
        return np.diag(np.array([SHIFT - mu, 3.0]) + 3 * u**2)

    def outputs(self, u, mu):
        return {"first": u[0]}
"""


def load(tmp_path, *changes):
    source = SOURCE
    for old, new in changes:
        assert old in source
        source = source.replace(old, new)
    path = tmp_path / "my fork.py"
    path.write_text(textwrap.dedent(source))
    return load_problem(f"{path}:Fork")


def firsts(found):
    return sorted(item.outputs["first"] for item in found)


def test_a_few_lines_give_solve_diagram_reduce_and_predict(tmp_path):
    study = Study(load(tmp_path))
    assert firsts(study.solve(1.64)) == pytest.approx([-0.8, 0, 0.8])
    assert [(p.kind, p.mu) for p in study.diagram()] == [("pitchfork", pytest.approx(1, abs=1e-8))]
    assert study.reduce().summary["stop"] == "converged"
    assert firsts(study.predict([0.7, 1.25])) == pytest.approx([-0.5, 0, 0, 0.5], abs=1e-7)


def test_a_changed_definition_never_returns_old_results(tmp_path):
    study = Study(load(tmp_path))
    study.solve(1.64)
    study.reduce()
    changed = Study(load(tmp_path, ("SHIFT = 1.0", "SHIFT = 1.28")))
    assert firsts(changed.solve(1.64)) == pytest.approx([-0.6, 0, 0.6])
    with pytest.raises(NotStoredError, match="as it is defined now"):
        changed.predict(1.64)


def test_the_definition_sees_a_change_in_rare_states_but_not_a_comment(tmp_path):
    first = load(tmp_path).definition
    assert load(tmp_path, ("u**3", "u**3  # a cube")).definition == first
    assert load(tmp_path, ("u**3", "u**3 + (u > 1e3)")).definition != first


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("3 * u**2", "2 * u**2"), "not the derivative"),
        (("= 2, (0.5", "= None, (0.5"), "set `size`"),
        (("(0.5, 2.0)", "(2.0, 2.0)"), "`parameter_range`: A range needs two different ends"),
        (('{"first": u[0]}', "u[0]"), "`outputs` must"),
        (("SHIFT = 1.0", "SHIFT = 1 / 0"), "line 5: ZeroDivisionError"),
        (("np.array([SHIFT - mu, 3.0]) * u + cubic(u)", "list(u)"), "a NumPy array of 2"),
        (("SHIFT = 1.0", "SHIFT ="), "SyntaxError"),
        (("class Fork", "class Spoon"), "nothing called 'Fork'"),
        (("(replicate.Problem)", ""), "no replicate.Problem"),
        (("2.0), 3", "2.0), 2"), "not a polynomial of degree 2"),
    ],
)
def test_a_slip_in_a_problem_is_named(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        Study(load(tmp_path, change)).reduce()


@pytest.mark.parametrize(
    ("member", "message"),
    [
        ("lipschitz = 6.0", "`lipschitz` must be a method"),
        ("def geometry(self): return {'x': np.arange(2.0)}", "`geometry` must return a dict of"),
        ("def fields(self, u): return {'u': ('node', u)}", "`fields` must return a dict of"),
        ("def fields(self, u): return {'T': (('node',), u)}", "`state` must turn"),
        ("def branch_names(self, outputs): return ['one']", "one name for each"),
        ("product = csr_matrix([[0.3, -0.3], [-0.3, 0.1 + 0.2]])", "positive definite"),
        ("product = csr_matrix([[1.0, 2.0], [2.0, 1.0]])", "positive definite"),
        ("product = csr_matrix([[0.0, 1.0], [1.0, 0.0]])", "positive definite"),
        ("product = csr_matrix([[2.0, 1.0], [0.0, 2.0]])", "symmetric"),
    ],
)
def test_a_slip_in_an_optional_member_is_named(tmp_path, member, message):
    imports = ("import replicate", "import replicate\nfrom scipy.sparse import csr_matrix")
    with pytest.raises(InputError, match=message):
        Study(load(tmp_path, imports, ("    def outputs", f"    {member}\n    def outputs"))).solve(
            1.5
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda study: study.reduce(training=np.linspace(1, 2, 5)), "`training` must be a whole"),
        (lambda study: study.reduce(size=2.5), "`size` must be a whole"),
        (lambda study: study.reduce(tolerance="1e-3"), "must be positive"),
        (lambda study: study.diagram(picture=True), "file name"),
        (lambda study: study.predict("1:2:3"), "not '1:2:3'"),
        (lambda study: Study(type(study.problem)), r"Write Fork\(\)"),
        (lambda study: replicate.open_store(shipped=True).runs(study.problem), "must be a name"),
        (lambda study: replicate.open_store(shipped=True).branch(study.problem, "a"), "a name"),
    ],
)
def test_a_wrong_argument_is_named(tmp_path, call, message):
    with pytest.raises(InputError, match=message):
        call(Study(load(tmp_path)))


def test_a_diagram_keeps_the_numbers_of_solve_and_a_unique_index():
    study = Study(Algebraic(lambda u, mu: u * ((u - 1) ** 2 + 1 - mu), parameter_range=(0.5, 3.0)))
    solutions = study.solve(3.0)
    assert [point.kind for point in study.diagram()] == ["fold", "transcritical"]
    (run,) = study.store.runs(kind="diagram")
    assert len(solutions) == 3
    for solution in solutions:
        branch = study.store.branch("Algebraic", solution.branch, run=run)
        assert branch["mean"].sel(mu=2.99, method="nearest") == pytest.approx(solution.u[0])


def test_certifying_needs_a_lipschitz_bound(tmp_path):
    with pytest.raises(InputError, match="no Lipschitz bound"):
        Study(load(tmp_path)).reduce("certified")


def test_outputs_that_are_not_affine_are_predicted_too(tmp_path):
    study = Study(load(tmp_path, ('"first": u[0]', '"first": u[0] ** 2')))
    study.reduce()
    assert firsts(study.predict(1.25)) == pytest.approx([0, 0.25, 0.25], abs=1e-7)


@pytest.mark.parametrize(
    ("values", "names"),
    [
        ([0.0], ["mid"]),
        ([2.0], ["up"]),
        ([2.0, -0.9, -1.0], ["up", "mid", "down"]),
        ([1.0, 0.0, -3.0, 3.0, -1.0], ["up-2", "mid", "down", "up", "down-2"]),
    ],
)
def test_roots_are_named_by_sign_and_rank(values, names):
    assert names_by_sign(values, 0.1, ("down", "mid", "up")) == names


@pytest.mark.fenics
def test_a_cubic_ufl_form_with_boundary_values_gets_a_mesh_free_model():
    from replicate.fem import import_dolfin

    df = import_dolfin()
    space = df.FunctionSpace(df.UnitIntervalMesh(40), "P", 2)
    u, v, mu = df.Function(space), df.TestFunction(space), df.Constant(1.0)
    form = (u.dx(0) * v.dx(0) + 2 * mu * u**3 * v) * df.dx
    ends = [df.DirichletBC(space, 1 / (1 + x), f"near(x[0], {x})") for x in (0, 1)]
    options = {"parameter_range": (0.5, 2.0), "outputs": {"mid": lambda u: u(0.5)}, "degree": 3}
    problem = replicate.UFLProblem(form, u, mu, ends, **options)
    study = Study(problem)
    run = study.reduce(tolerance=1e-7, training=8)
    assert "cubic" in study.store.bases(run=run, arrays="operators")[-1].operators
    (root,) = study.predict(1.0, states=True)
    assert root.outputs["mid"] == pytest.approx(1 / 1.5, abs=1e-6)
    np.testing.assert_allclose(problem.fields(root.u)["u"][1], 1 / np.linspace(1, 2, 81), atol=1e-6)
    with pytest.raises(InputError, match="boundary values depend on mu"):
        replicate.UFLProblem(form, u, mu, [df.DirichletBC(space, mu, "on_boundary")], **options)

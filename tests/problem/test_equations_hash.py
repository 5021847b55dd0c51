"""The hash of the equations follows every edit of them, and no edit of what only describes them."""

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

from replicate import FormProblem, load_problem
from replicate.problem.conserving import Conserving
from replicate.problem.fingerprint.equations import equations_hash
from tests.problem.test_fingerprint import EDITS, SCRATCH, executed, text

READS_K = "def outputs(self, u, mu): return {'y': self.k * u[0]}"
SOLVER = "from scipy.sparse.linalg import splu"
HIDDEN = "self.lu = splu(sparse.identity(2, format='csc') * {})"
USES_HIDDEN = "np.where(u < -1e3, self.lu.solve(u), 0.0)"


def constructor(*lines):
    return "def __init__(self):" + "".join(f"\n        {line}" for line in lines) + "\n    "


OF_EQUATIONS = {name: edit for name, edit in EDITS.items() if name != "the names"} | {
    "data that an output reads too": ("", f"k = @\n    {READS_K}", "rare(u, self.k)"),
    "a helper that an output calls too": (
        "def f(u): return rare(u, @)",
        "def outputs(self, u, mu): return {'y': f(u)[0]}",
        "f(u)",
    ),
    "an output that the residual calls": (
        "",
        "def outputs(self, u, mu): return {'y': rare(u, @)[0]}",
        "self.outputs(u, mu)['y']",
    ),
    "an output that it finds by name": (
        "",
        "def outputs(self, u, mu): return {'y': rare(u, @)[0]}",
        "getattr(self, 'out' + 'puts'[:self.size * 2])(u, mu)['y']",
    ),
    "names that the residual calls": (
        "",
        "def branch_names(self, outputs): return ['a' * @]",
        "rare(u, len(self.branch_names([{}])[0]))",
    ),
    "an output that `admissible` calls": (
        "",
        "def outputs(self, u, mu): return {'y': @ * u[0]}\n"
        "    def admissible(self, u, mu): return self.outputs(u, mu)['y'] < 9",
        "0",
    ),
    "what is admissible": ("", "def admissible(self, u, mu): return u[0] < @", "0"),
    "the norm": ("", "product = sparse.diags([1.0, @])", "0"),
    "a field's name": ("", "def fields(self, u): return {'u@': (('node',), u)}", "0"),
    "a library's object": (SOLVER, constructor(HIDDEN.format("@")), USES_HIDDEN),
    "what that is made from": (
        SOLVER,
        constructor("self.k = @", HIDDEN.format("self.k")) + READS_K,
        USES_HIDDEN,
    ),
    "what a method makes it from": (
        SOLVER,
        constructor("self.k = @", "self.build()") + f"def build(self): {HIDDEN.format('self.k')}",
        USES_HIDDEN,
    ),
    "a name that the residual reads": (
        "",
        constructor("self.law = types.SimpleNamespace(name='law@')"),
        "rare(u, self.law.name == 'law1')",
    ),
    "the start of what the residual updates": (
        "",
        constructor("self.k = @") + "def f(self): self.k = abs(self.k); return self.k",
        "rare(u, self.f())",
    ),
    "a definition of one's own": ("", "definition = 'version @'", "0"),
}
OF_OUTPUTS = {
    "a name": ("", "def outputs(self, u, mu): return {'y@': u[0]}", "0"),
    "a formula": ("", "def outputs(self, u, mu): return {'y': @ * u[0]}", "0"),
    "a helper": ("def f(u): return @", "def outputs(self, u, mu): return {'y': f(u)}", "0"),
    "a class attribute": ("", f"k = @\n    {READS_K}", "0"),
    "a line of the constructor": (
        "",
        constructor("self.c = 1", "self.k = @") + READS_K,
        "rare(u, self.c)",
    ),
    "one beside a library's object": (
        SOLVER,
        constructor(HIDDEN.format(3), "self.k = @") + READS_K,
        USES_HIDDEN,
    ),
    "the branches' names": EDITS["the names"],
}


@pytest.fixture
def hashes(tmp_path):
    def of(source, name="P"):
        (tmp_path / "p.py").write_text(source, encoding="utf-8")
        problem = load_problem(f"{tmp_path / 'p.py'}:{name}")
        return problem.definition, equations_hash(problem)

    return of


@pytest.mark.parametrize("edit", OF_EQUATIONS)
def test_an_edit_of_the_equations_changes_it(hashes, edit):
    first, second = (hashes(text(OF_EQUATIONS[edit], value))[1] for value in (1, 2))
    assert first != second


@pytest.mark.parametrize("edit", OF_OUTPUTS)
def test_an_edit_of_outputs_or_names_changes_the_definition_alone(hashes, edit):
    first, second = (hashes(text(OF_OUTPUTS[edit], value)) for value in (1, 2))
    assert first[0] != second[0]
    assert first[1] == second[1]


def test_a_first_output_may_come_with_a_constructor_or_a_subclass(hashes):
    plain = text(("", "", "0"))
    added = text(("", constructor("self.k = 3") + READS_K, "0"))
    derived = f"{plain}\nclass Q(P):\n    k = 3\n    {READS_K}"
    assert hashes(plain)[1] == hashes(added)[1] == hashes(derived, "Q")[1]


@pytest.mark.parametrize("scratch", SCRATCH)
def test_it_does_not_depend_on_how_much_a_problem_was_used(scratch):
    fresh, used = (executed(text(SCRATCH[scratch])) for _ in range(2))
    used.residual(np.ones(2), 0.3)
    assert equations_hash(used) == equations_hash(fresh)


def rod(outputs, source=1.0, limit=9.0, kind=FormProblem):
    basis = skfem.Basis(skfem.MeshLine().refined(2), skfem.ElementLineP1())
    return kind(
        lambda u, v, w: dot(grad(u), grad(v)) - w.mu * (source + u**2) * v,
        basis,
        fixed=basis.get_dofs(),
        parameter_range=(0.0, 1.0),
        outputs=outputs,
        admissible=lambda u: u.max() < limit,
    )


def test_a_weak_form_has_one_hash_for_all_its_outputs():
    heat = skfem.Functional(lambda w: np.exp(w.u))
    used = rod({"heat": heat})
    used.outputs(np.ones(used.size), 0.5)
    used.output_integral("heat")
    used.lipschitz(np.ones(used.size), 0.5, 0.1)
    problems = [rod({}), rod({"top": lambda u: u.max()}), rod({"warmth": heat}), used]
    assert len({problem.definition for problem in problems}) == 4
    assert len(set(map(equations_hash, problems))) == 1
    others = [rod({}), rod({}, source=2.0), rod({}, limit=8.0)]
    assert len(set(map(equations_hash, others))) == 3


def test_the_outputs_of_a_weak_form_count_if_its_residual_calls_them():
    class Controlled(FormProblem):
        def residual(self, u, mu):
            return super().residual(u, mu) + (self.outputs(u, mu)["y"] > 1e9)

    first = rod({"y": lambda u: u.max()}, kind=Controlled)
    second = rod({"y": lambda u: u.min()}, kind=Controlled)
    assert equations_hash(first) != equations_hash(second)


def test_a_conserving_problem_has_the_hash_of_its_equations_and_totals(tmp_path):
    source = """
import numpy as np, replicate
class P(replicate.Problem):
    size, parameter_range = 2, (0.5, 2.0)
    def residual(self, u, mu): return (mu * u[0] - u[1]) * np.array([1.0, -1.0])
    def guess(self, mu): return np.array([{total}, 0.0])
    def outputs(self, u, mu): return dict({name}=u[0])
"""

    def of(**parts):
        (tmp_path / "p.py").write_text(source.format(**parts), encoding="utf-8")
        return equations_hash(Conserving(load_problem(f"{tmp_path / 'p.py'}:P")))

    assert of(total=1.0, name="a") == of(total=1.0, name="b") != of(total=2.0, name="a")

"""Each edit here shows only below -1000 or outside the residual, so no probe can see it."""

import copy
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import skfem
from IPython.core.interactiveshell import InteractiveShell
from scipy import sparse

import replicate
from replicate import Study, load_problem
from replicate.fem.form_problem import FormProblem
from replicate.problem.fingerprint.definition import glance, per_problem, refresh
from replicate.problem.fingerprint.digits import summary
from replicate.problem.fingerprint.first_release import first_fingerprint
from replicate.runs.records.first_models import earlier_models
from tests.release.spring import Spring

ROOT = Path(__file__).parents[2]

PROBLEM = """
import dataclasses, enum, functools, types
import numpy as np, replicate
from scipy import interpolate, sparse

def rare(u, k):
    return np.where(u < -1e3, k, 0.0)

{before}

class P(replicate.Problem):
    size, parameter_range = 2, (0.5, 2.0)
    {member}
    def residual(self, u, mu):
        return u**3 - mu * u + {term}
"""
EDITS = {
    "a literal": ("", "", "rare(u, @)"),
    "a global": ("K = @", "", "rare(u, K)"),
    "a global in a comprehension": ("K = @", "", "sum([rare(u, K) for _ in 'a'])"),
    "a helper": ("def f(u): return rare(u, @)", "", "f(u)"),
    "a recursive helper": ("def f(u, n): return f(u, n - 1) if n else rare(u, @)", "", "f(u, 1)"),
    "a lambda": ("f = lambda u: rare(u, @)", "", "f(u)"),
    "which lambda of a line": ("f = (0, lambda u: 0, lambda u: rare(u, 1))[@]", "", "f(u)"),
    "a default": ("K = @\ndef f(u, k=K): return rare(u, k)", "", "f(u)"),
    "a keyword default": ("K = @\ndef f(u, *, k=K): return rare(u, k)", "", "f(u)"),
    "a closure": ("f = (lambda k: lambda u: rare(u, k))(@)", "", "f(u)"),
    "a partial": ("f = functools.partial(rare, k=@)", "", "f(u)"),
    "a cached function": ("@functools.cache\ndef f(): return @", "", "rare(u, f())"),
    "a vectorised one": ("f = np.vectorize(lambda x: rare(x, @))", "", "f(u)"),
    "a library's function": ("f = (0, np.sin, np.cos)[@]", "", "rare(u, f(u))"),
    "a class attribute": ("", "k = @", "rare(u, self.k)"),
    "an instance attribute": ("K = @", "def __init__(self): self.k = K", "rare(u, self.k)"),
    "an attribute by name": ("", "k1 = @", "rare(u, getattr(self, 'k' + str(self.size - 1)))"),
    "a property": ("", "k = property(lambda self: @)", "rare(u, self.k)"),
    "a cached one": ("K = @", "k = functools.cached_property(lambda s: K)", "rare(u, self.k)"),
    "a static method": ("", "f = staticmethod(lambda u: rare(u, @))", "self.f(u)"),
    "a dict": ("K = {'a': [0, {'b': @}]}", "", "rare(u, K['a'][1]['b'])"),
    "a set": ("K = {'a', 'b@'}", "", "rare(u, 'b1' in K)"),
    "a namespace": ("K = types.SimpleNamespace(k=@)", "", "rare(u, K.k)"),
    "an enum": ("K = enum.Enum('E', 'a b')(@)", "", "rare(u, K.value)"),
    "slots": ("K = dataclasses.make_dataclass('C', ['k'], slots=True)(@)", "", "rare(u, K.k)"),
    "a callable": ("class F:\n def __call__(s, u): return rare(u, @)\nf = F()", "", "f(u)"),
    "a constructor": ("K = @\nclass F:\n def __init__(s): s.k = K", "", "rare(u, F().k)"),
    "a small constant": ("K = np.array([1e9, @e-15])", "", "rare(u, K[1])"),
    "an entry of many": ("K = np.ones(9999); K[:2] = 1e30, 1.00@", "", "rare(u, K[1])"),
    "a sparse matrix": ("K = @ * sparse.identity(2)", "", "rare(u, K @ u)"),
    "a spline": ("f = interpolate.CubicSpline([0, 1], [0, @])", "", "rare(u, f(u))"),
    "the jacobian": ("", "def jacobian(self, u, mu): return np.diag(rare(u, @))", "0"),
    "the guess": ("", "def guess(self, mu): return u0(@) if mu == 1 else np.zeros(2)", "0"),
    "the Lipschitz bound": ("K = @", "def lipschitz(self, u, mu, radius): return K", "0"),
    "the names": ("", "def branch_names(self, outputs): return ['a@']", "0"),
    "the mass": ("", "mass = sparse.diags([1.0, @])", "0"),
}
SCRATCH = {
    "a counter": ("", "calls = 0\n    def f(self): self.calls += 1; return 0", "self.f()"),
    "a global one": ("N = 0\ndef f():\n global N; N += 1; return 0", "", "f()"),
    "one in a dict": ("N = {'n': 0}\ndef f(): N['n'] += 1; return 0", "", "f()"),
    "a log": ("LOG = []", "", "(LOG.append(u) or 0)"),
    "a memo": ("MEMO = {}", "", "MEMO.setdefault(mu, 0 * mu)"),
    "a buffer": ("B = np.zeros(2)", "", "np.multiply(u, mu, out=B)"),
    "what no method reads": ("import time", "def __init__(s): s.born = time.time_ns()", "0"),
}


def text(parts, value=1):
    filled = (part.replace("@f", "\0").replace(" @ u", "\1") for part in parts)
    before, member, term = (
        part.replace("@", str(value)).replace("\0", "@f").replace("\1", " @ u") for part in filled
    )
    return PROBLEM.format(before=before, member=member, term=term)


def executed(source):
    exec(source, namespace := {})
    return namespace["P"]()


@pytest.fixture
def loaded(tmp_path):
    def load(source):
        (tmp_path / "p.py").write_text(source, encoding="utf-8")
        return load_problem(f"{tmp_path / 'p.py'}:P")

    return load


@pytest.fixture(params=["file", "exec"])
def build(request, loaded):
    return loaded if request.param == "file" else executed


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_changes_the_hash_and_a_comment_does_not(build, edit):
    source = text(EDITS[edit])
    first = build(source).definition
    assert build(f"# A remark.\n{source}").definition == first
    assert build(text(EDITS[edit], 2)).definition != first


def test_the_hash_of_a_file_does_not_depend_on_having_executed_its_text(loaded):
    source = text(("", "", "rare(u, @)"), 271)
    assert executed(source).definition
    assert loaded(source).definition == loaded(f"# On other lines.\n{source}").definition


def test_the_hash_of_a_file_does_not_depend_on_its_earlier_defaults(loaded):
    parts = ("def with_default(u, k=@): return rare(u, k)", "", "with_default(u)")
    assert loaded(text(parts, 1)).definition
    edited = text(parts, 2)
    assert loaded(edited).definition == loaded(f"# On other lines.\n{edited}").definition


@pytest.mark.parametrize("scratch", SCRATCH)
def test_what_a_problem_changes_by_itself_is_no_part_of_it(scratch):
    fresh, used = (executed(text(SCRATCH[scratch])) for _ in range(2))
    used.residual(np.ones(2), 0.3)
    assert used.definition == fresh.definition
    used.residual(np.zeros(2), 0.4)
    assert refresh(used) == fresh.definition


def test_a_class_edited_in_a_notebook_is_computed_afresh(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])
    shell, found = InteractiveShell(), []
    for term in ("u**2", "u * abs(u)", "u**2"):
        cell = f"""
        import numpy as np, replicate
        class P(replicate.Problem):
            size, parameter_range = 1, (0.5, 3.0)
            def residual(self, u, mu): return (1 - mu) * u + {term}
            def jacobian(self, u, mu): return np.diag(1 - mu + 2 * {term[-6:].removesuffix("**2")})
        """
        shell.run_cell(cell, store_history=True).raise_error()
        study = Study(shell.user_ns["P"]())
        found.append(sorted(solution.u[0] for solution in study.solve(0.7)))
    assert found == [pytest.approx(roots, abs=1e-8) for roots in ([-0.3, 0], [0], [-0.3, 0])]
    assert len({run.definition for run in study.store.runs()}) == 2


def test_a_file_edited_after_its_import_does_not_lend_its_text(tmp_path):
    def loaded(value):
        (tmp_path / "p.py").write_text(text(("", "", "rare(u, 7@)"), value), encoding="utf-8")
        return load_problem(f"{tmp_path / 'p.py'}:P")

    stale, fresh = loaded(1), loaded(2)
    assert stale.definition != fresh.definition


def test_a_helper_in_another_module_counts(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "my_physics.py").write_text("K = 1\ndef k(): return K", encoding="utf-8")
    problem = executed(text(("import my_physics", "", "rare(u, my_physics.k())")))
    first = problem.definition
    sys.modules.pop("my_physics").K = 2
    assert refresh(problem) != first


@pytest.mark.parametrize(
    "change",
    [
        lambda p: setattr(p, "k", 2),
        lambda p: setattr(type(p), "k", 2),
        lambda p: p.table.fill(2),
        lambda p: p.residual.__globals__.update(K=2),
        lambda p: setattr(p, "guess", lambda mu: np.zeros(2)),
        lambda p: setattr(p, "product", 2 * sparse.identity(2)),
        lambda p: setattr(p, "parameter_range", (0, 1)),
        lambda p: p.residual.__globals__["hidden"].__setitem__(0, 2),
    ],
)
def test_an_object_changed_after_it_was_hashed_is_hashed_again(change):
    before = "import ctypes\nK, hidden = 1, (ctypes.c_int * 1)(1)"
    parts = (before, "k, table = 1, np.ones(2)", "rare(u, K * self.k * self.table) + hidden[0]")
    problem, twin, cache = executed(text(parts)), executed(text(parts)), per_problem()
    first, cache[problem] = problem.definition, "derived"
    assert (refresh(problem), len(cache)) == (first, 1)
    change(problem)
    change(twin)
    assert first != refresh(problem) == twin.definition
    assert not cache


def test_a_study_notices_that_its_problem_was_changed():
    problem = executed(text(("", "k = 1", "self.k - u**3 + (mu + 1) * u")))
    study = Study(problem, interval=(1, 2), effort=0.1)
    assert [s.u[0] for s in study.solve(1.5)] == pytest.approx([-1])
    study.reduce("pod", training=2)
    study.problem.k = 2
    with pytest.raises(replicate.NotStoredError):
        study.predict(1.5)
    assert [s.u[0] for s in study.solve(1.5)] == pytest.approx([-2])


def test_the_closure_of_a_weak_forms_output_counts():
    def definition(k):
        return FormProblem(
            lambda u, v, w: (u - w["mu"]) * v,
            skfem.Basis(skfem.MeshLine().refined(2), skfem.ElementLineP1()),
            parameter_range=(-1.0, 1.0),
            outputs={"low": lambda u: k * (u.min() < -1e3)},
        ).definition

    assert definition(1) == definition(1) != definition(2)


def test_a_glance_at_a_weak_form_evaluates_nothing_and_sees_every_change(monkeypatch):
    factors, guess = [1.0], np.zeros(5)
    problem = FormProblem(
        lambda u, v, w: (u - w["mu"]) * v,
        skfem.Basis(skfem.MeshLine().refined(2), skfem.ElementLineP1()),
        parameters={"mu": (-1.0, 1.0)},
        outputs={"low": lambda u: factors[0] * u.min()},
        guess=guess,
    )
    changes = [
        lambda: factors.insert(0, 2.0),
        lambda: guess.fill(3.0),
        lambda: problem.parameters.update(mu=(0.0, 1.0)),
        lambda: setattr(problem, "mass", 2 * problem.mass),
    ]
    for change in changes:
        before = glance(problem)
        with monkeypatch.context() as patch:
            patch.setattr("replicate.problem.fingerprint.definition.refresh", None)
            assert glance(problem) == before
        change()
        assert before != glance(problem) == refresh(problem)


def test_a_copy_is_the_same_problem_until_it_is_changed():
    problem = Spring()
    first = problem.definition
    for other in (copy.copy(problem), copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert refresh(other) == first
        other.stiffness = 2 * problem.stiffness
        assert refresh(other) != first
    assert refresh(problem) == first


@pytest.mark.parametrize("term", ["np.log(u)", "np.sqrt(mu - 1)", "[math.log(x) for x in u]"])
def test_probes_may_fail(term):
    first, same, other = (executed(text(("import math", "", f"{term} + {k}"))) for k in "112")
    assert first.definition == same.definition != other.definition


def test_each_of_several_parameters_counts():
    def definition(ends, power):
        class Plane(replicate.Problem):
            size, parameters = 1, {"load": (-1.0, 0.0), "gap": ends}

            def residual(self, u, load, gap):
                return u - load * gap**power

        return Plane().definition

    assert definition((0, 1), 1) == definition((0.0, 1.0), 1)
    assert len({definition((0, 1), 1), definition((0, 2), 1), definition((0, 1), 2)}) == 3


def test_round_off_in_an_array_does_not_count():
    values = np.sin(np.linspace(0, 2 * np.pi, 1001))
    assert summary(values + 1e-16 * np.cos(np.arange(1001))) == summary(values)
    assert summary(values + 1e-6 * (np.arange(1001) == 7)) != summary(values)


def test_the_hash_is_the_same_in_every_process():
    source = text(("K = {'a', 'b', 'c'}, {frozenset('xy'): 1}", "", "(mu in {'p', 'q'}) * len(K)"))
    script = f"exec({source!r}, n := {{}}); print(n['P']().definition)"
    environment = os.environ | {"PYTHONHASHSEED": "7"}
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, env=environment)
    assert printed.decode().strip() == executed(source).definition


def test_the_hash_is_the_same_in_every_release():
    """Users' results are stored under it. It is not to be renewed here."""
    assert Spring().definition == "d8d38ce67aba25d04b8541df7806022df520b16f23ca812b44ba2803accecc32"


def test_an_old_model_is_refused_after_a_change_that_the_old_hash_misses(monkeypatch):
    store, notes = replicate.open_store(ROOT / "tests/release/store"), []
    problem, residual = Spring(), Spring.residual
    assert [run.id for run in earlier_models(store, problem, None, notes.append)] == [2]
    first = first_fingerprint(problem)
    monkeypatch.setattr(Spring, "residual", lambda s, u, mu: residual(s, u, mu) + (u < 0) * u)
    assert first_fingerprint(problem) == first
    assert earlier_models(store, Spring(), None, notes.append) == notes == []

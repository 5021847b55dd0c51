"""Proofs of stored models: what they cover, how they are kept, and the bounds that they give."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest

import replicate
from replicate import InputError, ReplicateError
from replicate.branches.newton.method import NewtonSettings, newton
from replicate.branches.systems.interface import Solve
from replicate.branches.tasks import Executor
from replicate.branches.units import full_system
from replicate.catalogue.scalar import Bratu, ChafeeInfante
from replicate.rom.basis.orthonormal import Basis
from replicate.runs.plans import proofs
from replicate.runs.plans.proofs import identity, load_proof, require_provable
from replicate.runs.predict.certificates import certify_roots
from replicate.runs.records.proof_records import coverage, uncovered
from replicate.runs.records.stored_model import StoredModel
from tests.rom.provable import Quadratic, Scalar, prove, stored_model

pytestmark = pytest.mark.xdist_group("proofs")


@pytest.fixture(scope="module")
def folded(tmp_path_factory):
    model = stored_model(Quadratic(), tmp_path_factory.mktemp("fold"))
    return model, *prove(model)


def afresh(model, problem=None):
    return StoredModel(model.store, model.run, problem or model.problem)


def certificates(model, workers, numbered, proof):
    found = certify_roots(model, workers, [root for _, root in numbered], proof)
    return [(certificate.bound, certificate.reason) for certificate in found]


def true_error(model, root):
    system, u = full_system(model.problem), model.basis.state(root.u)
    solution = newton(system, root.mu, u, NewtonSettings(tolerance=1e-14))
    assert solution.converged
    return system.norm(solution.u - u)


def test_a_branch_is_covered_through_its_fold(folded):
    model, store, run = folded
    (fold,) = replicate.Study(model.problem, store.path).diagram()
    covered = coverage(store, run)
    assert not covered.gaps
    assert [interval.low for interval in covered.intervals] == [1, 1]
    assert all(-1e-8 < fold.mu - interval.high < 1e-5 for interval in covered.intervals)


def test_the_bound_is_never_below_the_error_and_is_sharp(folded):
    model, store, run = folded
    proof, end = load_proof([store], model), coverage(store, run).intervals[0].high
    values = np.random.default_rng(0).uniform(1, end, 20).tolist()
    roots = [root for _, root in model.roots([*values, end - 1e-3, end - 1e-5])]
    ratios = [proof.bound(root.mu, root.u) / true_error(model, root) for root in roots]
    assert len(ratios) == 44
    assert 1 <= min(ratios) <= np.median(ratios) < 1.1


class Miscomputed(Scalar):
    """u² + mu - 2, which is computed with an error."""

    def __init__(self, error):
        super().__init__([{0: -2 + error, 1: 1}, {}, {0: 1}], (1.0, 3.0))
        self.error = error

    def assembly_error(self, u, mu):
        return np.array([self.error])


@pytest.mark.parametrize("error", [-1e-8, 1e-8])
def test_bounds_allow_for_an_error_of_assembly(tmp_path, error):
    study, values = replicate.Study(Miscomputed(error), tmp_path), [1.0, 1.5, 2 - 1e-2, 2 - 1e-4]
    study.reduce()
    assert all(2 - 1e-5 < covered.high < 2 for covered in study.prove())
    for options in ({"certify": True}, {"sharp": True}):
        roots = study.predict(values, states=True, **options)
        assert len(roots) == 8
        for root in roots:
            assert abs(abs(root.u[0]) - np.sqrt(2 - root.mu)) <= root.bound < 1e-4


def test_both_folds_of_an_isola_are_found(tmp_path):
    isola = Scalar([{0: 3.75, 1: -4, 2: 1}, {}, {0: 1}], (1.0, 3.0))
    covered = coverage(*prove(stored_model(isola, tmp_path)))
    assert [(c.low, c.high) for c in covered.intervals] == [pytest.approx((1.5, 2.5), 1e-10)] * 2
    assert not covered.gaps


class NarrowIsola(Scalar):
    """The line u = mu, and an ellipse about u = 2 that spans mu = centre ± width."""

    def __init__(self, interval, centre, width):
        constant = {0: 3 + (centre / width) ** 2, 1: -2 * centre / width**2, 2: width**-2}
        times_mu = {power + 1: -factor for power, factor in constant.items()}
        linear = {**constant, 1: constant[1] + 4}
        super().__init__([times_mu, linear, {0: -4, 1: -1}, {0: 1}], interval, start=0.0)

    def other_guesses(self, mu):
        return [np.array([3.0])]


@pytest.mark.parametrize(
    ("interval", "centre", "width"), [((1e-3, 1.0), 4e-3, 2e-3), ((0.0, 1.0), 0.25, 8e-3)]
)
def test_a_narrow_isola_that_the_model_has_is_proved(tmp_path, interval, centre, width):
    study = replicate.Study(NarrowIsola(interval, centre, width), tmp_path)
    study.reduce()
    names = {root.branch for root in study.predict([centre])}
    assert len(names) == 3
    covering = {c.branch for c in study.prove() if c.low < centre < c.high}
    assert covering == names


def test_chafee_infante_is_covered_but_for_its_pitchforks(tmp_path):
    problem = ChafeeInfante(30)
    problem.parameter_range = (0.5, 5.0)
    covered = coverage(*prove(stored_model(problem, tmp_path)))
    ends = sorted((interval.low, interval.high) for interval in covered.intervals)
    expected = [(0.5, 1), (1, 4), (1, 5), (1, 5), (4, 5), (4, 5), (4, 5)]
    assert sorted(np.round(ends, 2).tolist()) == [list(pair) for pair in expected]
    assert sorted(round(gap.low) for gap in covered.gaps) == [1, 1, 1, 4, 4, 4]
    assert all(gap.high - gap.low < 1e-3 for gap in covered.gaps)


def test_a_proved_root_is_certified_without_the_mesh(folded, monkeypatch):
    model, store, _ = folded
    model = afresh(model)
    for method in ("residual", "jacobian"):
        monkeypatch.setattr(Quadratic, method, None)
    roots = model.roots([1.0, 2.0, 3.2])
    verdicts = certificates(model, None, roots, load_proof([store], model))
    assert [(bound < 1e-3, reason) for bound, reason in verdicts] == [(True, "")] * 6
    assert "basis" not in vars(model)


def test_a_root_that_the_proof_lacks_is_examined_and_twins_are_not_certified(folded):
    model, store, _ = folded
    proof, executor = load_proof([store], model), nullcontext(Executor(model.problem))
    (_, outside), (_, inside) = model.roots([0.99])[0], model.roots([2.0])[0]
    assert proof.bound(outside.mu, outside.u) is None
    ((bound, reason),) = certificates(model, executor, [(0, outside)], proof)
    assert (bound, reason) == (pytest.approx(true_error(model, outside), rel=0.01, abs=1e-12), "")
    twins = [(0, inside), (1, Solve(2.0, inside.u + 1e-6))]
    for bound, reason in certificates(model, executor, twins, proof):
        assert bound is None
        assert "one solution" in reason


def test_a_stored_proof_that_rests_on_a_negative_constant_certifies_nothing(tmp_path, monkeypatch):
    """Release 916805c stored such proofs."""
    model = stored_model(Scalar([{1: -1.0}, {}, {0: 1.0}], (1.0, 2.0)), tmp_path)
    sound_record = proofs.proof_record

    def negative_record(*arguments):
        record = sound_record(*arguments)
        return replace(record, details={**record.details, "lipschitz": -1.0})

    monkeypatch.setattr(proofs, "proof_record", negative_record)
    store, run = prove(model)
    assert store.proofs(run=run)
    assert not load_proof([store], model).pieces
    covered = coverage(store, run)
    assert not covered.intervals
    assert "negative" in covered.note


def test_a_proof_serves_no_other_model_and_no_other_problem(folded):
    model, store, _ = folded
    assert load_proof([store], afresh(model)).pieces
    tampered, other = afresh(model), Quadratic()
    operators = model.model(model.size)
    tampered.model = lambda n: replace(operators, linear=operators.linear * (1 + 1e-15))
    other.h *= 1.001
    smaller = stored_model(model.problem, store.path, size=2)
    for stranger in (tampered, afresh(model, other), smaller):
        assert identity(stranger) != identity(model)
        assert not load_proof([store], stranger).pieces


def test_a_perturbed_basis_is_not_proved_or_only_with_its_own_error(folded, tmp_path):
    model = afresh(folded[0])
    noise = 0.1 * np.sin(np.outer(np.arange(model.dimension(model.size)) + 5, np.arange(40)))
    vectors = model.basis.vectors + noise
    model.basis = Basis(model.problem, vectors)
    with pytest.raises(ReplicateError, match="not orthonormal"):
        prove(model, tmp_path)
    model.basis = Basis(model.problem)
    for vector in vectors:
        model.basis.append(vector, 0.0)
    store, run = prove(model, tmp_path)
    proof, roots = load_proof([store], model), model.roots([1.0, 1.5, 2.5, 3.0, 3.2])
    assert [round(gap.high, 1) for gap in coverage(store, run).gaps] == [3.2, 3.2]
    for _, root in roots:
        # At small mu the lower solution is so well isolated that even this basis points to it.
        if (bound := proof.bound(root.mu, root.u)) is not None:
            assert root.mu < 2
            assert bound >= true_error(model, root) > 0.1


def test_an_interrupted_proof_resumes_on_other_workers_to_the_same_result(
    folded, tmp_path, monkeypatch
):
    model, store, run = folded
    cover, seeds = proofs.cover, []

    def interrupted(*task):
        seeds.append(task[3])
        if len(seeds) % 4 == 0:
            raise KeyboardInterrupt
        return cover(*task)

    with monkeypatch.context() as patch:
        patch.setattr(proofs, "cover", interrupted)
        for _ in range(2):
            with pytest.raises(KeyboardInterrupt):
                prove(model, tmp_path)
    assert (seeds[4], len(set(seeds))) == (seeds[3], 7)
    assert not load_proof([replicate.open_store(tmp_path)], model).pieces
    again, resumed = prove(model, tmp_path, workers=2)
    assert again.proofs(run=resumed) == store.proofs(run=run)
    assert resumed.summary == run.summary


def test_a_problem_is_told_all_that_it_lacks():
    class Bare(Quadratic):
        degree, lipschitz = None, replicate.Problem.lipschitz

    with pytest.raises(InputError, match=r"lacks a `degree`[^;]*$"):
        require_provable(Bratu())
    with pytest.raises(InputError, match=r"`degree`.*`lipschitz`"):
        require_provable(Bare())


def test_gaps_are_what_is_left_of_each_branch():
    wanted = [("a", 0, 2), ("a", 2, 5), ("b", 0, 5)]
    covered = [("a", 1, 3), ("a", 1.5, 2), ("a", 4, 6), ("b", 0, 5)]
    assert list(uncovered(wanted, covered)) == [("a", 0, 1), ("a", 3, 4)]

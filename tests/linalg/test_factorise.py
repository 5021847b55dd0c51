"""`factorise` on seeded families of matrices, by each of its methods."""

import weakref

import numpy as np
import pytest
from numpy.linalg import LinAlgError
from scipy import sparse
from scipy.sparse.linalg import splu

from replicate.linalg.lu import panels
from replicate.linalg.lu.accuracy import TOLERANCE, Refined, accurate
from replicate.linalg.lu.factorisation import counting, factorise, rough
from replicate.linalg.lu.factors import Dense


def grid(side):
    line = sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], (side, side))
    return sparse.kron(line, line, "csr")


def shuffled(matrix):
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return matrix[order][:, order]


PATTERNS = {
    "Dense": sparse.csr_matrix(np.ones((30, 30))),
    "Banded": shuffled(grid(14)),
    "SuperLU": grid(50),
    "Panels": sparse.kron(grid(36), np.ones((3, 3)), "csr"),
}


def filled(pattern, kind, random):
    matrix, size = pattern.copy(), pattern.shape[0]
    matrix.data = random.uniform(-1, 1, matrix.nnz)
    weight = abs(matrix) @ np.ones(size)
    if kind == "unsymmetric":
        return (matrix + sparse.diags(weight)).tocsr()
    if kind == "indefinite":
        return (matrix + matrix.T + sparse.diags(2 * weight * random.choice([-1, 1], size))).tocsr()
    diagonal = {"tiny pivots": 1e-14, "zero pivots": 0.0}[kind]
    matrix.setdiag(np.where(random.random(size) < 0.3, diagonal, weight))
    return matrix


@pytest.mark.parametrize("method", PATTERNS)
def test_each_pattern_gets_its_method_and_one_factorisation(method):
    with counting() as tally:
        lu = factorise(filled(PATTERNS[method], "unsymmetric", np.random.default_rng(0)))
    assert (type(lu).__name__, tally.count) == (method, 1)


@pytest.mark.parametrize("decades", [(0, 0), (12, 0), (0, 12), (12, 12)])
@pytest.mark.parametrize("kind", ["unsymmetric", "indefinite", "tiny pivots", "zero pivots"])
@pytest.mark.parametrize("method", PATTERNS)
def test_solutions_are_scipys_in_any_units(method, kind, decades):
    random = np.random.default_rng([len(kind), *decades])
    matrix = filled(PATTERNS[method], kind, random)
    size, reference = matrix.shape[0], splu(matrix.tocsc())
    rows, columns = (10 ** random.uniform(-d, d, (size, 1)) for d in decades)
    lu = factorise(matrix.multiply(rows).multiply(columns.T))
    rhs = random.normal(size=(size, 3))
    for ours, theirs in [
        (columns * lu.solve(rows * rhs), reference.solve(rhs)),
        (rows * lu.solve(columns * rhs, transpose=True), reference.solve(rhs, "T")),
        (columns[:, 0] * lu.solve((rows * rhs)[:, 0]), reference.solve(rhs[:, 0])),
    ]:
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8 * np.abs(theirs).max())


@pytest.mark.parametrize("method", PATTERNS)
def test_pivoting_is_tried_when_diagonal_pivots_break_down(method):
    block = np.ones((3, 3)) - np.eye(3) + 1e-20 * np.eye(3)
    rest = filled(PATTERNS[method], "unsymmetric", np.random.default_rng(0))
    for matrix in (sparse.csr_matrix(block), sparse.block_diag([block, rest], "csr")):
        exact = np.arange(1.0, matrix.shape[0] + 1)
        np.testing.assert_allclose(factorise(matrix).solve(matrix @ exact), exact, rtol=1e-10)


@pytest.mark.parametrize("method", PATTERNS)
def test_a_large_block_does_not_hide_a_bad_pivot_in_a_small_one(method):
    rest = 1e12 * filled(PATTERNS[method], "unsymmetric", np.random.default_rng(0))
    matrix = sparse.block_diag([[[1e-13, 1.0], [1.0, 1e-13]], [[1e-13, 1.0], [1.0, 1.0]], rest])
    exact = np.sqrt(np.arange(2.0, matrix.shape[0] + 2))
    lu = factorise(matrix, np.arange(len(exact)))
    np.testing.assert_allclose(lu.solve(matrix @ exact), exact, rtol=1e-10)


@pytest.mark.parametrize("compiled", [False, True])
def test_no_units_hide_bad_pivots_in_small_random_matrices(compiled, monkeypatch):
    if compiled:
        for name in ("DENSE_SIZE", "BAND_ENTRIES", "COMPILED_FROM"):
            monkeypatch.setattr(f"replicate.linalg.lu.factorisation.{name}", 0)
        monkeypatch.setattr("replicate.linalg.lu.factorisation.DENSE_SHARE", 2)
    for seed in range(compiled, 1200, 2):
        random = np.random.default_rng(seed)
        size = random.integers(2, 12)
        matrix = random.normal(size=(size, size)) * (random.random((size, size)) < 0.2)
        matrix[np.arange(size), random.permutation(size)] += 2
        matrix += np.diag(10 ** random.uniform(-18, 0, size))
        rows, columns = 10 ** (random.choice([0, 6, 15], (2, 1)) * random.uniform(-1, 1, (2, size)))
        lu, exact = factorise(rows[:, None] * matrix * columns), random.normal(size=size)
        near = {"atol": 1e-9 * np.linalg.cond(matrix), "err_msg": f"seed {seed}"}
        np.testing.assert_allclose(columns * lu.solve(rows * (matrix @ exact)), exact, **near)
        np.testing.assert_allclose(rows * lu.solve(columns * (exact @ matrix), True), exact, **near)


@pytest.mark.parametrize("fault", ["row", "column", "block", np.nan, np.inf])
@pytest.mark.parametrize("method", PATTERNS)
def test_an_exactly_singular_or_infinite_matrix_is_refused(method, fault):
    matrix = filled(PATTERNS[method], "unsymmetric", np.random.default_rng(0))
    if fault == "block":
        matrix = sparse.block_diag([matrix, [[1.0, 2.0], [2.0, 4.0]]])
    elif fault in ("row", "column"):
        matrix.data[matrix.indices == 7] = 0.0
        matrix = matrix.T if fault == "row" else matrix
    else:
        matrix.data[7] = fault
    with pytest.raises(LinAlgError):
        factorise(matrix)


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("method", PATTERNS)
def test_inverse_iteration_finds_the_kernel_of_a_matrix_singular_to_round_off(method, local):
    random = np.random.default_rng(1)
    matrix = filled(PATTERNS[method], "unsymmetric", random)
    kernel = random.uniform(1, 2, matrix.shape[0])
    singular = matrix - sparse.diags(matrix @ kernel / kernel)
    if local:
        matrix, kernel = (
            sparse.bmat([[singular, matrix], [None, matrix]]),
            np.r_[kernel, 0 * kernel],
        )
    else:
        matrix = singular
    found = factorise(matrix).solve(random.normal(size=len(kernel)))
    np.testing.assert_allclose(found * kernel[0] / found[0], kernel, atol=1e-6)


def test_growth_under_partial_pivoting_is_mended_or_reported():
    for size in (40, 60, 140):
        wilkinson = np.eye(size) - np.tril(np.ones((size, size)), -1)
        wilkinson[:, -1] = 1.0
        exact = np.cos(np.arange(size))
        try:
            solution = factorise(wilkinson).solve(wilkinson @ exact)
        except LinAlgError:
            assert size > 60
        else:
            np.testing.assert_allclose(solution, exact, atol=1e-9)


@pytest.mark.parametrize("method", PATTERNS)
def test_factors_depend_neither_on_earlier_ones_nor_on_later_changes(method):
    random = np.random.default_rng(2)
    matrix, other = (
        filled(PATTERNS[method], kind, random) for kind in ("indefinite", "tiny pivots")
    )
    rhs, kept = np.ones(matrix.shape[0]), matrix.copy()
    lu = factorise(matrix)
    first = lu.solve(rhs)
    factorise(other)
    matrix.data[:], matrix.indices[:] = 0.0, 0
    np.testing.assert_array_equal(lu.solve(rhs), first)
    np.testing.assert_array_equal(factorise(kept).solve(rhs), first)


def test_integers_and_repeated_entries_are_read_as_scipy_reads_them():
    matrix = sparse.csr_matrix(([1, 2, 1, 4], [1, 0, 1, 1], [0, 3, 4]))
    np.testing.assert_allclose(factorise(matrix).solve(np.array([6, 8])), [1, 2])
    assert matrix.nnz == 4
    np.testing.assert_allclose(factorise([[4]]).solve(np.array([2])), [0.5])


@pytest.mark.parametrize("decades", [0, 40])
def test_rough_factors_are_smaller_only_where_they_keep_five_digits(decades):
    random = np.random.default_rng(3)
    matrix = filled(PATTERNS["Panels"], "unsymmetric", random)
    rows = 10 ** random.uniform(-decades, decades, matrix.shape[0])
    lu, exact = factorise(sparse.diags(rows) @ matrix), random.normal(size=len(rows))
    lu = lu.lu if decades else lu
    assert rough(lu).triangles.dtype == (float if decades else np.float32)
    np.testing.assert_allclose(rough(lu).solve(rows * (matrix @ exact)), exact, atol=1e-5)


def test_factors_too_large_to_round_are_freed_with_their_last_reference(monkeypatch):
    monkeypatch.setattr(panels, "ROUNDED_ENTRIES", 0)
    lu = factorise(filled(PATTERNS["Panels"], "unsymmetric", np.random.default_rng(3)))
    assert rough(lu) is lu
    remembered = weakref.ref(lu)
    del lu
    assert remembered() is None


@pytest.mark.parametrize("error", [0.3, 0.7, 1.5, 100.0])
def test_factors_on_either_side_of_the_tolerance_need_no_pivoting(error):
    """Two errors that are each too small to be refined must not fail together."""
    matrix = sparse.identity(5, format="csr")
    lu = accurate(Dense((1 + 2 * error * TOLERANCE) * matrix), matrix)
    assert isinstance(lu, Refined) == (error > 1)
    assert lu.solve(np.ones(5)) == pytest.approx(1, abs=2 * TOLERANCE)

"""The compiled solver alone, with no trial solve or pivoting behind it, and how it is loaded."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

import replicate
from replicate.linalg.lu.factorisation import elimination_order
from replicate.linalg.lu.jit import compiled
from replicate.linalg.lu.multifrontal import Multifrontal
from replicate.linalg.lu.pattern import Pattern


def compiled_lu(matrix, order):
    return Multifrontal(Pattern(matrix.indptr, matrix.indices), order).factorise(matrix)


@pytest.mark.parametrize("seed", range(60))
def test_any_pattern_in_any_order_solves_as_scipy_does(seed):
    """From diagonal matrices and forests to fronts of several blocks of pivots."""
    random = np.random.default_rng(seed)
    size = seed + 1 if seed < 10 else random.integers(10, 200)
    stored = random.random((size, size)) < 10 ** random.uniform(-3, -0.5)
    stored[random.integers(size)] |= seed % 3 == 0
    dense = stored * random.normal(size=(size, size))
    np.fill_diagonal(dense, (1 + np.abs(dense).sum(axis=1)) * random.choice([-1, 1], size))
    matrix, rhs = sparse.csr_matrix(dense), random.normal(size=(size, 2))
    lu = compiled_lu(matrix, random.permutation(size) if seed % 2 else elimination_order(matrix))
    reference = splu(matrix.tocsc())
    np.testing.assert_allclose(lu.solve(rhs), reference.solve(rhs), atol=1e-13)
    np.testing.assert_allclose(lu.solve(rhs, True), reference.solve(rhs, "T"), atol=1e-13)


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(("size", "share"), [(5, 0.5), (70, 0.1), (300, 0.02), (900, 0.01)])
def test_fronts_of_any_width_give_the_solution_and_if_symmetric_the_inertia(size, share, symmetric):
    random = np.random.default_rng(size)
    dense = (random.random((size, size)) < share) * random.normal(size=(size, size))
    dense = dense + dense.T if symmetric else dense
    np.fill_diagonal(dense, (1 + np.abs(dense).sum(axis=1)) * random.choice([-1, 1], size))
    rhs = random.normal(size=size)
    lu = compiled_lu(sparse.csr_matrix(dense), random.permutation(size))
    assert len(lu.triangles) == (1 if symmetric else 2)
    np.testing.assert_allclose(lu.solve(rhs), np.linalg.solve(dense, rhs), atol=1e-13)
    np.testing.assert_allclose(lu.solve(rhs, True), np.linalg.solve(dense.T, rhs), atol=1e-13)
    if symmetric:
        assert (lu.pivots < 0).sum() == (np.linalg.eigvalsh(dense) < 0).sum()


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(("size", "share"), [(1, 1.0), (70, 0.1), (600, 0.02)])
def test_a_complex_matrix_is_solved_and_transposed_without_conjugation(size, share, symmetric):
    random = np.random.default_rng(size)
    dense = (random.random((size, size)) < share) * (random.normal(size=(size, size, 2)) @ [1, 1j])
    dense = dense + dense.T if symmetric else dense
    np.fill_diagonal(dense, (1 + np.abs(dense).sum(axis=1)) * 1j ** random.integers(4, size=size))
    lu = compiled_lu(sparse.csr_matrix(dense), random.permutation(size))
    for rhs in (random.normal(size=size), random.normal(size=(size, 3, 2)) @ [1, 1j]):
        np.testing.assert_allclose(lu.solve(rhs), np.linalg.solve(dense, rhs), atol=1e-13)
        np.testing.assert_allclose(lu.solve(rhs, True), np.linalg.solve(dense.T, rhs), atol=1e-13)


@pytest.mark.parametrize("count", [0, 1, 2, 8, 9, 27])
@pytest.mark.parametrize("transpose", [False, True])
def test_columns_that_are_solved_together_are_as_each_alone(count, transpose, channel):
    matrix = channel.jacobian(channel.lifting, 0.5)
    lu = compiled_lu(matrix, elimination_order(matrix))
    rows = np.random.default_rng(count).normal(size=(count, channel.size))
    rows[2:3] = np.nan  # It must not spread to its neighbours.
    alone = np.reshape([lu.solve(row, transpose) for row in rows], rows.shape)
    np.testing.assert_allclose(lu.solve(rows.T, transpose).T, alone, atol=1e-8)


def test_one_unequal_pair_of_entries_is_enough_to_keep_both_triangles():
    dense = np.eye(6) * 4 + np.eye(6, k=1) + np.eye(6, k=-1)
    dense[4, 5] += 1e-9
    assert len(compiled_lu(sparse.csr_matrix(dense), np.arange(6)).triangles) == 2


def test_nested_dissection_fills_a_cube_less_than_minimum_degree(monkeypatch):
    pytest.importorskip("pymetis")
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (26, 26))
    matrix = sparse.kronsum(sparse.kronsum(line, line), line).tocsr().sorted_indices()
    dissected = compiled_lu(matrix, elimination_order(matrix)).entries
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert dissected < 0.8 * compiled_lu(matrix, elimination_order(matrix)).entries


ORDER = """
from scipy import sparse
from replicate.linalg.lu.ordering import elimination_order
line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (150, 150))
print(elimination_order(sparse.kronsum(line, line)).tolist())
"""


@pytest.mark.fenics
def test_the_order_is_the_same_beside_the_metis_of_fenics():
    alone, beside = (
        subprocess.check_output([sys.executable, "-c", first + ORDER], timeout=120)
        for first in ("", "import dolfin")
    )
    assert alone == beside


def test_a_saddle_point_matrix_has_scipys_solution_and_little_more_fill(channel):
    matrix, rhs = channel.jacobian(channel.lifting, 0.5), np.ones(channel.size)
    order = elimination_order(matrix)
    lu = compiled_lu(matrix, order)
    reference = splu(matrix[order][:, order].tocsc(), "NATURAL", 0.0)
    np.testing.assert_allclose(lu.solve(rhs)[order], reference.solve(rhs), rtol=1e-8)
    assert lu.entries < 1.15 * reference.nnz


def test_a_zero_pivot_a_wrong_order_and_a_wrong_length_are_refused():
    matrix = sparse.csr_matrix([[0.0, 1.0], [1.0, 1.0]])
    with pytest.raises(np.linalg.LinAlgError):
        compiled_lu(matrix, np.array([0, 1]))
    with pytest.raises(ValueError, match="each unknown once"):
        compiled_lu(matrix, np.array([1, 1]))
    with pytest.raises(ValueError, match="3 rows"):
        compiled_lu(matrix, np.array([1, 0])).solve(np.ones(3))


SOLVE = """
import sys, numpy as np
from scipy import sparse
from replicate.linalg.lu.factorisation import factorise
line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (int(sys.argv[1]),) * 2)
matrix = sparse.kronsum(line, line)
lu, exact = factorise(matrix), np.ones(matrix.shape[0])
assert np.allclose(lu.solve(matrix @ exact), exact)
print(type(lu).__name__, "numba" in sys.modules)
"""


def solve_in_a_new_process(side, folder=None, **environment):
    environment = os.environ | environment
    command = [sys.executable, "-c", SOLVE, str(side)]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True).split()


def test_small_matrices_do_without_numba():
    assert solve_in_a_new_process(60) == ["SuperLU", "False"]


def test_scipy_serves_where_numba_is_switched_off():
    assert solve_in_a_new_process(150, NUMBA_DISABLE_JIT="1")[0] == "SuperLU"


def test_the_solver_compiles_where_no_cache_can_be_written(tmp_path):
    """Files stand where the folders would be made, which stops even the superuser."""
    package, nothing = Path(replicate.__file__).parent, shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(package, tmp_path / "replicate", ignore=nothing)
    (blocked := copy / "linalg" / "lu" / "__pycache__").touch()
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    assert solve_in_a_new_process(150, tmp_path, **places) == ["Panels", "True"]
    assert not list(tmp_path.rglob("*.nbi"))


def test_a_damaged_cache_is_done_without(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def double(x):
        return 2 * x

    assert compiled(double)(2) == 4
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert compiled(double)(3) == 6

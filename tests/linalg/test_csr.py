import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import sparse

from replicate.linalg.csr import as_csr, magnitudes, on_pattern, refilled

ENTRIES = st.sampled_from([0.0, -0.0, 1.0, -2.5, np.inf, np.nan])


@given(arrays(float, array_shapes(min_dims=2, max_dims=2), elements=ENTRIES), st.booleans())
def test_a_dense_matrix_is_converted_as_scipy_converts_it(dense, transposed):
    dense = dense.T if transposed else dense
    ours, theirs = as_csr(dense), sparse.csr_matrix(dense)
    ours.check_format(full_check=True)
    assert (type(ours), ours.shape, ours.has_canonical_format) == (type(theirs), dense.shape, True)
    for name in ("data", "indices", "indptr"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name), strict=True)


@pytest.mark.parametrize("kind", [list, np.array, np.float32, sparse.csr_array, sparse.coo_matrix])
def test_any_other_kind_of_matrix_is_converted_too(kind):
    matrix = as_csr(kind([[0, 2], [3, 0]]))
    assert (type(matrix), matrix.toarray().tolist()) == (sparse.csr_matrix, [[0, 2], [3, 0]])


def test_converted_matrices_share_nothing():
    first, second = as_csr(np.eye(2)), as_csr(np.eye(2))
    first.data[0] = 0.0
    first.eliminate_zeros()
    assert (first.nnz, second.toarray().tolist()) == (1, [[1, 0], [0, 1]])


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_matrix, sparse.csr_array])
def test_new_entries_leave_the_old_matrix_as_it_is(kind):
    matrix = kind(dense := np.array([[0.0, -2.0], [3.0, -4.0]]))
    assert (refilled(matrix, 2 * matrix.data).toarray() == 2 * dense).all()
    assert (magnitudes(matrix).toarray() == np.abs(dense)).all()
    assert (matrix.toarray() == dense).all()


def test_a_matrix_on_a_pattern_may_be_changed_in_place():
    pattern = sparse.csr_matrix([[1.0, 1.0], [0.0, 1.0]])
    matrix = on_pattern(pattern, np.array([0.0, 2.0, 3.0]))
    matrix.eliminate_zeros()
    assert matrix.toarray().tolist() == [[0, 2], [0, 3]]
    assert pattern.toarray().tolist() == [[1, 1], [0, 1]]

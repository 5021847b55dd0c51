"""Norms and Gram-Schmidt in an inner product."""

import numpy as np
import pytest
from scipy import sparse

from replicate.linalg.inner_product import gram_schmidt, norm_in

WEIGHTS = np.geomspace(1e-3, 1e3, 30)
PRODUCT = sparse.diags(WEIGHTS, format="csr")


def test_the_norm_weighs_each_entry():
    assert norm_in(sparse.diags([4.0, 1.0]), np.array([2.0, 3.0])) == 5


def test_the_rest_is_orthogonal_even_if_nearly_all_of_the_vector_cancels():
    random = np.random.default_rng(0)
    *rows, new = np.linalg.qr(random.standard_normal((30, 6))).Q.T / np.sqrt(WEIGHTS)
    rows, known = np.array(rows), random.standard_normal(5)
    weighted = rows @ PRODUCT
    coordinates, rest = gram_schmidt(known @ rows + 1e-10 * new, rows, weighted.dot)
    assert coordinates == pytest.approx(known, abs=1e-14)
    assert norm_in(PRODUCT, rest) == pytest.approx(1e-10, rel=1e-4, abs=0)
    assert np.abs(weighted @ rest).max() < 1e-14 * norm_in(PRODUCT, rest)  # One pass leaves 1e-6.

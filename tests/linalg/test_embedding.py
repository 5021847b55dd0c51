"""The constants of a unit ball, against dense linear algebra."""

import numpy as np
import pytest
import skfem
from scipy import sparse
from scipy.linalg import eigh
from skfem.models import laplace, mass

from replicate import InputError
from replicate.linalg import embedding
from replicate.linalg.embedding import UnitBall


@pytest.fixture(params=["dense", "selected inversion"])
def matrices(request, monkeypatch):
    if request.param == "selected inversion":
        monkeypatch.setattr(embedding, "DENSE_SIZE", 0)
    basis = skfem.Basis(skfem.MeshTet().refined(2), skfem.ElementTetP2())
    return basis, laplace.assemble(basis), mass.assemble(basis)


def test_dual_norms_are_exact_within_and_beyond_the_pattern(matrices):
    basis, stiffness, squares = matrices
    at_points = basis.probes(np.random.default_rng(0).uniform(size=(3, 200)))
    rows = sparse.vstack([at_points, sparse.random(20, basis.N, 0.01, random_state=0)], "csr")
    inverse = np.linalg.inv((stiffness + squares).toarray())
    exact = np.sqrt(np.diag(rows @ inverse @ rows.T))
    found = UnitBall(stiffness + squares, squares).dual_norms(rows)
    np.testing.assert_allclose(found, (1 + embedding.ROUND_OFF) * exact, rtol=1e-9)


def test_the_largest_value_is_bounded_even_if_the_power_method_misses_it(matrices, monkeypatch):
    _, stiffness, squares = matrices
    product = stiffness + squares
    ball = UnitBall(product, squares)
    scattered = sparse.random(*product.shape, 0.002, random_state=0)
    for form in (squares, stiffness, scattered.T @ scattered):
        exact = eigh(form.toarray(), product.toarray(), eigvals_only=True)[-1]
        assert exact <= ball.largest_value(form) <= 2 * exact
    monkeypatch.setattr(ball, "_estimate", lambda form, start: 1e-3)
    assert 1 <= ball.largest_value(squares) <= 2


def test_an_indefinite_product_is_refused(matrices):
    _, stiffness, squares = matrices
    with pytest.raises(InputError, match="positive definite"):
        UnitBall(stiffness - squares, squares)

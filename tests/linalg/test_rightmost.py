"""The sparse methods for rightmost eigenvalues, against dense ones."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse

from replicate.linalg.eigen import half_plane, rational_krylov, rightmost
from replicate.linalg.eigen.pencil import Pencil

N = 320
ONE = sparse.identity(N, format="csr")
SECOND = N**2 * sparse.diags([1.0, -2, 1], [-1, 0, 1], (N, N), "csr")
FIRST = N / 2 * sparse.diags([-1.0, 1], [-1, 1], (N, N), "csr")
MASS = sparse.diags([1.0, 4, 1], [-1, 0, 1], (N, N), "csr") / 6
TIES = sparse.diags([1.0, -1], [0, 1], (N, N), "csr")[::4]


@pytest.fixture(autouse=True, scope="module")
def _no_dense_rescue():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rightmost, "DENSE_AT_NEED", 0)
        yield


def pencil(rates, mass=None):
    mass = sparse.identity(rates.shape[0]) if mass is None else mass
    return Pencil(sparse.csr_matrix(-rates), sparse.csr_matrix(mass))


def check(pencil, expected, rtol=1e-6):
    """The growing values are the expected ones, and the count is settled."""
    values, reach = rightmost.rightmost(pencil)
    expected = np.asarray(expected, dtype=complex)
    expected = np.sort(expected[(expected.real > 0) & (expected.imag >= 0)])
    assert reach == np.inf
    np.testing.assert_allclose(np.sort(values[values.real > 0]), expected, rtol=rtol)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_random_transport_has_the_growing_modes_of_dense_eigenvalues(seed, symmetric, tied):
    random = np.random.default_rng(seed)
    rates = SECOND + sparse.diags(10 ** random.uniform(1, 4) * random.uniform(-1, 2, N))
    if not symmetric:
        coupling = 300 * sparse.diags(random.normal(size=N // 2), N // 2)
        rates = rates + random.uniform(-10, 10) * FIRST + 3 * coupling - coupling.T
    free = linalg.null_space(TIES.toarray()) if tied else np.eye(N)
    expected = np.linalg.eigvals(np.linalg.solve(free.T @ MASS @ free, free.T @ rates @ free))
    mass = sparse.block_diag([MASS, 0 * TIES @ TIES.T]) if tied else MASS
    found = pencil(sparse.bmat([[rates, TIES.T], [TIES, None]]) if tied else rates, mass)
    assert found.symmetric == symmetric
    check(found, expected)


@pytest.mark.parametrize(
    "hidden",
    [[1e-3 + 3e4j], [1 + 1e8j], [1e9], [1e-2], [1 + 2j] * 5, [3, 3, 3.00001], [1e-2 + 50j, 1e5]],
)
def test_a_growing_mode_is_found_wherever_it_hides(hidden):
    blocks = [[[z.real, z.imag], [-z.imag, z.real]] if z.imag else [[z]] for z in hidden]
    check(pencil(sparse.block_diag([SECOND + FIRST, *blocks])), hidden)


def test_convection_that_amplifies_a_millionfold_is_not_taken_for_growth():
    """The eigenvalues lie below 1500 - 100² / 4, but the field of values reaches 1490."""
    check(pencil(SECOND + 100 * FIRST + 1500 * ONE), [])


@pytest.mark.parametrize("unit", [1.0, 1e-8, 1e8])
def test_the_unit_of_one_field_does_not_matter(unit):
    rates = sparse.bmat(
        [[SECOND + 100 * ONE, 5 * unit * ONE], [-5 / unit * ONE, SECOND + 100 * ONE]]
    )
    waves = (2 * N * np.sin(np.pi * np.arange(1, 9) / (2 * N + 2))) ** 2
    check(pencil(rates), 100 - waves + 5j)


def test_a_space_that_round_off_spoils_hands_on_its_modes(monkeypatch):
    drift, spoilt = rational_krylov.Ritz.drift, []

    def spoilt_once(ritz):
        if ritz.space.columns > 2 * half_plane.STEPS and not spoilt:
            spoilt.append(ritz)
            return 1.0
        return drift(ritz)

    monkeypatch.setattr(rational_krylov.Ritz, "drift", spoilt_once)
    rates = SECOND + FIRST + 2000 * ONE
    check(pencil(rates), np.linalg.eigvals(rates.toarray()))
    assert spoilt


def test_more_copies_than_are_counted_leave_nothing_settled():
    cells = sparse.block_diag([[[1.0, 2], [-2, 1]]] * N)
    assert rightmost.rightmost(pencil(cells))[1] == 0


def test_a_symmetric_jacobian_with_an_indefinite_mass_may_oscillate():
    found = pencil(sparse.csr_matrix([[0.0, 1], [1, 0]]), sparse.diags([1.0, -1]))
    assert not found.symmetric
    np.testing.assert_allclose(np.sort(found.all_values().imag), [-1, 1])

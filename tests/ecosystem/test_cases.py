"""Inputs on which other libraries fail or are silently wrong."""

import numpy as np
import pytest
import reference
import scipy.linalg
from families import hard_families
from numpy.testing import assert_allclose
from reference import EPS, assert_close, backward_error

import structops as so
from structops import Toeplitz, deconvolve, levinson_durbin, lstsq, solve
from structops.solvers.factorisations.toeplitz import Levinson

FAMILIES = hard_families(1025)


@pytest.mark.parametrize(
    ("c", "r", "b", "x"),
    [
        ([1e-15, 1, 0.3], None, [1, 2, 3], [13 / 3, 1.7, -7 / 3]),
        ([0, 1, 2], None, [8, 4, 4], [1, 2, 3]),
        ([1, 3, 2], None, [2, 8, 1], [1, -1, 2]),
        ([1, 0, 0], [1, 3, 5], [22, 11, 3], [1, 2, 3]),
    ],
)
@pytest.mark.parametrize("method", ["auto", "direct", "pivoted", "dense", "cg", "gmres"])
def test_small_systems(c, r, b, x, method):
    assert_allclose(solve(Toeplitz(c, r), b, method=method).x, x, rtol=1e-13)
    assert_allclose(Toeplitz(c, r).inv() @ b, x, rtol=1e-13)


def test_singular():
    A = Toeplitz([1, 1, 1])
    for attempt in (A.inv, lambda: solve(A, [3, 3, 3])):
        with pytest.raises(so.SingularMatrixError, match="lstsq"):
            attempt()
    assert issubclass(so.SingularMatrixError, np.linalg.LinAlgError)
    assert_allclose(lstsq(A, [3, 3, 3]).x, [1, 1, 1], rtol=1e-14)
    assert tuple(A.slogdet()) == (0, -np.inf)


def test_tall():
    A = Toeplitz([1, 2, 0], [1, 0])
    assert_allclose(lstsq(A, [3, 5, -2]).x, [3, -1], rtol=1e-14)
    with pytest.raises(ValueError, match=r"3 x 2.*lstsq"):
        solve(A, [3, 5, -2])


def test_many_right_hand_sides_share_one_factorisation(monkeypatch):
    calls, factor = [], Levinson.factor
    monkeypatch.setattr(Levinson, "factor", lambda *a: calls.append(1) or factor(*a))
    A = Toeplitz([2, 1, 0])
    expected = np.array([[3, -2, 1], [-2, 4, -2], [1, -2, 3]]) / 4
    assert_allclose(A.inv() @ np.eye(3), expected, rtol=1e-14)
    assert_allclose(solve(A, np.eye(3)).x, expected, rtol=1e-14)
    assert_allclose(A.slogdet(), [1, np.log(4)], rtol=1e-14)
    assert len(calls) == 1


def test_reflection_coefficients():
    model = levinson_durbin([1, 0.5, 0.25, 0.125])
    assert_allclose(model.reflection, [0.5, 0, 0], atol=1e-16)
    assert model.variance == 0.75


def test_not_a_covariance():
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        levinson_durbin([1, 0.9, 0])


def test_column_vector():
    assert_allclose(Toeplitz([[2], [1], [0]]).todense(), scipy.linalg.toeplitz([2, 1, 0]))


@pytest.mark.parametrize("n", [60, 6000])
def test_non_minimum_phase_kernel(n):
    x, kernel = np.sin(np.arange(n)), [0.1, 0.7, 0.2]
    assert_allclose(deconvolve(np.convolve(x, kernel), kernel).x, x, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("y", "kernel", "mode", "x"),
    [
        ([0, 2, 5, 8, 3], [0, 2, 1], None, [1, 2, 3]),
        ([4, 3, 8, 5, 12], [1, 4, 1], "same", [1, 0, 2, 0, 3]),
        ([[2, 5, 2], [6, 11, 4]], [[2, 1]], None, [[1, 2], [3, 4]]),
        (np.full((4, 5), 50, np.uint8), [[1]], None, np.full((4, 5), 50.0)),
    ],
)
def test_small_deconvolutions(y, kernel, mode, x):
    assert_close(deconvolve(y, kernel, mode).x, x, 1e-14)


def test_ramp_with_reflecting_edges():
    ramp, kernel = np.linspace(0, 1, 50), np.array([0.2, 0.6, 0.2])
    solution = deconvolve(
        reference.convolve(ramp, kernel, "same", "reflect"), kernel, boundary="reflect"
    )
    assert_close(solution.x, ramp, 1e-14)


def test_worked_example_of_a_full_convolution():
    kernel = np.array([1, -0.4336, 0.3426, 3.5784, 2.7694, -1.3499])
    A = so.Convolution(kernel, 4)
    assert_allclose(A.todense(), scipy.linalg.convolution_matrix(kernel, 4))
    assert isinstance(A.gram(), Toeplitz)
    assert_allclose(A.gram().todense()[0], [23.6023, 6.8156, -5.0905, 1.9151], atol=5e-4)


def structures(c, r):
    """One matrix as each class that the Toeplitz factorisations serve."""
    dense, n = scipy.linalg.toeplitz(c, r), len(c)
    yield Toeplitz(c, r), dense
    yield so.Hankel(dense[::-1, 0], dense[0]), dense[::-1]
    p = next(p for p in (5, 4) if n % p == 0)
    yield so.BlockToeplitz(dense[:, :p].reshape(-1, p, p), dense[:p].T.reshape(-1, p, p).mT), dense
    first = np.eye(1, n)[0]
    yield so.ToeplitzLike(np.c_[c, first], np.c_[first, dense[0] * (1 - first)]), dense


@pytest.mark.parametrize("name", FAMILIES)
def test_hard_families(name):
    for A, dense in structures(*FAMILIES[name]):
        rng = np.random.default_rng(0)
        b = np.c_[rng.standard_normal(len(dense)), dense @ np.ones(len(dense))]
        solution = solve(A, b)
        assert backward_error(dense, solution.x, b) <= 50 * EPS, (A, solution)
        assert solution.backward_error <= 50 * EPS
        assert backward_error(dense.T, A.inv().H @ b, b) <= 50 * EPS


@pytest.mark.parametrize("name", FAMILIES)
def test_hard_families_by_pivoting(name):
    c, r = FAMILIES[name]
    b = np.random.default_rng(0).standard_normal(len(c))
    solution = solve(Toeplitz(c, r), b, method="pivoted")
    assert solution.method == "pivoted"
    assert backward_error(scipy.linalg.toeplitz(c, r), solution.x, b) <= 50 * EPS


@pytest.mark.parametrize("name", FAMILIES)
def test_determinants_of_hard_families(name):
    """A backward stable method may be off by eps times the sum of ||A|| / singular value."""
    c, r = FAMILIES[name]
    values = scipy.linalg.svdvals(scipy.linalg.toeplitz(c, r))
    tolerance = 1e-8 + 10 * EPS * (values[0] / values).sum()
    for A, dense in structures(c, r):
        sign, logabsdet = np.linalg.slogdet(dense)
        assert A.slogdet()[0] == sign
        assert abs(A.slogdet()[1] - logabsdet) <= tolerance, A

"""The parts of block Schur doubling and of Bitmead-Anderson, and what they gain in accuracy."""

import numpy as np
import pytest
import reference
from reference import EPS, assert_close, random

import structops as so
from structops.fft import matrices
from structops.linalg.displacement import bitmead_anderson
from structops.linalg.displacement.generator_steps import eliminate
from structops.linalg.displacement.generators import to_rows, undisplace
from structops.linalg.krylov import preconditioners

both_fields = pytest.mark.parametrize("dtype", [np.float64, np.complex128])


def polynomial_product(left, right):
    inner = min(left.shape[2], right.shape[1])
    shape = (*left.shape[:2], right.shape[2], left.shape[3] + right.shape[3] - 1)
    product = np.zeros(shape, left.dtype)
    for k in range(left.shape[3]):
        terms = np.einsum("sij,sjlk->silk", left[:, :, :inner, k], right[:, :inner])
        product[..., k : k + right.shape[3]] += terms
    return product


@both_fields
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("degree", [63, 64])
@pytest.mark.parametrize(("breadth", "height", "columns"), [(4, 4, 4), (5, 4, 5), (2, 3, 1)])
def test_products_of_polynomial_matrices(
    breadth, height, columns, degree, shared, dtype, monkeypatch
):
    """At degree 64 the last coefficient wraps around."""
    if shared:
        monkeypatch.setattr(matrices, "_THREAD_ENTRIES", 0)
        monkeypatch.setattr(matrices, "_SLAB", 250)
        monkeypatch.setattr(matrices, "_REUSED_ENTRIES", 180)
    rng = np.random.default_rng(0)
    left = random(rng, (2, 3, breadth, 30), dtype)
    right = random(rng, (2, height + 1, columns, degree - 28), dtype)[:, :height]
    expected = polynomial_product(left, right)
    fourier = matrices.MatrixTransform(64, np.dtype(dtype))
    assert fourier.length == 64
    with so.set_workers(2):
        spectra = fourier.forward(right)
        assert_close(fourier.product(fourier.forward(left), spectra), expected, 1e-14)
        middle = fourier.middle_product(fourier.forward(left), spectra, 20, 50)
    assert_close(middle, expected[..., 20:50], 1e-14)


@both_fields
@pytest.mark.parametrize(("n", "p", "rank"), [(31, 1, 3), (32, 1, 1), (21, 3, 7)])
def test_steps_on_generators_solve_the_displacement_equation(n, p, rank, dtype):
    window = random(np.random.default_rng(0), (2, p, rank + p, n), dtype) / (n * p)
    window[:, :, :p, 0] = np.eye(p)
    signs = np.where(np.arange(rank) < p + 1, 1.0, -1.0)
    solutions, links, pivots = eliminate(window, signs)

    (g, h), b = np.split(to_rows(window).mT, [rank], axis=2)
    R = undisplace((g * signs) @ h.conj().T, p)
    Z = np.eye(n * p, k=-p)
    y, x = to_rows(solutions[:, :, :rank, 1:]).mT
    solved = -to_rows(solutions[:, :, rank:, :n]).mT
    assert np.abs(Z @ R @ y + g @ links[0]).max() < 1e-14
    assert np.abs(Z @ R.conj().T @ x + h @ links[1]).max() < 1e-14
    middle = x.conj().T @ R @ y + (links[1].conj().T * signs) @ links[0]
    assert_close(middle, np.diag(signs), 1e-14)
    assert_close([R @ solved[0], R.conj().T @ solved[1]], b, 1e-14)
    assert_close(np.prod(pivots), np.linalg.det(R), 1e-13)


def bare_residual(A):
    b = random(np.random.default_rng(1), A.shape[0], A.dtype)
    x = A.inv("bitmead-anderson", refine=False) @ b
    return np.linalg.norm(b - A @ x) / np.linalg.norm(b)


def test_rounding_errors_do_not_add_up_over_the_leaves():
    n = 8 * bitmead_anderson.LEAF_SIZE
    G, H = np.random.default_rng(0).standard_normal((2, n, 4)) / (1 + np.arange(n))[:, None]
    G[0, 0] = H[0, 0] = 12
    assert bare_residual(so.ToeplitzLike(G, H)) < 8 * EPS


@pytest.mark.parametrize("kind", ["random", "prolate"])
def test_errors_of_a_leading_block_are_not_magnified(kind):
    """The first needs pivoting in every leaf, and the second has a condition number of 1e7."""
    n = 1000
    c, r = np.random.default_rng(0).standard_normal((2, n))
    if kind == "prolate":
        c = r = np.sinc(np.arange(n) / 2) / 2 + 1e-7 * np.eye(1, n)[0]
    assert bare_residual(so.Toeplitz(c, r)) < 1e-2
    solution = so.solve(so.Toeplitz(c, r), c, method="bitmead-anderson")
    assert solution.method == "bitmead-anderson"
    assert_close(solution.x, np.eye(1, n)[0], 1e-7)


@pytest.mark.parametrize("p", [1, 3, 17])
def test_definite_inverses(p):
    count = 2 * preconditioners.FEWEST_MATRICES + 4
    factors = random(np.random.default_rng(p), (count, p, 2 * p), complex)
    stack = factors @ factors.conj().mT
    inverses = preconditioners.definite_inverses(np.moveaxis(stack, 0, -1))
    assert_close(np.moveaxis(inverses, -1, 0), np.linalg.inv(stack), 1e-13)
    stack[-1] -= 1.01 * np.linalg.eigvalsh(stack[-1])[0] * np.eye(p)
    assert preconditioners.definite_inverses(np.moveaxis(stack, 0, -1)) is None


def covariances(n, dtype):
    """Those of three channels, which mix three autoregressions."""
    mixing = random(np.random.default_rng(0), (3, 3, 3), dtype)
    poles = np.array([0.5, 0.9, 0.97]) * (np.exp(0.3j) if np.dtype(dtype).kind == "c" else 1)
    c = np.einsum("kc,cij,clj->kil", poles ** np.arange(n)[:, None], mixing, mixing.conj())
    c[0] = (c[0] + c[0].conj().T) / 2
    return c.astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_a_definite_embedding_bounds_and_preconditions(dtype):
    c = covariances(150, dtype)
    A, dense = so.BlockToeplitz(c), reference.block_toeplitz(c, c.conj().mT)
    least = np.linalg.eigvalsh(dense.astype(complex))[0]
    assert least / 4 < A._least_singular_value < least

    b = random(np.random.default_rng(1), len(dense), dtype)
    own = so.solve(A, b, method="cg")
    chan = so.solve(A, b, method="cg", preconditioner=A.preconditioner())
    assert own.method == "cg" and own.iterations < chan.iterations
    assert_close(own.x, np.linalg.solve(dense, b), 1e4 * np.finfo(dtype).eps)


def test_a_singular_block_matrix_has_no_bound():
    """A fourth channel repeats the third."""
    c = covariances(70, float)[:, [0, 1, 2, 2]][:, :, [0, 1, 2, 2]]
    A = so.BlockToeplitz(c)
    assert A._least_singular_value == 0
    with pytest.raises(so.SingularMatrixError):
        so.solve(A, A @ np.ones(A.shape[0]))


def test_asymmetry_beyond_the_corner_is_seen():
    G = np.random.default_rng(0).standard_normal((50, 2))
    H = G.copy()
    assert so.ToeplitzLike(G, H)._hermitian
    H[-1, 0] += 1e-3
    assert not so.ToeplitzLike(G, H)._hermitian

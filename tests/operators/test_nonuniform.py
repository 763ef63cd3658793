"""`NonuniformFourier` at the edges of what finufft takes."""

import numpy as np
import pytest
import reference
from reference import random
from scipy.linalg import LinAlgWarning

import structops as so


def relative_errors(points, dims, eps):
    """Those of a product with the operator and of one with its adjoint."""
    rng = np.random.default_rng(0)
    A = so.NonuniformFourier(points, dims, eps=eps)
    # The powers of exp(-1j * point) are accurate, where the product of point and index would round.
    dense = reference.nonuniform_fourier(np.angle(np.exp(1j * points.astype(float))), dims)
    for ours, matrix in ((A, dense), (A.H, dense.conj().T)):
        x = random(rng, ours.shape[1], A.dtype)
        y = ours.matvec(x)
        assert y.dtype == np.result_type(points, np.complex64)
        yield np.linalg.norm(y - matrix @ x) / np.linalg.norm(matrix @ x)


@pytest.mark.parametrize("dims", [(4,), (64,), (16, 12), (6, 5, 4)])
@pytest.mark.parametrize(
    ("dtype", "centre", "eps"),
    [
        (np.float32, 1e4, 1e-3),
        (np.float32, 1e4, 1e-4),
        (np.float32, -1e4, 1e-6),
        (np.float32, 30, 1e-4),
        (np.float64, 1e9, 1e-11),
    ],
)
def test_points_far_from_the_origin(dims, dtype, centre, eps):
    points = np.random.default_rng(0).normal(centre, 3, (400, len(dims))).astype(dtype)
    assert max(relative_errors(points, dims, eps)) <= eps


@pytest.mark.parametrize("dims", [(1,), (2,), (2, 2), (1, 1, 1), (2, 2, 2), (8, 2, 3)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_tolerance_is_too_small_for_a_tiny_grid(dims, dtype):
    points = np.random.default_rng(0).uniform(-np.pi, np.pi, (50, len(dims))).astype(dtype)
    for eps in [5e-7, *np.finfo(dtype).eps * 1.5 ** np.arange(-1, 11)]:
        assert max(relative_errors(points, dims, eps)) <= max(3 * eps, 2e-14)


def test_singular_values_below_the_error_of_the_gram_matrix_are_not_missed():
    generator = np.random.default_rng(1)
    A = so.NonuniformFourier(generator.uniform(0, 5.5, 1000), 100)  # The points leave a gap.
    with pytest.warns(LinAlgWarning, match="ill-conditioned"):
        so.lstsq(A, A @ generator.normal(size=100), method="cg")

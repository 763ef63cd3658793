"""PyLops and PyProximal, both ways round. A twin made of PyLops' `MatrixMult` is the judge."""

import numpy as np
import pylops
import pyproximal
import pytest
import registry
from pylops.optimization import basic, leastsquares, sparsity
from reference import assert_close, displacement, least_squares, random

import structops as so

N = 48
rng = np.random.default_rng(0)


def pair(name="toeplitz", dtype=float):
    A, dense = registry.KINDS[name].build(np.random.default_rng(0), N, dtype)
    size = np.linalg.norm(dense, 2)
    twin = pylops.MatrixMult(dense / size, dtype=dense.dtype)
    twin.explicit = False
    return A / size, twin


@pytest.mark.parametrize("name", registry.KINDS)
@pytest.mark.parametrize("dtype", [float, complex])
def test_dottest_and_composition(name, dtype):
    A, twin = pair(name, dtype)
    (m, n), flag = A.shape, 3 * (A.dtype.kind == "c")
    left, right = (pylops.Diagonal(random(rng, k), dtype=A.dtype) for k in (m, n))
    other = pylops.MatrixMult(random(rng, (m, n)), dtype=A.dtype)
    assert pylops.utils.dottest(A, m, n, complexflag=flag, rtol=1e-9)
    for compose in (
        lambda A: left @ A,
        lambda A: A @ right,
        lambda A: left * A * right,
        lambda A: A + other,
        lambda A: other + A,
        lambda A: A - other,
        lambda A: other - A,
        lambda A: (A @ right).H @ left,
        lambda A: pylops.aslinearoperator(A).H,
        lambda A: pylops.VStack([A, right]),
        lambda A: pylops.HStack([left, A]),
        lambda A: pylops.Block([[A, left], [right, A.H]]),
        lambda A: pylops.BlockDiag([A, left, A]),
        lambda A: pylops.Kronecker(A, pylops.FirstDerivative(3, dtype=A.dtype), dtype=A.dtype),
        lambda A: pylops.Kronecker(pylops.FirstDerivative(3, dtype=A.dtype), A, dtype=A.dtype),
    ):
        ours, theirs = compose(A), compose(twin)
        x, y = (random(rng, k, A.dtype) for k in ours.shape[::-1])
        assert_close(ours.matvec(x), theirs.matvec(x), 1e-12)
        assert_close(ours.rmatvec(y), theirs.rmatvec(y), 1e-12)


def test_arrays_keep_their_shape_through_a_composition():
    A = so.Convolution(random(rng, (3, 2)), (6, 7))
    x = random(rng, (6, 7))
    after, before = pylops.FirstDerivative((8, 8), axis=1), pylops.FirstDerivative((6, 7))
    assert_close((after @ A @ before) @ x, after @ (A @ (before @ x)), 1e-14)
    assert_close((A @ before) @ x, A @ (before @ x), 1e-14)
    assert ((A @ before).H @ np.ones((8, 8))).shape == (6, 7)


def test_an_operator_that_is_linear_over_the_reals_only():
    A, twin = pair()
    F = pylops.signalprocessing.FFT(N, real=True)
    x = random(rng, N)
    y = F @ (twin @ x)
    assert_close((F @ A) @ x, y, 1e-14)
    assert_close((A @ F.H) @ y, twin @ (F.H @ y), 1e-14)
    assert_close(so.lstsq(F @ A, y).x, x, 1e-8)


D = pylops.FirstDerivative(N)
SOLVERS = {
    "cg": lambda A, y: basic.cg(A.H @ A, y, niter=9)[0],
    "cgls": lambda A, y: basic.cgls(A, y, niter=9)[0],
    "lsqr": lambda A, y: basic.lsqr(A, y, niter=9)[0],
    "regularized": lambda A, y: leastsquares.regularized_inversion(A, y, [D], epsRs=[0.3])[0],
    "normal": lambda A, y: leastsquares.normal_equations_inversion(A, y, [D], epsRs=[0.3])[0],
    "preconditioned": lambda A, y: leastsquares.preconditioned_inversion(A, y, A.H)[0],
    "ista": lambda A, y: sparsity.ista(A, y, niter=20, eps=0.1)[0],
    "fista": lambda A, y: sparsity.fista(A, y, niter=20, eps=0.1)[0],
    "omp": lambda A, y: sparsity.omp(A, y, niter_outer=5, niter_inner=30)[0],
    "mp": lambda A, y: sparsity.omp(A, y, niter_outer=5, niter_inner=0)[0],
    "splitbregman": lambda A, y: sparsity.splitbregman(A, y, [D], niter_outer=3, epsRL1s=[0.1])[0],
    "admm": lambda A, y: pyproximal.optimization.primal.ADMM(
        pyproximal.L2(Op=A, b=y, niter=30), pyproximal.L1(0.1), np.zeros(N), 1.0, niter=8
    )[0],
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", ["toeplitz", "convolution_wrap", "block_toeplitz"])
def test_their_solvers(solver, name):
    (A, twin), y = pair(name), random(np.random.default_rng(1), N)
    assert_close(SOLVERS[solver](A, y), SOLVERS[solver](twin, y), 1e-6)


def test_eigs():
    A, dense = registry.toeplitz_tall(rng, 200, float)
    assert_close(A.eigs(2), np.linalg.svd(dense)[1][:2], 1e-10)


def test_lstsq_takes_their_operators_as_matrix_and_as_penalty():
    A = pylops.Restriction((8, 9), [0, 2, 3, 7], axis=0)
    L, y = pylops.Laplacian((8, 9), edge=True), random(rng, (4, 9))
    expected = least_squares(A.todense(), y, 0.5, L.todense()).reshape(8, 9)
    for method in ("auto", "cg", "dense"):
        assert_close(so.lstsq(A, y, reg=0.5, penalty=L, method=method).x, expected, 1e-6)


Conv = pylops.signalprocessing
SEPARABLE = np.outer([1, 3, 2, 1], [2, 5, 1.0])


@pytest.mark.parametrize(
    ("theirs", "method"),
    [
        (Conv.Convolve1D(300, random(rng, 8), offset=0), "woodbury"),
        (Conv.Convolve1D(300, random(rng, 9), offset=7, method="fft"), "banded"),
        (Conv.Convolve1D(300, random(rng, 4, complex), offset=2, dtype=complex), "banded"),
        (Conv.Convolve1D((90, 4), random(rng, 5), offset=2, axis=0), "banded"),
        (Conv.Convolve1D((4, 90), random(rng, 6), offset=1), "banded"),
        (2 * Conv.Convolve1D(300, random(rng, 8), offset=3), "banded"),
        (Conv.Convolve2D((12, 13), SEPARABLE, offset=(1, 2)), "kronecker"),
        (Conv.Convolve2D((6, 3, 7), SEPARABLE, offset=(3, 0), axes=(0, 2)), "kronecker"),
        (Conv.ConvolveND((5, 6, 7), SEPARABLE[:, None] * [[1], [4]], (1, 1, 1)), "kronecker"),
        (pylops.aslinearoperator(so.Circulant(random(rng, 30))), "fft"),
    ],
)
def test_their_convolutions_take_the_fast_routes(theirs, method):
    y = random(rng, theirs.dimsd)
    solution = so.lstsq(theirs, y, reg=0.1, method=method)
    assert_close(solution.x, least_squares(theirs.todense(), y, 0.1).reshape(theirs.dims), 1e-10)


def test_a_convolution_that_is_not_what_it_seems_is_left_alone():
    theirs = Conv.Convolve1D(300, np.array([1.0, 4, 2]), offset=1)
    theirs._matvec = theirs._rmatvec = lambda x: 2 * x
    assert "banded" not in str(so.plan(theirs))
    assert_close(so.lstsq(theirs, np.ones(300)).x, np.full(300, 0.5), 1e-12)


def test_generators_of_their_convolution():
    theirs = Conv.Convolve1D(200, random(rng, 9), offset=4)
    A = so.ToeplitzLike.from_operator(theirs.H @ theirs)
    dense = (theirs.H @ theirs).todense()
    assert A.displacement_rank == np.linalg.matrix_rank(displacement(dense))
    assert_close(A.todense(), dense, 1e-13)


def test_their_identity_keeps_our_structure():
    assert isinstance(so.Toeplitz([2, 1, 0]) + 0.1 * pylops.Identity(3), so.Toeplitz)


def test_a_penalty_that_is_linear_over_the_reals_only():
    T, y = so.Toeplitz(0.5 ** np.arange(16)), random(rng, 16)
    unitary = pylops.signalprocessing.FFT(16, real=True)
    assert_close(so.lstsq(T, y, reg=0.1, penalty=unitary).x, so.lstsq(T, y, reg=0.1).x, 1e-8)

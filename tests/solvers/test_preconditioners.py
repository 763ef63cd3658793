"""The caller's preconditioner, and the one that sums of modulated Toeplitz terms get unasked."""

import pickle

import numpy as np
import pylops
import pytest
from reference import EPS, assert_close, backward_error, random
from scipy.linalg import LinAlgWarning
from scipy.sparse import diags_array as D
from scipy.sparse.linalg import LinearOperator

import structops as so
from structops.support import memory

N = 400
K = np.arange(N)
X = (K + 1) / (N + 1)
B = np.random.default_rng(0).standard_normal(N)
ROUGH = 10 ** np.random.default_rng(1).uniform(-2, 0, N)
IDENTITY = D(np.ones(N))
WEIGHTS = np.cumprod(np.r_[1, 1 - 2.7 / np.arange(1, N + 1)])
#: A fractional derivative, and a Matern covariance.
G = so.Toeplitz(-WEIGHTS[1:], np.r_[-WEIGHTS[1], -1, np.zeros(N - 2)])
MATERN = so.Toeplitz((1 + K / 20) * np.exp(-K / 20))


def diffusion(left, right):
    return D(N**0.7 * left) @ G + D(N**0.7 * right) @ G.T + IDENTITY


def on_a_grid():
    lags = np.arange(-19, 20)
    return so.MultilevelToeplitz(np.exp(-np.hypot(lags[:, None], lags) / 4)) + D(ROUGH)


#: For each: the operator, the iteration that suits it, and the most steps that it may take.
MODULATED = {
    "diffusion": (diffusion(1 + X, 2 - X * X), "gmres", 14),
    "vanishing": (diffusion(X**1.7, (1 - X) ** 1.7), "gmres", 14),
    "decades": (diffusion(10 ** (4 * X), 10 ** (2 * X)), "gmres", 14),
    "adjoint": (diffusion(10 ** (4 * X), 10 ** (2 * X)).H, "gmres", 14),
    "jump": (diffusion(np.where(X < 0.4, 1, 1e3), 1 + 0 * X), "gmres", 14),
    "complex": (diffusion(1 + X, 2 - X) + D(1j * X), "gmres", 20),
    "PyLops": (G @ pylops.Diagonal(1 + 9 * X) + pylops.Identity(N) * 1e-3, "gmres", 20),
    "smooth noise": (MATERN + D(10 ** (-3 * X)), "cg", 35),
    "rough noise": (MATERN + D(ROUGH), "gmres", 60),
    "two-sided": (D(1 + 30 * X) @ MATERN @ D(1 + 30 * X) + IDENTITY, "cg", 25),
    "divergence form": (G.T @ D(10 ** (3 * X)) @ G + 1e-3 * IDENTITY, "cg", 30),
    "grid": (on_a_grid(), "gmres", 60),
}


@pytest.mark.parametrize("name", MODULATED)
def test_modulated_sums_precondition_themselves(name):
    A, method, steps = MODULATED[name]
    solution = so.solve(A, B, method=method)
    assert solution.iterations <= steps and "its preconditioner" in solution.reason
    assert backward_error(A.todense(), solution.x, B) <= 50 * EPS


def test_the_planner_takes_the_iteration_that_has_the_better_preconditioner():
    k, rng = np.arange(5000), np.random.default_rng(0)
    covariance, b = so.Toeplitz(np.exp(-((k / 50) ** 2))), rng.standard_normal(len(k))
    for noise, method in [(10 ** (-k / 1500), "cg"), (10 ** rng.uniform(-4, 0, len(k)), "gmres")]:
        A = covariance + D(noise)
        solution = so.solve(A, b)
        assert solution.method == method and solution.iterations < 50
        assert_close(A @ solution.x, b, 1e-9)
        assert_close(so.solve(pickle.loads(pickle.dumps(A)), b).x, solution.x, 1e-12)


def test_single_precision_and_complex_data():
    single = so.Toeplitz(*(side.astype("f4") for side in (G.todense()[:, 0], G.todense()[0])))
    A = D((1 + X).astype("f4")) @ single + D(np.full(N, 0.01, "f4"))
    b = (B + 1j * B[::-1]).astype("c8")
    solution = so.solve(A, b, method="gmres")
    assert solution.x.dtype == b.dtype and solution.iterations < 12
    assert_close(solution.x, np.linalg.solve(A.todense().astype(float), b), 1e-4)


def test_least_squares_has_it_too():
    A = diffusion(1 + X, 2 - X * X)
    solution = so.lstsq(A, B, weights=1 + X, method="cg")
    assert solution.iterations < 25 and "frozen coefficients" in solution.reason
    assert_close(solution.x, np.linalg.solve(A.todense(), B), 1e-8)


def with_spectrum(values, rows=None):
    """A matrix with these singular values, which is symmetric unless it has a number of rows."""
    rng = np.random.default_rng(0)
    right = np.linalg.qr(rng.standard_normal((len(values),) * 2))[0]
    left = np.linalg.qr(rng.standard_normal((rows, len(values))))[0] if rows else right
    matrix = (left * values) @ right.T
    return matrix if rows else (matrix + matrix.T) / 2


DEFINITE = with_spectrum(np.logspace(0, -6, 100))
NEARLY = np.linalg.inv(DEFINITE + 1e-6 * np.eye(100))
NEARLY = (NEARLY + NEARLY.T) / 2


@pytest.mark.parametrize(
    ("M", "asked", "method"),
    [
        (NEARLY, "auto", "cg"),
        (NEARLY * 1e-200, "auto", "cg"),
        (NEARLY + 0j, "auto", "cg"),
        (NEARLY, "gmres", "gmres"),
        (NEARLY, "steepest-descent", "steepest-descent"),
        (NEARLY @ np.diag(np.linspace(1, 1.001, 100)), "auto", "gmres"),
        (LinearOperator((100, 100), NEARLY.dot), "gmres", "gmres"),
    ],
)
def test_a_given_preconditioner_is_used(M, asked, method):
    solution = so.solve(DEFINITE, B[:100], method=asked, preconditioner=M)
    assert solution.method == method and solution.iterations < 30
    assert solution.x.dtype == float and "given preconditioner" in solution.reason
    assert backward_error(DEFINITE, solution.x, B[:100]) <= 50 * EPS


def test_it_goes_before_any_direct_method():
    for A in (so.Toeplitz([4.0, 1, 0.5]), so.Circulant([4.0, 1, 1])):
        for front in (so.solve, so.lstsq):
            solution = front(A, [1, 2, 3], preconditioner=np.eye(3))
            assert solution.method == "cg" and "preconditioner was given" in solution.reason
            assert_close(A @ solution.x, [1, 2, 3], 1e-10)


def test_a_mask_that_defeats_the_preconditioner_is_left_to_conjugate_gradients(monkeypatch):
    monkeypatch.setattr(memory, "fits", lambda *_: False)  # Or dense LU would take it.
    k, rng = np.arange(4000), np.random.default_rng(0)
    mask, b = D(10.0 * (rng.random(len(k)) < 0.9)), rng.standard_normal(len(k))
    A = mask @ so.Toeplitz((1 + k / 50) * np.exp(-k / 50)) @ mask + D(np.ones(len(k)))
    solution = so.solve(A, b, rtol=1e-8)
    assert solution.method == "cg" and "gmres failed" in solution.reason
    assert solution.iterations < 2000
    assert_close(A @ solution.x, b, 2e-8)


def test_conjugate_gradients_square_it_along_with_the_matrix():
    solution = so.solve(
        G + 1e-4 * IDENTITY, B, method="cg", preconditioner=(G + 2e-4 * IDENTITY).inv()
    )
    assert solution.iterations < 20
    assert backward_error((G + 1e-4 * IDENTITY).todense(), solution.x, B) <= 50 * EPS


@pytest.mark.parametrize("seed", range(3))
def test_a_useless_one_costs_time_but_no_accuracy(seed):
    rng = np.random.default_rng(seed)
    M = [random(rng, (100, 100), float), np.diag(np.sign(B[:100])), np.ones((100, 100))][seed]
    expected = np.linalg.solve(DEFINITE, B[:100])
    assert_close(so.solve(DEFINITE, B[:100], preconditioner=M).x, expected, 1e-8)
    assert_close(
        so.lstsq(DEFINITE + np.eye(100), B[:100], preconditioner=M).x,
        np.linalg.solve(DEFINITE + np.eye(100), B[:100]),
        1e-8,
    )


def test_it_does_not_hide_a_singular_matrix():
    A = with_spectrum(np.r_[np.ones(99), 0])
    with pytest.raises(so.SingularMatrixError):
        so.solve(A, A @ B[:100], preconditioner=np.diag(1 + X[:100]))


@pytest.mark.parametrize("reg", [0, 1e-7])
@pytest.mark.parametrize("scale", [1, 1e100])
def test_least_squares_with_a_given_one(reg, scale):
    A, weights = with_spectrum(np.logspace(0, -4, 60), rows=100), 1 + X[:100]
    normal = (A.T * weights) @ A + reg * np.eye(60)
    M = np.linalg.inv(A.T @ A + (reg + 1e-8) * np.eye(60)) / scale**2
    solution = so.lstsq(scale * A, B[:100], reg=reg * scale**2, weights=weights, preconditioner=M)
    assert solution.method == "cg" and solution.iterations < 40
    assert_close(solution.x * scale, np.linalg.solve(normal, A.T @ (weights * B[:100])), 1e-6)


def test_it_does_not_lead_away_from_the_least_norm():
    tall = with_spectrum(np.r_[np.linspace(1, 0.1, 59), 0], rows=100)
    for A in (tall, tall.T):
        m, n = A.shape
        solution = so.lstsq(A, B[:m], method="cg", preconditioner=np.diag(1 + 9 * X[:n]))
        assert "without the preconditioner" in solution.reason
        assert_close(solution.x, np.linalg.lstsq(A, B[:m])[0], 1e-8)


def test_it_does_not_hide_an_ill_conditioned_problem():
    A = with_spectrum(np.r_[np.ones(59), 2e-7], rows=100)
    with pytest.warns(LinAlgWarning, match="ill-conditioned"):
        so.lstsq(A, A @ B[:60], preconditioner=np.linalg.inv(A.T @ A))


def test_it_acts_on_all_the_unknowns_of_a_batch():
    A = so.Convolution(np.hanning(9), (30, 3), "same", axes=0)
    dense, y = A.todense(), B[:90]
    normal = dense.T @ dense + 1e-4 * np.eye(90)
    solution = so.lstsq(A, y, reg=1e-4, preconditioner=np.linalg.inv(normal))
    assert solution.iterations <= 2
    assert_close(solution.x, np.linalg.solve(normal, dense.T @ y), 1e-9)


@pytest.mark.parametrize("front", [so.solve, so.lstsq])
def test_bad_ones_are_named(front):
    nan = LinearOperator((100, 100), lambda x: x * np.nan, dtype=float)
    for M, words in [(np.eye(99), "100 x 100"), (nan, "NaN"), (0 * NEARLY, "zero")]:
        with pytest.raises(ValueError, match=f"preconditioner.*{words}"):
            front(DEFINITE, B[:100], preconditioner=M)
    with pytest.raises((TypeError, ValueError), match="preconditioner"):
        front(DEFINITE, B[:100], preconditioner=NEARLY.dot)
    with pytest.raises(ValueError, match="'dense' takes no preconditioner"):
        front(DEFINITE, B[:100], method="dense", preconditioner=NEARLY)
    with pytest.raises(ValueError, match="linear least squares only"):
        so.lstsq(DEFINITE, B[:100], bounds=(0, None), preconditioner=NEARLY)

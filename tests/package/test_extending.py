"""A structure and a route that the package has never seen, added as the manual says."""

import cvxpy as cp
import numpy as np
import pytest
import reference
import scipy.linalg
import scipy.special
from optimality import Problem, differences, least_objective, objective
from reference import EPS, assert_close, backward_error, least_squares, penalty_matrix, random

import structops as so
from structops.fft.stencil import Stencil
from structops.inverse.least_squares import catalogue
from structops.inverse.least_squares.route import LeastSquaresRoute
from structops.inverse.penalties.catalogue import PENALTIES
from structops.inverse.penalties.functions import Function
from structops.linalg.displacement.generators import Generators
from structops.solvers.fallback import Findings, Method, first_success
from structops.structure.convolution import ConvolutionForm
from structops.structure.forms import BandForm, DisplacementForm
from structops.support.arrays import norms
from structops.support.errors import Breakdown, NotPositiveDefinite, singular

rng = np.random.default_rng(0)


class Toy(so.Operator):
    """It multiplies by a dense matrix. Each subclass declares one thing about that."""

    def __init__(self, matrix, dims, dimsd):
        super().__init__(matrix.dtype, dims, dimsd)
        self.matrix = matrix

    def _apply(self, x, adjoint):
        return x @ (self.matrix.conj() if adjoint else self.matrix.T)


class ToyBlur(Toy):
    def __init__(self, kernel, dims, mode, boundary):
        dimsd = reference.convolve(np.zeros(dims), kernel, mode, boundary).shape
        super().__init__(reference.convolution_matrix(kernel, dims, mode, boundary), dims, dimsd)
        origin = [{"full": 0, "same": (n - 1) // 2, "valid": n - 1}[mode] for n in kernel.shape]
        self.form = ConvolutionForm(Stencil(kernel, tuple(origin)), boundary, dims, dimsd)

    def _as_convolution(self):
        return self.form


class ToyTridiagonal(Toy):
    def __init__(self, below, on, above):
        matrix = np.diag(below, -1) + np.diag(on) + np.diag(above, 1)
        super().__init__(matrix, on.shape, on.shape)
        self.band = np.c_[np.r_[0, above], on, np.r_[below, 0]].astype(float)

    def _as_banded(self):
        return BandForm(lower=1, upper=1, entries=self.band.copy)


class ToyGenerated(Toy):
    def __init__(self, G, H):
        super().__init__(reference.toeplitz_like(G, H), (len(G),), (len(G),))
        self.generators = Generators.from_rows(G.T, H.T, block=1)

    def _as_displacement(self):
        return DisplacementForm(self.generators.rank, block=1, generators=lambda: self.generators)


class ToyTwin(Toy):
    """It declares one of the forms of an operator of ours."""

    def __init__(self, model, form):
        super().__init__(model.todense(), model.dims, model.dimsd)
        setattr(self, form, getattr(model, form))


def routes_that_work(A, L=None, **options):
    y = random(rng, A.shape[0])
    expected = least_squares(A.matrix, y, options["reg"], L).ravel()
    names = {alternative.method for alternative in so.plan(A, **options).alternatives}
    for name in names:
        solution = so.lstsq(A, y, method=name, rtol=1e-13, **options)
        assert solution.method == name
        assert_close(solution.x, expected, 1e-10 if solution.direct else 1e-8)
    return names


def assert_inverts(A, method):
    b = random(rng, A.shape[0])
    assert A.inv(method).method == method
    assert backward_error(A.matrix, A.inv(method) @ b, b) <= 50 * EPS
    assert_close(A.slogdet(method), np.linalg.slogdet(A.matrix), 1e-12)


LINE = np.array([1.0, 2, 9, 2, 1])


@pytest.mark.parametrize("penalty", [None, "gradient"])
@pytest.mark.parametrize("mode", ["full", "valid", "zero", "wrap", "reflect"])
@pytest.mark.parametrize("dims", [(90,), (9, 10)])
def test_a_declared_convolution_gets_the_routes_of_our_own(dims, mode, penalty):
    mode, boundary = (mode, "zero") if mode in ("full", "valid") else ("same", mode)
    kernel = LINE if len(dims) == 1 else np.outer(LINE, LINE)
    L = penalty_matrix(penalty, dims, periodic=boundary == "wrap")
    names = routes_that_work(ToyBlur(kernel, dims, mode, boundary), L, reg=0.3, penalty=penalty)
    ours = so.plan(so.Convolution(kernel, dims, mode, boundary=boundary), reg=0.3, penalty=penalty)
    assert names == {alternative.method for alternative in ours.alternatives}
    # In 2-D, no direct route takes the gradient with zero edges.
    general = {"cg", "dense", "cholesky"}
    has_only_general = (len(dims), penalty, boundary) == (2, "gradient", "zero")
    assert names == general if has_only_general else names > general


@pytest.mark.parametrize(
    ("boundary", "methods"),
    [
        ("zero", ["banded", "levinson", "schur", "bitmead-anderson", "pivoted"]),
        ("wrap", ["fft"]),
        ("reflect", ["dct", "banded"]),
    ],
)
def test_a_declared_convolution_has_fast_inverses(boundary, methods):
    for method in methods:
        assert_inverts(ToyBlur(LINE, (90,), "same", boundary), method)


def test_a_declared_band_is_factored_as_one():
    A = ToyTridiagonal(random(rng, 199), 5 + random(rng, 200), random(rng, 199))
    assert_inverts(A, "banded")
    assert A.inv().method == "banded"
    assert "banded" in routes_that_work(A, reg=0.3)


def test_declared_generators_are_inverted_as_such():
    G, H = random(rng, (2, 150, 3)) / 50
    G[0, 0] = H[0, 0] = 2
    for method in ("bitmead-anderson", "pivoted"):
        assert_inverts(ToyGenerated(G, H), method)


def twins():
    column = np.r_[9, random(rng, 79) / 10]
    blocks = random(rng, (30, 2, 2)) / 10
    blocks[0] += 9 * np.eye(2)
    toeplitz = so.Toeplitz(column, np.r_[9, random(rng, 79) / 10])
    reflecting = so.Convolution(LINE, 80, "same", boundary="reflect")
    update = so.LowRankUpdate(toeplitz, *random(rng, (2, 80, 2)) / 10)
    return [
        (so.Circulant(column), "_as_diagonalised", "fft"),
        (reflecting, "_as_diagonalised", "dct"),
        (reflecting, "_as_banded", "banded"),
        (toeplitz, "_as_toeplitz", "levinson"),
        (so.BlockToeplitz(blocks), "_as_toeplitz", "pivoted"),
        (toeplitz, "_as_displacement", "pivoted"),
        (update, "_as_low_rank_update", "woodbury"),
        (so.Hankel(column[::-1], column), "_as_rearranged", "pivoted"),
    ]


@pytest.mark.parametrize("scalar", [-2.5, 1e120, 1 - 2j])
@pytest.mark.parametrize(("model", "form", "method"), twins())
def test_a_multiple_keeps_the_declared_form(model, form, method, scalar):
    A = scalar * ToyTwin(model, form)
    b = random(rng, A.shape[0])
    if form == "_as_diagonalised" and np.iscomplex(scalar):  # A real transform does not serve.
        method = "auto"
    solution = so.solve(A, b, method=method)
    assert method in ("auto", solution.method)
    assert_close(solution.x * scalar, np.linalg.solve(model.todense(), b), 1e-9)


def test_a_declared_band_serves_in_single_precision():
    diagonals = random(rng, 199), 5 + random(rng, 200), random(rng, 199)
    A = ToyTridiagonal(*(diagonal.astype(np.float32) for diagonal in diagonals))
    y = random(rng, 200).astype(np.float32)
    solution = so.lstsq(A, y, reg=0.1, method="banded")
    assert_close(solution.x, least_squares(A.matrix.astype(float), y, 0.1).ravel(), 1e-6)


def test_an_operator_that_declares_nothing_gets_the_general_routes():
    assert routes_that_work(Toy(random(rng, (30, 20)), (20,), (30,)), reg=0.3) == {
        "cg",
        "cholesky",
        "dense",
    }


class ToyQr(LeastSquaresRoute):
    name = "qr"
    explanation = "The dense matrix is made triangular by reflections"

    @classmethod
    def offers(cls, request):
        if not request.reg and request.equations.weights is None and not request.equations.is_wide:
            yield cls(request, cost=1e-9)

    def solve(self, attempt):
        q, r = np.linalg.qr(self.equations.operator.todense())
        if np.linalg.cond(r) > 1e12:
            raise singular("R has a zero on its diagonal")
        x = scipy.linalg.solve_triangular(r, q.conj().T @ attempt.y.T).T
        residual = self.equations.residual(attempt.y, x)
        size = self.equations.normal_norm(0) * norms(x) + norms(
            self.equations.backproject(attempt.y)
        )
        errors = norms(self.equations.normal_residual(residual, x, 0)) / size
        return self.answer(x, norms(residual), errors, condition=np.linalg.cond(r))


def test_a_new_route_is_one_class_and_one_entry(monkeypatch):
    matrix, y = random(rng, (30, 20)), random(rng, 30)
    with pytest.raises(ValueError, match="method must be one of"):
        so.lstsq(matrix, y, method="qr")
    monkeypatch.setattr(catalogue, "ROUTES", [*catalogue.ROUTES, ToyQr])

    assert so.plan(matrix).method == "qr"
    for method in ("auto", "qr"):
        solution = so.lstsq(matrix, y, method=method)
        assert solution.method == "qr" and solution.reason.startswith(ToyQr.explanation)
        assert_close(solution.x, least_squares(matrix, y).ravel(), 1e-13)
    with pytest.raises(ValueError, match="'qr' does not apply"):
        so.lstsq(matrix, y, reg=1, method="qr")

    # It has found the matrix singular, so Cholesky, which is next by cost, is not even tried.
    matrix[:, 0] = matrix[:, 1]
    solution = so.lstsq(matrix, y)
    assert "qr failed" in solution.reason and "cholesky failed" not in solution.reason
    assert_close(solution.x, least_squares(matrix, y).ravel(), 1e-9)


class ToyHuber(Function):
    """Squares up to a gradient of 0.05, and magnitudes beyond."""

    def value(self, v, weights):
        return float(scipy.special.huber(0.05, v).sum())

    def prox(self, v, step):
        return v - step * np.clip(v / (1 + step), -0.05, 0.05)


def test_a_new_penalty_is_one_class_and_one_entry(monkeypatch):
    A = so.Convolution(np.outer(LINE, LINE) / 225, (9, 10), "valid")
    y = 300 * A @ np.kron(rng.random((3, 2)), np.ones((3, 5))) + random(rng, A.dimsd)
    with pytest.raises(ValueError, match="penalty must be one of"):
        so.lstsq(A, y, penalty="huber", reg=20)
    monkeypatch.setitem(PENALTIES, "huber", (ToyHuber(), "gradient"))

    def penalty(x):
        return 20 * sum(cp.sum(cp.huber(D @ x, 0.05)) / 2 for D in differences(A.dims, False))

    problem = Problem(A, y, False, {"penalty": "huber", "reg": 20, "bounds": (50, None)}, penalty)
    solution = so.lstsq(A, y, **problem.options)
    assert solution.method == "admm" and solution.converged
    assert solution.objective == pytest.approx(objective(problem, solution), rel=1e-9)
    assert solution.objective == pytest.approx(least_objective(problem), rel=1e-4)
    assert so.restore(y, np.outer(LINE, LINE), penalty="huber", rtol=1e-2).reg > 0


def test_each_attempt_knows_what_the_earlier_ones_found():
    class Failing(Method):
        def __init__(self, name, error=None, needs_full_rank=True):
            self.name, self.error, self.needs_full_rank = name, error, needs_full_rank

    def attempt(method):
        seen.append((method.name, findings.indefinite, findings.condition, findings.singular))
        if method.error:
            raise method.error
        return method.name

    queue = [
        Failing("a", NotPositiveDefinite("curvature")),
        Failing("b", Breakdown("digits", condition=1e9)),
        Failing("c", singular("pivot")),
        Failing("skipped"),
        Failing("d", needs_full_rank=False),
    ]
    findings, seen = Findings(), []
    assert first_success(queue, attempt, findings) == "d"
    assert seen == [
        ("a", False, 0, False),
        ("b", True, 0, False),
        ("c", True, 1e9, False),
        ("d", True, 1e9, True),
    ]
    assert list(map(str, findings.failures[:2])) == ["a failed (curvature)", "b failed (digits)"]

"""Every route of `lstsq` and `deconvolve` against a dense solve of the stated objective."""

import itertools

import numpy as np
import pytest
import reference
import registry
import scipy.sparse.linalg
import skimage.data
from reference import assert_close, convolution_matrix, least_squares, penalty_matrix, random
from scipy.linalg import LinAlgWarning

import structops as so
from structops import deconvolve, lstsq, plan
from structops.inverse.least_squares import conjugate_gradients
from structops.inverse.least_squares.catalogue import LeastSquaresPlanner
from structops.inverse.least_squares.factored import BandedNormal
from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.inverse.penalties.differences import Gradient, Laplacian
from structops.inverse.penalties.operators import Identity, StackedOperator
from structops.solvers.run import Run

GEOMETRIES = [
    ("full", "zero"),
    ("valid", "zero"),
    *(("same", b) for b in ("zero", "wrap", "reflect")),
]
PENALTIES = [None, "gradient", "laplacian"]

every_geometry = pytest.mark.parametrize(("mode", "boundary"), GEOMETRIES)
both_fields = pytest.mark.parametrize("dtype", [np.float64, np.complex128])


def check_all_routes(A, dense, L=None, **options):
    """Run each route that the plan lists, and return their names."""
    y = random(np.random.default_rng(0), (len(dense), 2), complex if A.shape[1] % 2 else float)
    expected = least_squares(dense, y, options.get("reg", 0), L, options.get("weights"))
    choice = plan(A, nrhs=2, **options)
    names = {alternative.method for alternative in choice.alternatives}
    assert len(names) == len(choice.alternatives)
    for method in ("auto", *names):
        solution = lstsq(A, y, method=method, **options)
        assert solution.method == method or method == "auto"
        assert solution.converged and solution.direct == (solution.method != "cg")
        assert_close(solution.x, expected, 1e-10 if solution.direct else 1e-6)
        observed = np.ravel(options.get("weights", 1)) > 0
        residual = np.linalg.norm((dense @ solution.x - y).T * observed)
        assert_close(solution.residual_norm, residual, 1e-12, np.linalg.norm(y))
    return names


@both_fields
@every_geometry
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize(("n", "taps"), [(150, 7), (197, 10), (9, 14), (1, 3)])
def test_one_dimension(n, taps, penalty, mode, boundary, dtype):
    kernel = random(np.random.default_rng(n), taps, dtype)
    A = so.Convolution(kernel, n, mode, boundary=boundary)
    dense = convolution_matrix(kernel, (n,), mode, boundary)
    L = penalty_matrix(penalty, (n,), boundary == "wrap")
    names = check_all_routes(A, dense, L, reg=0.3, penalty=penalty)
    wanted = {
        "zero": {"banded", "woodbury", "bitmead-anderson"},
        "wrap": {"fft"},
        "reflect": {"banded", "woodbury"},
    }[boundary]
    if mode != "same" and penalty is None:
        wanted |= {"levinson", "schur"}
    assert n < 100 or names == wanted | {"cg", "dense", "cholesky"}


@both_fields
@every_geometry
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("shape", ["general", "even", "separable", "volume"])
def test_several_dimensions(shape, penalty, mode, boundary, dtype):
    rng = np.random.default_rng(1)
    kernel, dims = {
        "general": (random(rng, (3, 4), dtype), (12, 13)),
        "even": (np.pad(random(rng, (2, 3), dtype), [(1, 0), (2, 0)], "reflect"), (12, 13)),
        "separable": (np.outer(random(rng, 4, dtype), random(rng, 3, dtype)), (13, 12)),
        "volume": (random(rng, (2, 3, 2), dtype), (5, 6, 5)),
    }[shape]
    A = so.Convolution(kernel, dims, mode, boundary=boundary)
    dense = convolution_matrix(kernel, dims, mode, boundary)
    L = penalty_matrix(penalty, dims, boundary == "wrap")
    names = check_all_routes(A, dense, L, reg=0.3, penalty=penalty)
    assert ("fft" in names) == (boundary == "wrap")
    assert ("dct" in names) == (boundary == "reflect" and shape == "even")
    assert ("kronecker" in names) == (shape == "separable" and penalty is None)


@every_geometry
@pytest.mark.parametrize("dims", [(120,), (10, 11)])
@pytest.mark.parametrize("penalty", PENALTIES[:2])
def test_weights_and_missing_samples(penalty, dims, mode, boundary):
    rng = np.random.default_rng(2)
    kernel = random(rng, (5, 3)[: len(dims)])
    A = so.Convolution(kernel, dims, mode, boundary=boundary)
    dense = convolution_matrix(kernel, dims, mode, boundary)
    weights = rng.uniform(1, 9, A.dimsd) * (rng.random(A.dimsd) > 0.2)
    L = penalty_matrix(penalty, dims, boundary == "wrap")
    names = check_all_routes(A, dense, L, reg=0.3, penalty=penalty, weights=weights)
    assert ("banded" in names) == (len(dims) == 1 and boundary != "wrap")

    y = random(rng, A.dimsd)
    options = {"boundary": boundary, "reg": 0.3, "penalty": penalty, "rtol": 1e-13}
    expected = least_squares(dense, y, 0.3, L, weights > 0).reshape(dims)
    y[weights == 0] = np.nan
    assert_close(deconvolve(y, kernel, mode, weights=weights > 0, **options).x, expected, 1e-9)
    assert_close(deconvolve(np.ma.masked_invalid(y), kernel, mode, **options).x, expected, 1e-9)
    with pytest.raises(ValueError, match="weight of zero"):
        deconvolve(y, kernel, mode, **options)


@both_fields
@pytest.mark.parametrize("reg", [0, 0.5])
@pytest.mark.parametrize(
    "name", ["toeplitz_tall", "toeplitz_wide", "hankel_tall", "block_toeplitz_rectangular"]
)
def test_rectangular_structures(name, reg, dtype):
    A, dense = registry.KINDS[name].build(np.random.default_rng(3), 140, dtype)
    assert "bitmead-anderson" in check_all_routes(A, dense, reg=reg) or not reg
    L = penalty_matrix("gradient", A.dims)
    check_all_routes(A, dense, L, reg=reg, penalty="gradient")


@both_fields
def test_multichannel_deconvolution(dtype):
    c, r = np.zeros((2, 64, 3, 2), dtype)
    c[:5] = random(np.random.default_rng(4), (5, 3, 2), dtype)
    A, dense = so.BlockToeplitz(c, r[:60]), reference.block_toeplitz(c, r[:60])
    assert isinstance(A.gram(), so.BlockToeplitz)
    assert check_all_routes(A, dense, reg=0.1) >= {"levinson", "schur", "banded"}
    assert check_all_routes(A.H, dense.conj().T) >= {"levinson", "schur", "banded"}


@pytest.mark.parametrize("boundary", ["zero", "wrap", "reflect"])
def test_any_operator_as_the_penalty(boundary):
    rng, n = np.random.default_rng(5), 90
    kernel = np.array([1.0, 3, 5, 3, 1])
    A = so.Convolution(kernel, n, "same", boundary=boundary)
    dense = convolution_matrix(kernel, (n,), "same", boundary)
    D = np.diff(np.eye(n), axis=0)
    alike = so.Convolution([1, -2, 1], n, "same", boundary=boundary)
    fast = {"zero": "banded", "wrap": "fft", "reflect": "dct"}[boundary]
    assert fast in check_all_routes(A, dense, alike.todense(), reg=2.0, penalty=alike)
    names = check_all_routes(A, dense, D, reg=2.0, penalty=scipy.sparse.csr_array(D))
    assert ("banded" in names) == (boundary != "wrap")
    L = random(rng, (n + 5, n), complex) / 10
    check_all_routes(A, dense, L, reg=2.0, penalty=L)


@pytest.mark.parametrize("method", ["auto", "direct", "cg", "dense"])
@pytest.mark.parametrize("n", [12, 300])
def test_minimum_norm_where_the_answer_is_not_unique(n, method):
    rng, k = np.random.default_rng(n), np.arange(n)
    gaps = np.tile([1, 0, 0], n // 3 + 1)[: n + 2]
    for A, penalty, weights in [
        (so.Toeplitz(np.cos(k)), None, None),
        (so.Toeplitz(np.cos(k), np.cos(k[: n // 2])), None, None),
        (so.Convolution([1, 1, 1], n, boundary="wrap"), None, None),
        (so.Convolution([1, 0, 1], n + 1, "same"), None, None),
        (so.Convolution([1, 3, 1], n, "valid"), None, None),
        (so.Convolution([1, 3, 1], n, "full"), None, gaps),
        (so.Convolution([1, -1], n, boundary="wrap"), "gradient", None),
        (so.Convolution([1, -1], n, "valid"), "gradient", None),
    ]:
        y, reg = rng.standard_normal(A.shape[0]), float(penalty is not None)
        L = penalty_matrix(penalty, A.dims, A.shape == (n, n))
        x = lstsq(A, y, reg=reg, penalty=penalty, weights=weights, method=method).x
        assert_close(x, least_squares(A.todense(), y, reg, L, weights)[:, 0], 1e-6)


@pytest.mark.parametrize("method", ["banded", "woodbury", "schur", "dense"])
def test_refinement_wins_back_what_the_normal_equations_lose(method):
    kernel = np.convolve([1, 0.99], [1, 0.99])  # The condition number is 3e4.
    x = np.random.default_rng(0).standard_normal(600)
    assert_close(deconvolve(np.convolve(x, kernel), kernel, method=method).x, x, 1e-10)


@every_geometry
@pytest.mark.parametrize("dims", [(200,), (30_000,), (27, 30)])
def test_an_ill_posed_problem_warns_and_suggests_reg(dims, mode, boundary):
    grid = np.indices((25,) * len(dims)) - 12.0
    kernel = np.exp(-(grid**2).sum(axis=0) / 8 + 0.03 * grid.prod(axis=0) * (len(dims) - 1))
    if len(dims) == 1:
        kernel = np.convolve(kernel, kernel)
    y = np.random.default_rng(0).standard_normal(np.add(dims, 24 * (mode == "full")))
    with pytest.warns((LinAlgWarning, so.ConvergenceWarning), match="reg") as caught:
        deconvolve(y, kernel, mode, boundary=boundary)
    assert any(warning.category is LinAlgWarning for warning in caught)
    assert deconvolve(y, kernel, mode, boundary=boundary, reg=1.0).converged


@every_geometry
@pytest.mark.parametrize("penalty", PENALTIES[:2])
def test_a_batch_is_its_items(penalty, mode, boundary):
    rng = np.random.default_rng(6)
    kernel, y = random(rng, (3, 2)), random(rng, (9, 3, 10))
    options = {"boundary": boundary, "reg": 0.2, "penalty": penalty, "rtol": 1e-13}
    for weights in (None, rng.random((9, 1, 10)), rng.random(y.shape)):
        x = deconvolve(y, kernel, mode, axes=(2, 0), weights=weights, **options).x
        for i in range(3):
            own = None if weights is None else np.broadcast_to(weights, y.shape)[:, i]
            assert_close(
                x[:, i], deconvolve(y[:, i], kernel.T, mode, weights=own, **options).x, 1e-9
            )


def test_a_batch_is_factored_once(monkeypatch):
    calls, factor = [], BandedNormal.factor
    monkeypatch.setattr(BandedNormal, "factor", lambda *a: calls.append(1) or factor(*a))
    deconvolve(np.ones((50, 400)), [1, 2, 1], "same", axes=1, reg=0.1, method="banded")
    assert len(calls) == 1


def test_a_kernel_of_one_row_still_penalises_across_rows():
    y, kernel = np.random.default_rng(7).standard_normal((6, 7)), np.array([[1.0, 2, 3]])
    dense, L = convolution_matrix(kernel, (6, 7), "same"), penalty_matrix("gradient", (6, 7))
    x = deconvolve(y, kernel, "same", reg=1, penalty="gradient").x
    assert_close(x.ravel(), least_squares(dense, y, 1, L)[:, 0], 1e-8)


@pytest.mark.parametrize(
    ("taps", "dims", "mode", "boundary", "reg", "method"),
    [
        ((41,), (100_000,), "same", "zero", 1e-4, "woodbury"),
        ((4001,), (100_000,), "full", "zero", 1e-6, "schur"),
        ((4001,), (100_000,), "valid", "zero", 1e-6, "schur"),
        ((4001,), (30_000,), "same", "zero", 1e-9, "bitmead-anderson"),
        ((4001,), (30_000,), "same", "zero", 1.0, "cg"),
        ((9, 9), (200, 200), "same", "zero", 1e-4, "border"),
        ((4001,), (100_000,), "same", "zero", 1e-4, "woodbury"),
        ((9, 9), (200, 200), "same", "wrap", 1e-4, "fft"),
    ],
)
def test_the_planner_at_scale(taps, dims, mode, boundary, reg, method):
    rng = np.random.default_rng(8)
    kernel = rng.standard_normal(taps) * np.hanning(taps[-1])
    kernel /= np.abs(np.fft.fftn(kernel)).max()
    A = so.Convolution(kernel, dims, mode, boundary=boundary)
    y = A @ rng.standard_normal(dims)
    solution, choice = deconvolve(y, kernel, mode, boundary=boundary, reg=reg), plan(A, reg=reg)
    assert solution.method == choice.method == choice.alternatives[0].method == method
    assert solution.reason == choice.reason or method == "cg"
    assert_close(A.H @ (A @ solution.x) + reg * solution.x, A.H @ y, 1.01e-10)


def test_cg_hands_over_when_its_budget_runs_out(monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "_STEP_RATE", 1e-6)
    rng = np.random.default_rng(9)
    kernel, y = np.hanning(801), rng.standard_normal(6000)
    assert plan(so.Convolution(kernel, 6000, "same"), reg=1e-2).method == "cg"
    solution = deconvolve(y, kernel, "same", reg=1e-2)
    assert solution.direct and solution.converged and solution.iterations > 0
    assert "took over when cg" in solution.reason


def test_steepest_descent_is_what_its_name_says():
    A, dense = registry.toeplitz_tall(np.random.default_rng(0), 20, float)
    y, iterates = np.ones(23), []
    solution = lstsq(A, y, reg=5, method="steepest-descent", callback=iterates.append)
    assert solution.iterations > 3 * lstsq(A, y, reg=5, method="cg").iterations
    normal, x = dense.T @ dense + 5 * np.eye(20), np.zeros(20)
    for iterate in iterates[:4]:
        g = dense.T @ y - normal @ x
        x = x + g * (g @ g) / (g @ normal @ g)
        assert_close(iterate, x, 1e-13)


@pytest.mark.parametrize("front", ["solve", "deconvolve"])
@pytest.mark.parametrize("scale", [1, 1e150])
def test_callback_history_start_and_progress(front, scale, capsys):
    kernel = np.array([[0, 1, 0], [1, 4.2, 1], [0, 1, 0]]) * scale
    y = np.random.default_rng(0).standard_normal((20, 3, 21))

    def run(**options):
        if front == "solve":
            A = so.Convolution(kernel, y.shape, "same", axes=(0, 2))
            return so.solve(A, y, method="cg", **options)
        return deconvolve(y, kernel, "same", axes=(0, 2), method="cg", **options)

    iterates = []
    solution = run(callback=iterates.append, progress=True)
    assert "residual" in capsys.readouterr().err
    assert len(iterates) == len(solution.history) == solution.iterations > 3
    assert solution.history[-1] <= 1e-10 < solution.history[0]
    assert np.array_equal(iterates[-1], solution.x)
    assert run(x0=solution.x).iterations <= 1
    with pytest.warns(so.ConvergenceWarning, match="3 steps"):
        early = run(maxiter=3)
    assert not early.converged and "NOT converged" in repr(early)
    assert np.array_equal(early.x, iterates[2])
    assert not capsys.readouterr().err


def test_solution_is_frozen_and_converts_to_x():
    solution = lstsq([[1, 0], [0, 2], [0, 0]], [1, 2, 3], reg=0)
    assert np.asarray(solution) is solution.x
    assert solution.residual_norm == pytest.approx(3)
    assert solution.method in str(solution) and solution.reason.endswith(".")
    with pytest.raises(AttributeError):
        solution.x = 0


@pytest.mark.parametrize(("d", "single"), list(itertools.product((1, 2, 3), (False, True))))
def test_reconstruction_from_nonuniform_samples(d, single):
    rng, dims = np.random.default_rng(d), [(40,), (9, 8), (4, 5, 6)][d - 1]
    points = rng.uniform(-np.pi, np.pi, (900, d)).astype("f" if single else "d")
    A, dense = so.NonuniformFourier(points, dims), reference.nonuniform_fourier(points, dims)
    weights, y = rng.random(900), random(rng, 900, A.dtype)
    assert isinstance(A.gram(weights), so.MultilevelToeplitz)
    assert_close(A.gram(weights).todense(), dense.conj().T * weights @ dense, 5e-6)
    for reg in (0, 30):
        solution = lstsq(A, y, weights=weights, reg=reg, method="cg")
        assert solution.x.dtype == A.dtype
        assert_close(solution.x, least_squares(dense, y, reg, None, weights).reshape(dims), 1e-4)


@pytest.mark.parametrize(("points", "reg"), [(100, 0), (100, 1e-4), (100, 1), (270, 1e-3)])
def test_the_toeplitz_form_does_not_limit_a_nonuniform_fit(points, reg):
    rng = np.random.default_rng(0)
    A = so.NonuniformFourier(rng.uniform(-np.pi, np.pi, (points, 2)), (16, 16))
    y = A @ rng.standard_normal(256)
    solution = lstsq(A, y, reg=reg, method="cg")
    assert_close(solution.x, least_squares(A.todense(), y, reg).reshape(16, 16), 1e-4)


@pytest.mark.parametrize("hole", [False, True])
def test_single_precision_goes_on_where_its_tolerance_says_little(hole):
    kernel = (np.hypot(*np.indices((9, 9)) - 4) < 3.5) / 37
    y = reference.convolve(skimage.data.camera()[100:220:2, 150:270:2] / 255, kernel, "valid")
    options = {"reg": 1e-5, "method": "cg"}
    if hole:
        weights = np.pad(np.zeros((20, 20)), 16, constant_values=1)
        options |= {"reg": 1e-4, "penalty": "gradient", "weights": weights}
    single = deconvolve(y.astype("f"), kernel.astype("f"), "valid", **options)
    assert single.x.dtype == "f"
    assert_close(single.x, deconvolve(y, kernel, "valid", rtol=1e-13, **options).x, 2e-3)


@pytest.mark.parametrize("opaque", [False, True])
def test_single_precision_goes_on_without_reg_too(opaque):
    i, j = np.mgrid[-3:4, -3:4]
    kernel = np.exp(-0.7 * (i**2 + j**2 + i * j / 2)).astype("f")
    A, x = so.Convolution(kernel, (40, 40), "same"), np.random.default_rng(0).random(1600)
    y = (A @ x).astype("f")
    if opaque:
        A = scipy.sparse.linalg.LinearOperator(A.shape, A.matvec, A.rmatvec, dtype="f")
    solution = lstsq(A, y, method="cg")
    assert solution.x.dtype == np.float32
    assert_close(solution.x, x, 1e-3)
    assert np.linalg.norm(lstsq(A, y, method="cg", rtol=1e-5).x - x) > 0.01 * np.linalg.norm(x)


def test_cg_notices_what_only_a_tiny_penalty_holds():
    rng = np.random.default_rng(1)
    A = so.Convolution(random(rng, (5, 5)), (30, 30), "valid")
    with pytest.warns((LinAlgWarning, so.ConvergenceWarning), match="raise reg"):
        lstsq(A, A @ random(rng, (30, 30)), reg=1e-8, penalty="laplacian", method="cg")


def test_well_posed_problems_do_not_warn():
    rng = np.random.default_rng(0)
    assert lstsq(so.Toeplitz(random(rng, 500)), np.ones(500)).direct
    assert deconvolve(random(rng, 20_000), [1, -1], "same").direct
    assert deconvolve(np.ones((20, 20)), np.ones((3, 3)), method="cg").converged
    assert deconvolve(np.ones(26), np.hanning(25) ** 8, method="cg").converged


def test_an_ill_posed_problem_is_not_handed_to_a_slow_dense_route():
    A = so.Convolution(np.exp(-(np.arange(-15, 16) ** 2) / 8), 8000, "valid")
    with pytest.warns((LinAlgWarning, so.ConvergenceWarning), match="set reg"):
        assert lstsq(A, random(np.random.default_rng(0), A.shape[0])).method == "cg"


def test_only_the_ratios_of_weights_matter_without_reg():
    A, y = so.Toeplitz([4, 1, 0.5, 0.1], [4, 2]), np.arange(1.0, 5)
    assert_close(lstsq(A, y, weights=y * 2.0**-1060).x, lstsq(A, y, weights=y).x, 1e-14)


# The weights of the identity, the gradient and the Laplacian.
SUMS = [(0.1, 1, 0), (0, 0.3, 1), (1, 0.5, 0.2), (0, 1, 0)]
REAL = np.dtype(float)


def sum_of_penalties(shares, dims, rates, boundary):
    """The operator for a weighted sum, and its matrix from NumPy's differences."""
    wraps = boundary == "wrap"
    gradient = Gradient(dims, REAL, rates, (int(wraps),) * len(dims))
    operators = Identity(dims, REAL), gradient, Laplacian(gradient)
    D = np.vstack([r * penalty_matrix("gradient", dims, wraps, a) for a, r in enumerate(rates)])
    matrices = np.eye(D.shape[1]), D, D.T @ D
    parts = [(share, L) for share, L in zip(shares, operators) if share]
    stacked = np.vstack([np.sqrt(share) * L for share, L in zip(shares, matrices) if share])
    return StackedOperator(parts) if len(parts) > 1 else parts[0][1], stacked


@every_geometry
@pytest.mark.parametrize("shares", SUMS, ids=str)
@pytest.mark.parametrize(("dims", "rates"), [((90,), (1.0,)), ((19, 20), (0.4, 1.0))])
def test_sums_of_penalties_and_unequal_spacing(dims, rates, shares, mode, boundary):
    rng = np.random.default_rng(0)
    kernel = rng.random((4, 3)[: len(dims)])
    A = so.Convolution(kernel, dims, mode, boundary=boundary)._as_rearranged(False).core
    dense = convolution_matrix(kernel, dims, mode, boundary)
    penalty, L = sum_of_penalties(shares, dims, rates, boundary)
    y = random(rng, (2, len(dense)))
    expected = least_squares(dense, y.T, 0.3, L).T
    equations = NormalEquations(A, None, penalty, REAL)
    names = {
        one.method for one in LeastSquaresPlanner(equations, 0.3, 2, Run()).plan().alternatives
    }
    if boundary == "wrap":
        assert "fft" in names
    elif len(dims) == 2:
        assert "border" in names
    else:
        assert {"banded", "woodbury"} <= names
        assert ("bitmead-anderson" in names) == (boundary == "zero")
    for method in names:
        run = Run(method)
        answer = LeastSquaresPlanner(equations, 0.3, 2, run).solve(y, None, run)
        assert answer.method == method and answer.converged
        assert_close(answer.x, expected, 1e-10 if answer.direct else 1e-7)


@pytest.mark.parametrize("shares", SUMS, ids=str)
@pytest.mark.parametrize(
    ("dims", "mode", "boundary", "is_weighted", "method"),
    [
        ((30,), "full", "zero", False, "banded"),
        ((30,), "valid", "zero", False, "banded"),
        ((30,), "same", "zero", True, "banded"),
        ((7, 8), "same", "wrap", False, "fft"),
        ((7, 8), "same", "reflect", False, "dct"),
    ],
)
def test_sums_of_penalties_in_a_stack(dims, mode, boundary, is_weighted, method, shares):
    rng, axes = np.random.default_rng(0), tuple(range(1, 1 + len(dims)))
    kernels = rng.random((8, *[3] * len(dims)))
    for axis in axes if boundary == "reflect" else ():
        kernels = kernels + np.flip(kernels, axis)
    A = so.Convolution(kernels, (8, *dims), mode, boundary=boundary, axes=axes)
    dense = [convolution_matrix(kernel, dims, mode, boundary) for kernel in kernels]
    rates = (1.0, 0.4)[: len(dims)]
    _, L = sum_of_penalties(shares, dims, rates, boundary)
    y = random(rng, (8, len(dense[0])))
    weights = rng.random(y.shape) if is_weighted else None
    found = lstsq(
        A,
        y.reshape(A.dimsd),
        penalty=[None, "gradient", "laplacian"],
        reg=[0.3 * share for share in shares],
        weights=weights,
        spacing=np.reciprocal(rates),
        method=method,
    )
    assert found.method == method and "every item's" in found.reason.lower()
    assert "solved alone" not in found.reason
    for k, x in enumerate(found.x.reshape(8, -1)):
        own_weights = weights[k] if is_weighted else None
        assert_close(x, least_squares(dense[k], y[k], 0.3, L, own_weights)[:, 0], 1e-10)

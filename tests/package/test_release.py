"""Everything public in each release, pinned. Additions pass; a program that would break, fails."""

import dataclasses
import inspect
import pickle

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import structops as so

LEAST_SQUARES = (
    "reg=0.0, penalty=None, weights=None, noise=None, method='auto', rtol=None, maxiter=None, "
    "x0=None, callback=None, progress=False, spacing=None"
)
SIGNATURES = {
    "solve": "A, b, *, method='auto', rtol=None, maxiter=None, x0=None, callback=None, "
    "progress=False",
    "lstsq": f"A, y, *, dims=None, {LEAST_SQUARES}",
    "deconvolve": "y, kernel, mode=None, *, boundary='zero', axes=None, center=None, "
    "dims=None, " + LEAST_SQUARES,
    "restore": "y, psf, *, axes=None, center=None, dims=None, penalty='auto', reg='auto', "
    "seams=0.001, spacing=None",
    "plan": "A, *, reg=0.0, penalty=None, weights=None, nrhs=1, rtol=None, dims=None, spacing=None",
    "levinson_durbin": "acov, order=None, axis=None, *, singular='raise'",
    "solve_toeplitz": "c_or_cr, b, check_finite=True, *, singular='raise'",
    "matmul_toeplitz": "c_or_cr, x, check_finite=False, workers=None",
    "solve_circulant": "c, b, singular='raise', tol=None, caxis=-1, baxis=0, outaxis=0",
    "StationaryGaussian": "acov, noise=0.0",
    "StationaryGaussian.logpdf": "self, y",
    "StationaryGaussian.gradient": "self, y",
    "StationaryGaussian.predict": "self, y",
    "StationaryGaussian.rvs": "self, size=None, random_state=None",
    "Toeplitz.cholesky": "self",
    "Circulant.eigenvalues": "self",
    "Circulant.sqrt": "self",
    "Penalty": "function, operator=None, *, reference=None",
    "set_workers": "n",
    "Solution": "x, method, direct, reason, converged, iterations, history, residual_norm, "
    "backward_error, reg",
    "Plan": "method, direct, reason, alternatives",
    "Circulant": "c",
    "Toeplitz": "c, r=None",
    "Hankel": "c, r=None",
    "BlockToeplitz": "c, r=None",
    "MultilevelToeplitz": "t",
    "ToeplitzLike": "G, H",
    "IdentityPlusLowRank": "gamma, B",
    "LowRankUpdate": "A, U, V=None",
    "Convolution": "kernel, dims, mode=None, *, boundary='zero', axes=None, center=None",
    "NonuniformFourier": "points, dims, *, eps=1e-06",
    "Operator": "dtype, dims, dimsd",
    "ToeplitzLike.compress": "self, rtol=None",
    "ToeplitzLike.from_operator": "A, rtol=None, max_rank=32",
    "ToeplitzLike.from_upper_lower": "G, H",
    "ToeplitzLike.generators": "self, form='lower-upper'",
}
OPERATOR_METHODS = {
    "inv": "method='auto', *, refine=True",
    "slogdet": "method='auto'",
    "gram": "weights=None",
    "preconditioner": "kind='chan'",
    "todense": "",
    "diagonal": "",
    "trace": "",
    "__getitem__": "key",
    "eigs": "neigs=None, symmetric=False, niter=None, **options",
    "apply_columns": "cols",
    "adjoint": "",
    "transpose": "",
    "dot": "x",
    "rdot": "x",
    "matvec": "x",
    "rmatvec": "x",
    "matmat": "X, pool=None",
    "rmatmat": "X, pool=None",
}
OPERATOR_ATTRIBUTES = ["shape", "ndim", "dtype", "dims", "dimsd", "H", "T", "explicit", "clinear"]

T = so.Toeplitz([4, 1, 0.5, 0.25])
OPERATORS = [
    T,
    so.Circulant([4, 1, 0, 1]),
    so.Hankel([1, 2, 4]),
    so.BlockToeplitz([np.eye(2)]),
    so.MultilevelToeplitz([1, 4, 1]),
    so.ToeplitzLike([1, 1], [1, 1]),
    so.IdentityPlusLowRank(1, [1, 2]),
    so.LowRankUpdate([1, 2], [1, 1]),
    so.Convolution([1, 4, 1], 5, "same"),
    so.NonuniformFourier([0.5, 1], 2),
    T.inv(),
    T @ T,
]


def assert_extends(function, released):
    """Every call that fitted the released signature must bind to the same parameters."""
    old = inspect.signature(eval(f"lambda {released}: None")).parameters
    new = inspect.signature(function).parameters
    for position, (name, parameter) in enumerate(old.items()):
        assert name in new, f"{name} is gone"
        if parameter.default is not parameter.empty:
            assert repr(new[name].default) == repr(parameter.default), f"{name} has a new default"
        if parameter.kind is parameter.KEYWORD_ONLY:
            assert new[name].kind in (parameter.KEYWORD_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        else:
            assert new[name].kind is parameter.kind, f"{name} is passed in another way"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            assert list(new)[position] == name, f"{name} has moved"
    for name in new.keys() - old.keys():
        is_variadic = new[name].kind in (new[name].VAR_POSITIONAL, new[name].VAR_KEYWORD)
        assert is_variadic or new[name].default is not new[name].empty, f"{name} is required"


def test_the_pin_allows_additions_and_catches_breaks():
    released = "a, b=1, *, c=2"
    assert_extends(lambda a, b=1, d=0, *, e=None, c=2: None, released)
    for broken in (
        lambda a, b=1: None,
        lambda a, b=1.5, *, c=2: None,
        lambda a, d=0, b=1, *, c=2: None,
        lambda a, *, b=1, c=2: None,
        lambda a, b=1, *, c=2, d: None,
        lambda a, b, *, c=2: None,
    ):
        with pytest.raises(AssertionError):
            assert_extends(broken, released)


def test_the_preconditioner_is_a_keyword():
    assert_extends(so.solve, "A, b, *, preconditioner=None")
    assert_extends(so.lstsq, "A, y, *, preconditioner=None")


@pytest.mark.parametrize("name", SIGNATURES)
def test_signature(name):
    exported, _, method = name.partition(".")
    assert exported in so.__all__
    function = getattr(so, exported)
    assert_extends(getattr(function, method) if method else function, SIGNATURES[name])


@pytest.mark.parametrize("A", OPERATORS, ids=lambda A: type(A).__name__)
def test_what_every_operator_has(A):
    assert isinstance(A, so.Operator) and isinstance(A, LinearOperator)
    for name, released in OPERATOR_METHODS.items():
        assert_extends(getattr(A, name), released)
    assert [name for name in OPERATOR_ATTRIBUTES if not hasattr(A, name)] == []


def test_classes_and_errors():
    assert {"SingularMatrixError", "ConvergenceWarning"} <= set(so.__all__)
    assert issubclass(so.SingularMatrixError, np.linalg.LinAlgError)
    assert issubclass(so.ConvergenceWarning, RuntimeWarning)
    assert issubclass(so.IdentityPlusLowRank, so.LowRankUpdate)
    assert so.ToeplitzLike([1, 1], [1, 1]).displacement_rank == 1
    assert isinstance(so.__version__, str)


def test_result_fields():
    for result in (so.Solution, so.Plan):
        released = SIGNATURES[result.__name__].split(", ")
        assert [field.name for field in dataclasses.fields(result)][: len(released)] == released
    solution = pickle.loads(pickle.dumps(so.solve(T, np.ones(4))))
    assert np.array_equal(np.asarray(solution), solution.x)
    # Programs unpack these, so they cannot even grow.
    assert T.slogdet()._fields == ("sign", "logabsdet")
    assert so.levinson_durbin([1, 0.5])._fields == ("ar", "reflection", "variance")
    assert so.plan(T).alternatives[0]._fields == ("method", "direct", "cost")


LINE = np.array([1.0, 4, 1])
#: For each factorisation, an operator that has it.
FACTORISATIONS = {
    "fft": so.Circulant([4, 1, 0, 1]),
    "dct": so.Convolution(LINE, 6, boundary="reflect"),
    "kronecker": so.Convolution(np.outer(LINE, LINE), (4, 5), "same"),
    "woodbury": so.IdentityPlusLowRank(1, [1, 2]),
    "triangular": so.Toeplitz([4, 1, 0.5], [4, 0, 0]),
    **dict.fromkeys(["banded", "levinson", "schur", "bitmead-anderson", "pivoted", "dense"], T),
    "hierarchical": T,
}


@pytest.mark.parametrize("suffix", ["", "+gmres"])
def test_method_names_of_square_systems(suffix):
    for name, A in FACTORISATIONS.items():
        assert A.inv(name + suffix).method == name + suffix
        assert so.solve(A, np.ones(A.shape[0]), method=name + suffix).method == name + suffix
        assert A.slogdet(name + suffix).sign == 1
    sparse = scipy.sparse.csr_array(T.todense())
    assert so.solve(sparse, np.ones(4), method="sparse" + suffix).method == "sparse" + suffix
    with pytest.raises(ValueError, match="does not apply"):  # It is known, though.
        T.inv("diagonal" + suffix)


def test_method_names_of_iterations_and_least_squares():
    for name in ("cg", "gmres", "steepest-descent"):
        assert so.solve(T, np.ones(4), method=name).method == name
    assert so.solve(T, np.ones(4), method="direct").direct and T.inv("direct").method

    blur = so.Convolution(LINE, 40, "full")
    routes = ["woodbury", "banded", "levinson", "schur", "bitmead-anderson", "cholesky", "dense"]
    problems = dict.fromkeys([*routes, "cg", "steepest-descent"], blur)
    problems |= {name: FACTORISATIONS[name] for name in ("fft", "dct", "kronecker")}
    for name, A in problems.items():
        assert so.lstsq(A, np.ones(A.shape[0]), reg=1, method=name).method == name
    for name in ("triangular", "pivoted", "schur+gmres"):
        assert so.lstsq(FACTORISATIONS["triangular"], np.ones(3), method=name).method == name
    assert so.lstsq(blur, np.ones(42), method="direct").direct


def test_the_names_of_priors():
    for function in (so.lstsq, so.deconvolve, so.plan, so.restore):
        defaults = {name: p.default for name, p in inspect.signature(function).parameters.items()}
        assert [defaults[name] for name in ("bounds", "loss", "background")] == [
            None,
            "squared",
            None,
        ]
    assert {"objective", "background"} <= {field.name for field in dataclasses.fields(so.Solution)}

    def methods(dims, **options):
        A = so.Convolution(np.ones((3,) * len(dims)), dims, "same")
        return {alternative.method for alternative in so.plan(A, **options).alternatives}

    assert methods((40,), penalty="l1", reg="auto") >= {"active-set", "admm", "interior-point"}
    assert "scaled-cg" in methods((40,), loss="poisson")
    assert "admm+cg" in methods((40,), penalty="laplacian", reg=1, bounds=(0, None))
    assert "admm" in methods((40,), penalty="tv", reg=1, background="fit")
    assert "border" in methods((40, 40), reg=1)


def test_option_values():
    y = np.cos(np.arange(30) / 3) + np.random.default_rng(0).normal(0, 0.1, 30)
    for mode, boundary, length in [
        (None, "zero", 28),
        ("full", "zero", 28),
        ("same", "zero", 30),
        ("valid", "zero", 32),
        (None, "wrap", 30),
        (None, "reflect", 30),
    ]:
        assert so.deconvolve(y, LINE, mode, boundary=boundary).x.shape == (length,)
    for penalty in (None, "gradient", "laplacian"):
        for rule in ({"reg": "gcv"}, {"reg": "discrepancy", "noise": 0.1}):
            assert so.deconvolve(y, LINE, "same", penalty=penalty, **rule).reg > 0
    for kind in ("chan", "strang"):
        assert T.preconditioner(kind).shape == T.shape
    for form in ("lower-upper", "upper-lower"):
        assert len(so.ToeplitzLike([1, 1], [1, 1]).generators(form)) == 2

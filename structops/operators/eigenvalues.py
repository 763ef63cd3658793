"""Some eigenvalues of a square operator, with the options of ARPACK at every size."""

import inspect
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, aslinearoperator, eigs, eigsh

from structops.support.arrays import Array
from structops.support.errors import check_option

# Up to this size, all eigenvalues of the dense matrix cost less than one from ARPACK.
_DENSE_SIZE = 64
# ARPACK cannot find the last this many eigenvalues.
_BEYOND_ARPACK = 2

_SYMMETRIC_CHOICES = ("LM", "SM", "LA", "SA", "LR", "SR", "BE")
_GENERAL_CHOICES = ("LM", "SM", "LR", "SR", "LI", "SI")


def eigenvalues(
    A: LinearOperator, count: int | None, symmetric: bool, steps: int | None, **options: Any
) -> Array:
    """The `count` eigenvalues that `options` select, by falling magnitude (rising for "SM")."""
    options.pop("backend", None)  # PyLops' choice of how, not of what
    if options.pop("uselobpcg", False):
        options = _from_lobpcg(options, symmetric)
    arpack = eigsh if symmetric else eigs
    inspect.signature(arpack).bind_partial(**options)  # Raises for an option that it does not have.

    if count is None or A.shape[0] <= max(_DENSE_SIZE, count + _BEYOND_ARPACK):
        values = _all_eigenvalues(A.todense(), options.get("M"), symmetric)
        values = _selected(values, count, symmetric, real=A.dtype.kind != "c", **options)
    else:
        values = arpack(A, count, maxiter=steps, return_eigenvectors=False, **options)
    rising = values[np.argsort(np.abs(values))]
    return rising if options.get("which") == "SM" else rising[::-1]


def _from_lobpcg(options: dict[str, Any], symmetric: bool) -> dict[str, Any]:
    """ARPACK's options for the problem that these of LOBPCG describe."""
    if options.pop("Y", None) is not None:
        raise ValueError("eigs takes no constraints Y; call scipy.sparse.linalg.lobpcg for those")
    options.pop("verbosityLevel", None)
    options["M"] = options.pop("B", None)  # LOBPCG's own M is only a preconditioner.
    largest = options.pop("largest", True)
    if symmetric:
        options.setdefault("which", "LA" if largest else "SA")
    else:
        options.setdefault("which", "LM" if largest else "SM")
    return options


def _all_eigenvalues(matrix: Array, M: object, symmetric: bool) -> Array:
    """Every w for which A x = w M x has a solution."""
    if M is None:
        return np.linalg.eigvalsh(matrix) if symmetric else np.linalg.eigvals(matrix)
    dense_M = aslinearoperator(M).matmat(np.eye(len(matrix), dtype=matrix.dtype))
    values = scipy.linalg.eigvals(matrix, dense_M)  # With a shift, M need not be definite.
    return values.real if symmetric else values


def _selected(
    values: Array,
    count: int | None,
    symmetric: bool,
    real: bool,
    which: str = "LM",
    sigma: complex | None = None,
    mode: str = "normal",
    OPpart: str | None = None,
    **how: object,
) -> Array:
    """The eigenvalues that ARPACK would pick from `values`. The options in `how` do not matter."""
    check_option(which, "which", _SYMMETRIC_CHOICES if symmetric else _GENERAL_CHOICES)
    if count is None or count >= len(values):
        return values
    seen = values
    if sigma is not None:
        part = (OPpart or "r").lower() if real and not symmetric else None
        seen = _shifted_and_inverted(values, sigma, mode, part)

    if which == "BE":  # Half from each end, and the odd one from the top.
        order = np.argsort(seen.real)
        low = count // 2
        return values[np.concatenate([order[:low], order[len(order) - (count - low) :]])]
    if which in ("LM", "SM"):
        measure = np.abs(seen)
    elif which in ("LI", "SI"):  # A real matrix's conjugate pairs stay together.
        measure = np.abs(seen.imag) if real else seen.imag
    else:
        measure = seen.real
    order = np.argsort(measure)
    return values[order[:count] if which.startswith("S") else order[::-1][:count]]


def _shifted_and_inverted(values: Array, sigma: complex, mode: str, part: str | None) -> Array:
    """The eigenvalues of the operator that ARPACK iterates with, to which `which` refers.

    For a real matrix and a complex shift, that is the real or the imaginary `part` of the inverse.
    """
    check_option(mode, "mode", ("normal", "buckling", "cayley"))
    tiny = np.finfo(values.dtype).eps * (np.abs(values).max() or 1)

    def inverted(shift: complex) -> Array:
        return 1 / np.where(values == shift, tiny, values - shift)

    if mode == "buckling":
        return values * inverted(sigma)
    if mode == "cayley":
        return (values + sigma) * inverted(sigma)
    if part is None or np.imag(sigma) == 0:
        return inverted(sigma)
    check_option(part, "OPpart", ("r", "i"))
    if part == "r":
        return (inverted(sigma) + inverted(sigma.conjugate())) / 2
    return (inverted(sigma) - inverted(sigma.conjugate())) / 2j

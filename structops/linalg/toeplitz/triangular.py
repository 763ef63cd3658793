"""The inverse of a triangular Toeplitz matrix in O(n log n) time.

Lower triangular Toeplitz matrices multiply like power series, so the inverse of L(t) is L(1/t).
Newton's step g <- g + g (1 - t g) doubles the number of correct terms of g = 1/t (H. T. Kung,
"On computing reciprocals of power series", Numer. Math. 22, 1974).
"""

import numpy as np
from scipy.linalg import solve_triangular, toeplitz

from structops.fft.convolver import convolver
from structops.fft.scrambled import padded_transform
from structops.fft.stencil import Stencil
from structops.linalg.factors import Factors, Slogdet
from structops.support.arrays import EPS, Array, largest
from structops.support.errors import Breakdown, singular

# Up to this many terms come from forward substitution, which is exact enough to prove blow-up.
SUBSTITUTED = 256


def reciprocal(t: Array) -> Array:
    """As many terms of the power series 1/t as there are of t."""
    n = len(t)
    if n <= SUBSTITUTED:
        if t[0] == 0:
            raise singular("it is triangular with a zero diagonal")
        g = solve_triangular(toeplitz(t), np.eye(1, n)[0], lower=True, check_finite=False)
        if not largest(g) * largest(t) * EPS < 1:
            raise singular("the entries of its inverse grow beyond 1/eps")
        return g
    half = (n + 1) // 2
    g = reciprocal(t[:half])
    fourier = padded_transform((n,), t.dtype)
    spectrum = fourier.forward(g)
    excess = fourier.filter(t, spectrum, (n,))[half:]  # Only the known terms wrap around.
    return np.concatenate([g, -fourier.filter(excess, spectrum, (n - half,))])


class TriangularInverse(Factors):
    """The inverse of the lower triangular matrix with column t, or of the upper one with row t."""

    stable_determinant = True

    def __init__(self, t: Array, upper: bool) -> None:
        self.real = t.dtype.kind == "f"
        self.diagonal = t[:1]
        n = len(t)
        g = reciprocal(t)
        if not largest(g) < np.inf:
            raise Breakdown("the entries of the inverse overflow")
        stencil = Stencil(g[::-1], (n - 1,)) if upper else Stencil(g, (0,))
        self.convolver = convolver(stencil, (n,), (n,))
        self.adjoint_convolver = convolver(stencil.adjoint(), (n,), (n,))
        self.size = n

    def _solve(self, b: Array, adjoint: bool) -> Array:
        return self.adjoint_convolver(b) if adjoint else self.convolver(b)

    def slogdet(self) -> Slogdet:
        return Slogdet.of_product(self.diagonal).power(self.size)

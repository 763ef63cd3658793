"""The preconditioners of the normal equations, and the test of whether one may be used.

The usual preconditioner is the circulant nearest to N or, with reflecting edges, the nearest matrix
that the cosine transform diagonalises.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from structops.fft.stencil import Stencil
from structops.fft.transforms import fast_length, transform
from structops.inverse.least_squares.conditioning import Conditioning
from structops.inverse.least_squares.normal_equations import DOUBLE_TOLERANCE, NormalEquations
from structops.inverse.least_squares.normal_iteration import NormalIteration
from structops.linalg.krylov.iteration import Observer
from structops.linalg.krylov.preconditioners import (
    BlockCirculantPreconditioner,
    CirculantPreconditioner,
    reciprocals,
)
from structops.solvers.factorisations.modulated import as_modulated
from structops.structure.convolution import ConvolutionForm
from structops.support.arrays import EPS, Array, RowMap, by_parts, in_double, norms, probes, ratio
from structops.support.caching import cached

# Up to this odd part in the kernel, the cosine transform preconditions reflecting edges best.
_LARGEST_ODD_PART = 0.2
# A^H W A sees a constant if it keeps this share of its norm on one.
_SEES_CONSTANTS = 1e-6
# The test for a null space solves to this many eps of ||N|| ||x||, in at most this many steps.
_TEST_ROUNDINGS = 8
_TEST_STEPS = 500
# A null vector is all but sure to hold this much of a random vector of standard normal entries.
_LEAST_NULL_PART = 1e-4
# A solve that removes less than half of an error has met a null space, or is of no use.
_LEAST_REDUCTION = 0.5
# The next three numbers only predict costs, and `benchmarks/fit_edges.py` measures them.
# The preconditioner divides the steps by this...
_USUAL_GAIN = 3.5
# ...or by this, with reflecting edges and a kernel that is far from even.
_UNEVEN_GAIN = 1.5
# In one dimension it takes this many steps besides those for the edges, at the default tolerance.
_INTERIOR_STEPS = 5.5


class Preconditioner(NamedTuple):
    """The preconditioner that an iteration uses, if any."""

    apply: RowMap | None
    detail: str  #: What to add to the explanation
    condition: float = 0.0  #: The condition number of N is at least this


def unless_singular(
    chosen: Preconditioner, equations: NormalEquations, reg: float, observer: Observer
) -> Preconditioner:
    """Return `chosen` if N has no null space, and else no preconditioner, to keep x of least norm.

    Solving N x = N v recovers all of a random v but its part in the null space. What is missed is
    also rich in the weakest directions, and so shows the condition number. The image of v under
    a good preconditioner shows it too, and does not depend on rounding.
    """
    iteration = NormalIteration(equations, reg, budget=_TEST_STEPS, precondition=chosen.apply)
    product = equations.exact_normal_product(reg)
    missed = probes(1, equations.operator.shape[1]).astype(equations.dtype)
    assert chosen.apply is not None
    amplified = chosen.apply(missed.copy())
    while True:
        size = norms(missed)
        tolerance = _TEST_ROUNDINGS * EPS * equations.normal_norm(reg) * size
        outcome, _ = iteration.run(product(missed), tolerance, _TEST_STEPS, observer=observer)
        missed = missed - outcome.x
        if not outcome.converged:
            return Preconditioner(None, ", without the preconditioner, which did not converge")
        if norms(missed)[0] < _LEAST_NULL_PART:
            weak = np.concatenate([missed, amplified])
            return chosen._replace(condition=Conditioning(equations, reg).along(weak))
        if not norms(missed)[0] < _LEAST_REDUCTION * size[0]:
            return Preconditioner(None, ", without the preconditioner, to find the x of least norm")


def inverse_of_modulated(equations: NormalEquations, reg: float) -> RowMap | None:
    """P W^-1 P^H, if A is a square sum of modulated Toeplitz terms with the preconditioner P."""
    weights = np.ones(1, equations.precision) if equations.weights is None else equations.weights
    modulated = None if reg else as_modulated(equations.operator)
    if modulated is None or not weights.all():
        return None
    inverse = modulated.inverse(hermitian=False)
    return lambda rows: inverse(inverse(rows, adjoint=True) / weights, adjoint=False)


class Preconditioning:
    """Whether a problem can be preconditioned, what that would save, and the preconditioner."""

    def __init__(self, equations: NormalEquations, reg: float) -> None:
        self.equations = equations
        self.reg = reg
        self._toeplitz = toeplitz = equations.operator._as_toeplitz()
        self._blocks = toeplitz if toeplitz and toeplitz.has_blocks else None

    def applies(self) -> bool:
        """Whether there is a preconditioner, and the solution is unique so that it may be used."""
        equations = self.equations
        A = equations.operator
        if not self.reg:
            return False
        if self._blocks:
            return equations.penalty.is_identity
        if not (equations.convolutions or A._gram_error):
            return False
        if equations.penalty.order:  # The null space of L holds the constants at most.
            ones = np.ones((1, A.shape[1]), A.dtype)
            seen = norms(equations.gram._product(ones))[0]
            return bool(seen > _SEES_CONSTANTS * equations.gram._norm * norms(ones)[0])
        return equations.penalty.is_identity

    def steps(self, plain_steps: float, log_reduction: float) -> float:
        """The steps that divide the residual by exp(`log_reduction`), given those of plain CG.

        The preconditioner is wrong only at the edges, and where the weights vary. In one dimension
        the edges give at most one outlying eigenvalue for every two taps, and each costs a step.
        A full convolution cuts no rows short, and has far fewer outliers.
        """
        equations = self.equations
        form = self._toeplitz or next(iter(equations.convolutions), None)
        if form and len(equations.operator.dims) == 1 and equations.weights is None:
            taps = form.stencil.taps.size
            outliers = math.sqrt(taps) if form.is_full else taps / 2
            share_of_digits = log_reduction / math.log(2 / DOUBLE_TOLERANCE)
            return min(plain_steps, share_of_digits * (_INTERIOR_STEPS + outliers))
        is_uneven = self._reflects and not self._is_nearly_even
        return plain_steps / (_UNEVEN_GAIN if is_uneven else _USUAL_GAIN)

    def condition(self) -> float:
        """The condition number of the preconditioned matrix where that is known, or infinity.

        The cosine transform gets reflecting edges right, and misses only the odd part of the
        kernel. So the eigenvalues range like the ratio of the symbol of N to its even part.
        """
        is_plain_image = len(self.equations.operator.dims) > 1 and self.equations.weights is None
        if not (is_plain_image and self._reflects and self._is_nearly_even):
            return math.inf
        stencil = self._normal_stencil()
        stencil = stencil.with_taps(in_double(stencil.taps))
        lengths = tuple(fast_length(2 * taps) for taps in stencil.taps.shape)
        fourier = transform(lengths, real=stencil.taps.dtype.kind == "f")
        ratios = ratio(*(np.abs(own.spectrum(fourier)) for own in (stencil, stencil.evened())))
        return float(ratios.max() / ratios.min()) if ratios.min() else math.inf

    def apply(self, rows: Array) -> Array:
        if self.equations.dtype.kind == "f":
            return by_parts(self._inverse, rows)
        return self._inverse(rows)

    @cached
    def _inverse(self) -> RowMap:
        equations = self.equations
        dims = equations.operator.dims
        if self._blocks:
            gram = self._blocks.autocorrelation()
            if equations.weights is not None:
                gram.stencil.taps[...] *= float(equations.weights.mean())
            normal = gram.plus_identity(self.reg)
            return BlockCirculantPreconditioner(normal.stencil, normal.rows, "chan", definite=True)

        stencil = self._normal_stencil()
        if not equations.convolutions:
            return CirculantPreconditioner(stencil, dims, "chan", definite=True)
        boundary = equations.convolutions[0].boundary
        if boundary == "wrap" or (boundary == "reflect" and self._is_nearly_even):
            diagonal = ConvolutionForm(stencil, boundary, dims, dims).diagonalised()
            return diagonal.with_gain(reciprocals(diagonal.sizes))
        # A margin keeps opposite edges apart, which halves the steps.
        return CirculantPreconditioner(stencil, dims, "chan", definite=True, margins=stencil.reach)

    def _normal_stencil(self) -> Stencil:
        """The stencil of N away from the edges, with the weights replaced by their mean."""
        if self.equations.convolutions:
            stencil = self._autocorrelation
        else:
            gram = self.equations.gram._as_convolution()
            assert gram is not None
            stencil = gram.stencil
        penalty = self.equations.penalty.stencil
        assert penalty is not None
        return stencil.plus(penalty.times(self.reg))

    @property
    def _reflects(self) -> bool:
        return any(form.boundary == "reflect" for form in self.equations.convolutions)

    @cached
    def _autocorrelation(self) -> Stencil:
        """The sum of the frames' autocorrelations, each times its frame's mean weight."""
        forms, weights = self.equations.convolutions, self.equations.weights
        means = [1.0] * len(forms)
        if weights is not None:
            means = weights.reshape(len(forms), -1).mean(axis=1).tolist()
        return reduce(Stencil.plus, (f.autocorrelation().times(m) for f, m in zip(forms, means)))

    @cached
    def _is_nearly_even(self) -> bool:
        taps = self._autocorrelation.taps
        odd_part = taps - self._autocorrelation.evened().taps
        return bool(np.linalg.norm(odd_part) < _LARGEST_ODD_PART * np.linalg.norm(taps))

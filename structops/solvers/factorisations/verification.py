"""Testing a scheme on a random right-hand side, which also shows the condition number."""

import math
from typing import NamedTuple

import numpy as np

from structops.linalg.condition import (
    LEAST_OVERLAP,
    SINGULAR,
    WELL_CONDITIONED,
    finds_null_vector,
    warning_limit,
)
from structops.linalg.factors import Factors
from structops.linalg.probing import unit
from structops.linalg.refinement import refine
from structops.linalg.system import Outcome, System
from structops.solvers.factorisations.schemes import Purpose, Scheme
from structops.solvers.fallback import Failure
from structops.support.arrays import EPS, Array, norms, probes, safe_norms
from structops.support.errors import Breakdown

# A determinant from a method without pivoting is used if its bare solve has this small a relative
# residual. Both are the rounding errors of the factors, seen through the inverse.
_DETERMINANT_RESIDUAL = 1e-9
# Where pivoting is cheap, the bare solve must also have this small a backward error.
_DETERMINANT_ERROR = 1000 * EPS


class FactoredScheme(NamedTuple):
    """A scheme with its factors, for a system whose entries have the type `dtype`."""

    system: System
    dtype: np.dtype
    scheme: Scheme
    factors: Factors
    #: The condition number: an estimate where it is large, and else only a bound
    condition: float = math.inf
    failures: tuple[Failure, ...] = ()  #: The schemes that were tried before it

    @property
    def is_entrywise(self) -> bool:
        """Whether the factors work entry by entry, so that `condition` is for the best scaling."""
        return self.factors.scaled_condition < math.inf

    def solve(self, b: Array, adjoint: bool = False) -> Outcome:
        """Solve for each row of b, and correct the solutions as the scheme says."""
        if not self.scheme.gmres:
            return refine(self.system, self.factors, b, adjoint)
        is_real = self.dtype.kind == b.dtype.kind == "f"
        return self.scheme.iterate(self.system, self.factors, b, adjoint, is_real)

    def solve_once(self, b: Array, adjoint: bool = False) -> Outcome:
        """Solve without corrections, and measure the residuals even if x is huge."""
        x = self.factors.solve(b, adjoint)
        sizes = np.maximum(safe_norms(x), 1)[:, None]  # Products with x / sizes cannot overflow.
        residuals = safe_norms(b / sizes - self.system.apply(x / sizes, adjoint))
        errors = self.system.backward_errors(residuals, x / sizes, safe_norms(b / sizes))
        is_finite = bool(np.isfinite(x).all())
        return Outcome(x, residuals * sizes[:, 0], errors, converged=is_finite, steps=0)

    def verify(self, purpose: Purpose, pivoting_is_cheap: bool) -> float:
        """Return the condition number if the scheme works, and raise `Breakdown` if it does not.

        Where pivoting is cheap the test is stricter, since no digit need be given up to avoid it.
        """
        system, factors = self.system, self.factors
        if not self.scheme.shifted:
            bound = system.reference_norm * factors.inverse_norm
            if purpose == "solve" and system.least:
                bound = min(bound, system.reference_norm / system.least)
            if factors.exact or bound < min(WELL_CONDITIONED, warning_limit(self.dtype)):
                return bound

        probe = probes(1, system.size)
        if purpose == "determinant" and not factors.stable_determinant:
            self._test_determinant(probe, pivoting_is_cheap)
        outcome = self.solve(probe)
        if outcome.converged:
            return self._condition(probe, outcome.x, pivoting_is_cheap)

        # Either the factors are poor, or the matrix is singular.
        x = factors.solve(probe)
        is_beyond_precision = not norms(x)[0] * system.reference_norm * EPS < norms(probe)[0]
        if is_beyond_precision and self.scheme.factorisation.stable:
            return math.inf
        if finds_null_vector(system, factors.solve, x):
            return math.inf
        raise breakdown_of(outcome)

    def _test_determinant(self, probe: Array, pivoting_is_cheap: bool) -> None:
        x = (self.factors.unrefined or self.factors).solve(probe)
        allowed = _DETERMINANT_RESIDUAL * norms(probe)[0]
        if pivoting_is_cheap:
            allowed = min(allowed, _DETERMINANT_ERROR * self.system.magnitude * norms(x)[0])
        residual = probe - self.system.apply(x, False)
        if not norms(residual)[0] <= allowed:
            raise Breakdown("its factors are too inaccurate for a determinant")

    def _condition(self, probe: Array, x: Array, pivoting_is_cheap: bool) -> float:
        """The condition number, given the solution x for a random `probe`."""
        system, factors = self.system, self.factors
        growth = system.reference_norm * float(norms(x)[0])
        if growth / LEAST_OVERLAP < warning_limit(self.dtype):
            return growth / LEAST_OVERLAP

        # x leans toward the smallest singular vector, and a solve with the adjoint measures it.
        v = unit(x)
        y = self.solve(v, adjoint=True).x if self.scheme.gmres else factors.solve(v, adjoint=True)
        condition = float(max(system.reference_norm * norms(y)[0], growth / norms(probe)[0]))
        if math.isnan(condition) or (condition > SINGULAR and self.scheme.factorisation.stable):
            return math.inf
        if condition > warning_limit(np.dtype(float)):
            if finds_null_vector(system, factors.solve, v):
                return math.inf
            if pivoting_is_cheap and not self.scheme.factorisation.stable:
                # Here a few eps more of backward error can cost the last correct digit.
                raise Breakdown("the matrix is too ill-conditioned for it", condition)
        return condition


def breakdown_of(outcome: Outcome) -> Breakdown:
    """The failure of a solve that did not converge."""
    error = outcome.errors.max()
    if error > 0:
        return Breakdown(f"it stalled at a backward error of {error:.0e}")
    return Breakdown("it overflowed")

"""Solves with one matrix that are checked, and fall back on a more stable scheme if they must.

A scheme is first verified on a random right-hand side, which also shows the condition number.
Every later solve is checked too. A matrix that then looks ill-conditioned or singular gets a second
opinion, entry by entry, because it may only be badly scaled.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError

from structops.linalg.balancing import Balance
from structops.linalg.condition import SINGULAR, warn_if_ill_conditioned
from structops.linalg.factors import Factors, ScaledFactors, Slogdet
from structops.linalg.probing import unit
from structops.linalg.system import Outcome, System
from structops.solvers.factorisations.factorisation import NEGLIGIBLE_TIME, Factorisation
from structops.solvers.factorisations.schemes import Purpose, Scheme, schemes_in_order
from structops.solvers.factorisations.second_opinion import SECOND_OPINION_CONDITION, SecondOpinion
from structops.solvers.factorisations.unchecked import unchecked_factors
from structops.solvers.factorisations.verification import FactoredScheme, Verified, breakdown_of
from structops.solvers.fallback import Findings, first_success
from structops.support.arrays import EPS, Array, norms, probes, safe_norms
from structops.support.errors import Breakdown, SingularMatrixError, singular, solution_too_large


class CheckedInverse:
    """The inverse of a matrix, by the method that `choice` names or by whichever works.

    `dtype` is that of the matrix's entries; the work is done in double precision. The system and
    the factorisations are those of the matrix times `scale`, which keeps squares in range.
    `entrywise` lists those for the second opinion. Threads may share it: its state is only ever
    replaced, never modified.
    """

    def __init__(
        self,
        system: System,
        dtype: np.dtype,
        factorisations: dict[str, Factorisation],
        choice: str,
        scale: float,
        entrywise: Callable[[], list[Factorisation]],
    ) -> None:
        self.system = system
        self.dtype = dtype
        self.factorisations = factorisations
        self.choice = choice
        self.scale = scale
        self._second_opinion = SecondOpinion(entrywise, choice)
        self._factors: dict[tuple[str, bool], Factors] = {}
        self._verified: dict[Purpose, Verified] = {}

    @property
    def is_factored(self) -> bool:
        return "solve" in self._verified

    def verified(self, purpose: Purpose = "solve", allow_entrywise: bool = True) -> Verified:
        """The first scheme that is accurate enough for the purpose."""
        if purpose == "unchecked":
            return self._unchecked()
        try:
            verified = self._verified.get(purpose) or self._fall_back(purpose, Findings())
        except LinAlgError:
            second = self._second_opinion.better_than(math.inf) if allow_entrywise else None
            if second is None:
                raise
            # An infinite condition number sends every later call straight to the second opinion.
            verified = self._verified[purpose] = second._replace(condition=math.inf)
        # Entrywise factors refine their solves, but the bare formula must stay linear. So it gets
        # a second opinion only where the matrix would otherwise be refused.
        limit = SINGULAR if purpose == "bare" else SECOND_OPINION_CONDITION
        if allow_entrywise and verified.condition > limit:
            verified = self._second_opinion.better_than(verified.condition) or verified
        if verified.condition > SINGULAR and purpose != "determinant":
            raise singular(f"its condition number is above {SINGULAR:.0e}{self._scaling_caveat()}")
        return verified

    def solve(
        self, b: Array, adjoint: bool = False, allow_entrywise: bool = True
    ) -> tuple[Outcome, Verified]:
        """Solve for each row of b, to a backward error near eps."""
        balance = Balance(b, self.scale)
        while True:
            verified = self.verified("solve", allow_entrywise)
            factors = verified.factors
            with np.errstate(all="ignore"):
                if verified.is_entrywise:
                    outcome = self._outcome_of(factors, balance.data, adjoint)
                    condition = factors.sensitivity(balance.data, outcome.x, adjoint)
                    verified = verified._replace(condition=min(condition, 1 / EPS))
                else:
                    outcome = self._solve_by(verified, balance.data, adjoint)
            if outcome.converged:
                x = balance.restored(outcome.x)
                residuals = balance.restored_norms(outcome.residuals)
                return outcome._replace(x=x, residuals=residuals), verified
            if verified.is_entrywise:
                raise solution_too_large()
            findings = replace(verified.findings)  # A copy: other threads may hold the original.
            findings.record(verified.scheme, breakdown_of(outcome))
            try:
                self._fall_back("solve", findings)
            except SingularMatrixError:  # The next pass asks for a second opinion, or refuses.
                self._verified["solve"] = verified._replace(condition=math.inf)

    def solutions(self, b: Array, adjoint: bool = False) -> Array:
        """`solve`, for a caller that needs only x."""
        return self.solve(b, adjoint)[0].x

    def solve_unchecked(self, b: Array) -> tuple[Outcome, Verified]:
        """What elimination with pivoting gives for a singular matrix, with its residuals."""
        verified = self.verified("unchecked")
        with np.errstate(all="ignore"):
            outcome = self._outcome_of(verified.factors, b, adjoint=False)
            return outcome._replace(x=outcome.x * self.scale), verified

    def factors(self, purpose: Purpose, allow_entrywise: bool = True) -> Factors:
        """The factors alone, in the scale of the matrix itself. Their solves are not checked."""
        factors = self.verified(purpose, allow_entrywise).factors
        if self.scale == 1:
            return factors
        return ScaledFactors(factors, 1 / self.scale, self.system.size)

    def estimated_condition(self) -> float:
        """The condition number from two more solves, where `verified` gives only a bound."""
        verified = self.verified(allow_entrywise=False)
        x = probes(1, self.system.size)
        with np.errstate(all="ignore"):
            for adjoint in (False, True):
                x = self._solve_by(verified, unit(x), adjoint).x
        return self.system.reference_norm * float(norms(x)[0])

    def slogdet(self, is_normal: Callable[[], bool]) -> Slogdet:
        """The determinant, with a warning if it is in doubt.

        If the matrix `is_normal`, a negligible singular value is a negligible eigenvalue.
        """
        zero = Slogdet(0.0, -math.inf)
        try:
            verified = self.verified("determinant")
        except SingularMatrixError:
            return zero
        unscaling = Slogdet(1.0, -self.system.size * math.log(self.scale))
        result = verified.factors.slogdet().times(unscaling)
        is_singular = verified.condition > SINGULAR and is_normal()
        if result.sign == 0 or (is_singular and not self._second_opinion.is_out_of_reach()):
            return zero
        warn_if_ill_conditioned(min(verified.condition, SINGULAR), self.dtype)
        return result

    def _solve_by(self, verified: Verified, b: Array, adjoint: bool) -> Outcome:
        candidate = FactoredScheme(self.system, self.dtype, verified.scheme, verified.factors)
        return candidate.solve(b, adjoint)

    def _outcome_of(self, factors: Factors, b: Array, adjoint: bool) -> Outcome:
        """Solve once, without refinement, and measure the residuals even if x is huge."""
        x = factors.solve(b, adjoint)
        sizes = np.maximum(safe_norms(x), 1)[:, None]  # Products with x / sizes cannot overflow.
        residuals = safe_norms(b / sizes - self.system.apply(x / sizes, adjoint))
        errors = self.system.backward_errors(residuals, x / sizes, safe_norms(b / sizes))
        is_finite = bool(np.isfinite(x).all())
        return Outcome(x, residuals * sizes[:, 0], errors, converged=is_finite, steps=0)

    def _scaling_caveat(self) -> str:
        """What to add to the message of a singular matrix, if bad scaling was not ruled out."""
        if self.choice != "auto" and self._second_opinion.is_left_to_other_methods():
            return ", unless that is only due to bad scaling, which method='auto' would test"
        if not self._second_opinion.is_out_of_reach():
            return ""
        return ", and it is too large to test whether that is only due to bad scaling"

    def _unchecked(self) -> Verified:
        """Factors with pivoting that are not tested, for ``singular="warn"``."""
        if "unchecked" not in self._verified:
            named = self.factorisations.get(self.choice)
            method = named if named and named.stable else self._cheapest_stable()
            factors = self._factors.get(Scheme(method).factors_key)
            factors = factors or unchecked_factors(method, named=method is named)
            self._verified["unchecked"] = Verified(Scheme(method), factors, math.inf, Findings())
        return self._verified["unchecked"]

    def _fall_back(self, purpose: Purpose, findings: Findings) -> Verified:
        """Verify the first scheme that works, among those that have not failed yet."""
        schemes = schemes_in_order(self.factorisations, self.choice, purpose)

        def attempt(scheme: Scheme) -> Verified:
            with np.errstate(all="ignore"):
                factors = self._factored(scheme)
                candidate = FactoredScheme(self.system, self.dtype, scheme, factors)
                condition = candidate.verify(purpose, pivoting_is_cheap=self._pivoting_is_cheap())
            return Verified(scheme, factors, condition, findings)

        untried = schemes[len(findings.failures) :]  # They fail in order, with one clause each.
        try:
            verified = first_success(untried, attempt, findings)
        except Breakdown:
            raise self._refusal(schemes, findings) from None
        self._verified[purpose] = verified
        return verified

    def _factored(self, scheme: Scheme) -> Factors:
        key = scheme.factors_key
        if key not in self._factors:
            if self.system.norm == 0:
                raise singular("it is zero")
            if scheme.gmres and not scheme.shifted and self.choice == "auto":
                raise Breakdown("there are no factors")  # The scheme before it could not get any.
            self._factors[key] = scheme.factor(self.system)
        return self._factors[key]

    def _cheapest_stable(self) -> Factorisation:
        stable = (method for method in self.factorisations.values() if method.stable)
        return min(stable, key=lambda method: method.cost)

    def _pivoting_is_cheap(self) -> bool:
        return self.choice == "auto" and self._cheapest_stable().cost < NEGLIGIBLE_TIME

    def _refusal(self, schemes: list[Scheme], findings: Findings) -> Exception:
        """The error for the user once every scheme has failed."""
        failures = "; ".join(findings.failures)
        if findings.out_of_memory:
            return MemoryError(f"the factorisation does not fit in memory: {failures}")
        if any(scheme.factorisation.stable for scheme in schemes):
            return singular(failures)
        if self.choice != "auto":
            return LinAlgError(
                f"method {self.choice!r} cannot solve this system accurately: {failures}. It does "
                "not pivot; method='auto' goes on to methods that do"
            )
        stable = self._cheapest_stable()
        if stable.cost < math.inf:
            advice = (
                f"method={stable.name!r} would settle it, but in about {stable.cost / 3600:.2g} "
                "hours, so it runs only if you ask for it by name"
            )
        else:
            advice = "a dense factorisation would not fit in memory"
        return LinAlgError(
            f"no fast method solves this system accurately ({failures}); {advice}. If the matrix "
            "may be singular or nearly so, use lstsq with reg"
        )

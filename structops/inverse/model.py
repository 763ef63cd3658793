"""The arguments of `lstsq` that do not depend on the data: the operator and its regularisation."""

import math
from typing import cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from structops.inverse.assumptions import Assumptions
from structops.inverse.convex.problem import ConvexPenalty, ConvexProblem
from structops.inverse.least_squares.catalogue import LeastSquaresPlanner
from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.inverse.penalties.catalogue import PenaltyChoice, make_penalty
from structops.inverse.regularisation.convex import ConvexChoice
from structops.operators.recognise import recognised
from structops.solvers.run import Run
from structops.structure.declarations import ItemsForm, RearrangedForm, Structured
from structops.structure.queries import convolutions_of
from structops.structure.rearrangement import Rearrangement
from structops.support.arrays import Array
from structops.support.errors import check_option
from structops.support.inputs import as_finite, as_nonnegative
from structops.support.types import MatrixLike, PenaltyName, RuleName, Scalar

_NO_ASSUMPTIONS = Assumptions()


class Model:
    """The operator, penalty, reg and assumptions, checked. It keeps its factors for more data."""

    def __init__(
        self,
        A: MatrixLike,
        reg: float | RuleName,
        penalty: PenaltyName | MatrixLike | None,
        noise: ArrayLike | None,
        assumptions: Assumptions = _NO_ASSUMPTIONS,
        *,
        is_blend: bool = False,
    ) -> None:
        self.operator = recognised(A, "A")
        checked = _checked_penalty(penalty)
        _check_reg(reg, noise)
        #: The rule that chooses reg, if there is one. Then `reg` is 0.
        self.rule = reg if isinstance(reg, str) else None
        self.reg = 0.0 if self.rule else as_nonnegative(reg, "reg")
        self.noise = None if noise is None else _checked_noise(noise)
        self.assumptions = assumptions

        #: The penalty for a convex problem. With `is_blend`, it is `restore`'s own.
        self.convex_penalty: ConvexPenalty = "blend" if is_blend else checked
        is_quadratic = not (isinstance(checked, str) and checked in ("tv", "l1"))
        #: The penalty for a linear problem.
        self.penalty = cast(PenaltyChoice, checked) if is_quadratic else None
        is_penalised = is_blend or bool(self.rule or self.reg)
        #: Whether the problem is beyond linear least squares.
        self.is_convex = not assumptions.are_linear or (is_penalised and not is_quadratic)

        self.dtype = self.operator.dtype
        _require_adjoint(self.operator, "A")
        if isinstance(self.penalty, Structured):
            _require_adjoint(self.penalty, "penalty")
            self.dtype = np.promote_types(self.dtype, self.penalty.dtype)
        whole_items = checked is not None or assumptions.fits_background
        #: The kernels, if the items of a batch have their own and the penalty keeps them apart.
        self.kernels = _own_kernels(self.operator, self.penalty)
        if self.kernels:
            form = RearrangedForm(self.kernels.core(0), self.kernels.order)
        else:
            form = _plainest_form(self.operator, self.penalty, whole_items=whole_items)
        #: The operator that the routes see (for kernel 0), and the way to its rows.
        self.core, self.order = form
        #: Whether x is a filter that acts on the kernel, and so nothing like y.
        self.is_filter = _is_filter_of_its_kernel(self.core)
        if self.is_filter:  # The spectra of y would mislead "auto" and the blend.
            self.rule = "gcv" if self.rule == "auto" else self.rule
            self.convex_penalty = checked
        #: The weights of the penalties, if they have been chosen already on other data.
        self.choice: ConvexChoice | None = None
        self._unweighted: dict[np.dtype, LeastSquaresPlanner] = {}
        self._convex: dict[np.dtype, ConvexProblem] = {}

    @property
    def known_background(self) -> Scalar | Array:
        """The caller's background, for `Solution.background`."""
        background = self.assumptions.background
        if background is None:
            return 0.0
        return background.copy() if background.ndim else background.item()

    @property
    def has_many_kernels(self) -> bool:
        """Whether the items have kernels of their own, or x is seen in several frames."""
        return bool(self.kernels or self.core._as_frames())

    def use_factors_of(self, other: "Model") -> None:
        """Share the factors of a model with the same core and the same penalty."""
        self._unweighted = other._unweighted

    def core_for(self, kernel: int) -> Structured:
        """The operator for the rows that have the kernel of this number."""
        return self.kernels.core(kernel) if self.kernels and kernel else self.core

    def convex_problem(self, dtype: np.dtype, kernel: int = 0) -> ConvexProblem:
        if kernel:  # There may be thousands, and each is quick to make beside its solve.
            return ConvexProblem(self.core_for(kernel), self.convex_penalty, dtype)
        if dtype not in self._convex:
            self._convex[dtype] = ConvexProblem(self.core, self.convex_penalty, dtype)
        return self._convex[dtype]

    def problem(self, weights: Array | None, dtype: np.dtype, kernel: int = 0) -> NormalEquations:
        penalty = make_penalty(self.penalty, self.core, dtype)
        return NormalEquations(self.core_for(kernel), weights, penalty, dtype, typical_reg=self.reg)

    def planner(
        self, weights: Array | None, dtype: np.dtype, kernel: int, nrhs: int, run: Run
    ) -> LeastSquaresPlanner:
        """The planner at the caller's reg. That of kernel 0 without weights is made only once."""
        is_kept = weights is None and not kernel
        if is_kept and dtype in self._unweighted:
            return self._unweighted[dtype]
        planner = LeastSquaresPlanner(self.problem(weights, dtype, kernel), self.reg, nrhs, run)
        return self._unweighted.setdefault(dtype, planner) if is_kept else planner


def _checked_penalty(penalty: PenaltyName | MatrixLike | None) -> Structured | PenaltyName | None:
    if penalty is None:
        return None
    if isinstance(penalty, str):
        check_option(penalty, "penalty", get_args(PenaltyName))
        return cast(PenaltyName, penalty)
    return recognised(penalty, "penalty")._plain()


def _check_reg(reg: float | RuleName, noise: ArrayLike | None) -> None:
    rule = reg if isinstance(reg, str) else None
    if rule is not None:
        check_option(rule, "reg, if not a number,", get_args(RuleName))
    if (rule == "discrepancy") != (noise is not None):
        raise ValueError(
            "reg='discrepancy' and noise=, the standard deviation of the noise, go together; "
            f"got reg={reg!r} and noise={noise!r}"
        )


def _checked_noise(noise: ArrayLike) -> Array:
    if np.isscalar(noise):
        as_nonnegative(noise, "noise")
    deviations = as_finite(noise, "noise")
    if deviations.dtype.kind == "c" or (deviations < 0).any():
        raise ValueError("noise must be real and not negative")
    if deviations.size and not deviations.any():
        raise ValueError("noise must be positive; got 0")
    return deviations


def _require_adjoint(operator: Structured, name: str) -> None:
    if not operator._has_adjoint:
        raise TypeError(f"{name} must have an adjoint; define its rmatvec")


def _own_kernels(A: Structured, penalty: PenaltyChoice) -> ItemsForm | None:
    """The kernel of each item, if they have their own and can be solved apart."""
    form = A._as_items()
    if form is None or not min(A.shape):
        return None
    ties_items = isinstance(penalty, Structured) and penalty.shape[1] != math.prod(form.stack.dims)
    return None if ties_items else form


def _is_filter_of_its_kernel(core: Structured) -> bool:
    """Whether the kernel is the record and x the filter, so that y is no blurred scene.

    A PSF that is padded to the size of a picture is still a PSF.
    """
    forms = convolutions_of(core)
    if not forms or forms[0].boundary != "zero":
        return False
    counts, dims = forms[0].stencil.taps.shape, forms[0].dims
    if len(dims) == 1:
        return counts[0] >= dims[0] > 1
    return all(count > n for count, n in zip(counts, dims))


def _plainest_form(A: Structured, penalty: PenaltyChoice, *, whole_items: bool) -> RearrangedForm:
    """The operator of one item of a batch, unless the penalty ties the items together."""
    form = A._as_rearranged(whole_items)
    if form is None or (isinstance(penalty, Structured) and penalty.shape[1] != form.core.shape[1]):
        return RearrangedForm(A, Rearrangement())
    return form

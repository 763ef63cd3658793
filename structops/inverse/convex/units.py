"""Rescaling a convex problem so that its data, its weights and its operator are near 1."""

import math
from dataclasses import replace

import numpy as np

from structops.inverse.penalties.term import Term
from structops.inverse.problem import Problem
from structops.support.arrays import Array, balancing_scale, in_precision, largest


class Units:
    """The powers of two by which the parts of a problem are multiplied. They round nothing.

    With `like`, the units of y and of the weights are those for that other problem.
    """

    def __init__(self, problem: Problem, like: Problem | None = None) -> None:
        data = like or problem
        self.y = _inverse_size([data.y, data.background], problem.dtype)
        self.weights = _inverse_size([data.weights], problem.dtype)
        self.operator = balancing_scale(problem.operator._magnitude, problem.dtype)
        self.x = self.y / self.operator
        #: The objective is multiplied by weights * y * this, a product that may be out of range.
        self._further_y = self.y ** (problem.loss.degree - 1)

    def balanced(self, problem: Problem) -> Problem:
        """The problem in these units. It has the same best reg, since the weights are rescaled."""
        A, weights = problem.operator, problem.weights
        real = np.finfo(problem.dtype).dtype
        return replace(
            problem,
            operator=A if self.operator == 1 else A._scaled(real.type(self.operator)),
            y=problem.y * self.y,
            penalties=tuple(map(self._balanced_term, problem.penalties)),
            lower=problem.lower * self.x,
            upper=problem.upper * self.x,
            weights=None if weights is None else in_precision(weights * self.weights, real),
            background=None if problem.background is None else problem.background * self.y,
            noise=None if problem.noise is None else problem.noise * self.y,
            x0=None if problem.x0 is None else problem.x0 * self.x,
        )

    def _balanced_term(self, term: Term) -> Term:
        further_x = self.x ** (term.function.degree - 1)
        return replace(
            term,
            weight=term.weight * (self.weights * self.operator * (self._further_y / further_x)),
            reference=None if term.reference is None else term.reference * self.x,
            unit=term.unit * self.x,
        )

    def given_objective(self, balanced: float) -> float:
        """The objective in the caller's units, from its value in these."""
        return balanced / self.weights / self.y / self._further_y


def _inverse_size(arrays: list[Array | None], dtype: np.dtype) -> float:
    """The power of two that brings the largest entry of the arrays just below 1."""
    size = max((largest(array) for array in arrays if array is not None), default=0.0)
    limit = int(np.finfo(dtype).maxexp) - 2
    return math.ldexp(1, min(max(-math.frexp(size)[1], -limit), limit))

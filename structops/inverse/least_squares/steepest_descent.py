"""Steepest descent: conjugate gradients without the conjugation, for comparison and teaching."""

from collections.abc import Iterator
from typing import Self

from structops.inverse.least_squares.conjugate_gradients import ConjugateGradients
from structops.inverse.least_squares.route import Request


class SteepestDescent(ConjugateGradients):
    name = "steepest-descent"
    explanation = "Steepest descent on the normal equations needs only products with the operator"
    automatic = False
    conjugates = False

    @classmethod
    def offers(cls, request: Request) -> Iterator[Self]:
        if request.method == cls.name:
            yield cls(request)

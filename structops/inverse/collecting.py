"""Putting together the solutions for the parts of a batch."""

import numpy as np

from structops.inverse.problem import EVERY_ITEM, Items, Problem
from structops.solvers.route import Answer
from structops.support.arrays import Array
from structops.support.caching import cached


class Collector:
    """The solution of a problem, which is filled in as its items are solved."""

    def __init__(self, problem: Problem) -> None:
        self._shape, self._dtype = (len(problem.y), problem.operator.shape[1]), problem.dtype
        #: What each route that ran has reported. Their x is in `x` alone.
        self.answers: list[Answer] = []
        self.objective = 0.0
        #: The fitted background of each item.
        self.levels = np.zeros(len(problem.y), problem.dtype)

    @cached
    def x(self) -> Array:
        """A row for each item."""
        return np.zeros(self._shape, self._dtype)

    def put(self, items: int | Items, x: Array) -> None:
        if items is EVERY_ITEM:
            self.x = x
        else:
            self.x[items] = x

    def add(self, items: int | Items, answer: Answer) -> None:
        """Keep a route's answer for these items."""
        self.put(items, answer.x)
        self.answers.append(answer._replace(x=np.zeros(0)))

    def merge(self, items: Items, part: "Collector") -> None:
        """Keep the solution of the problem that has only these items."""
        self.put(items, part.x)
        self.answers += part.answers
        self.objective += part.objective
        self.levels[items] = part.levels

    def with_iterate(self, items: int | Items, x: Array) -> Array:
        """A copy of all rows for the caller's callback, with some at their current iterate."""
        self.put(items, x)
        return self.x.copy()

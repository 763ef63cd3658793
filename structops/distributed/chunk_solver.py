"""The task that solves one chunk or one tile of a Dask array."""

import os
import socket
import uuid
import weakref
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np

from structops.distributed.arrays import Assembly, Index
from structops.distributed.tile_totals import totals
from structops.distributed.tiles import Tiling
from structops.distributed.workers import shared_models, warnings_sent_to_clients
from structops.imaging.recipe import Posed, Recipe
from structops.inverse.assumptions import Assumptions, rounded_inwards
from structops.inverse.model import Model
from structops.solvers.run import Run
from structops.solvers.solution import Solution
from structops.support.arrays import Array, Shape, in_double
from structops.support.errors import ignoring_underflow
from structops.support.inputs import floating_type
from structops.support.threads import set_workers
from structops.support.types import Scalar


class Summary(NamedTuple):
    """What is needed of the solution of one chunk, besides x."""

    converged: bool
    iterations: int
    residual_norm: float
    backward_error: float
    objective: float
    background: Scalar | Array  #: The fitted one, or else 0
    #: For each axis that is cut, the tile's first plane of x, and what it makes of the next tile's
    first_planes: tuple[Array, ...] = ()
    next_planes: tuple[Array, ...] = ()
    #: The least and the greatest value of y, or of its real and its imaginary parts
    lowest: float = np.inf
    highest: float = -np.inf


class Part(NamedTuple):
    """The result of a task. Dask can tell the true size of a tuple of up to ten items."""

    x: Array
    summary: Summary


class Options(NamedTuple):
    """The options of a `Run` that apply to a chunk. Unlike a `Run`, they can be pickled."""

    method: str
    rtol: float | None
    maxiter: int | None
    #: Whether single precision could not reach `rtol`
    needs_double: bool = False


class Caller:
    """The process that made a graph. The warnings of any other are sent to it."""

    def __init__(self) -> None:
        self._process = socket.gethostname(), os.getpid()

    def receiving_warnings(self) -> AbstractContextManager[None]:
        """A block whose warnings reach that process, wherever it runs."""
        is_here = self._process == (socket.gethostname(), os.getpid())
        return nullcontext() if is_here else warnings_sent_to_clients()


class ChunkSolver:
    """The function that Dask calls on each chunk. It is pickled and sent to each worker.

    `item_model` is the model of one item, if every chunk has the same. All copies of the solver in
    one process then share its factors.
    """

    def __init__(
        self,
        recipe: Recipe,
        assembly: Assembly,
        tiling: Tiling,
        options: Options,
        item_model: Model | None,
    ) -> None:
        self.recipe, self.assembly, self.tiling = recipe, assembly, tiling
        self.options, self.item_model = options, item_model
        self.key = uuid.uuid4().hex
        self.caller = Caller()
        weakref.finalize(self, shared_models.forget, self.key)  # Its copies do not inherit this.

    def __dask_tokenize__(self) -> str:
        return self.key

    @ignoring_underflow
    def __call__(self, y: Array, *arrays: Array, block_id: Shape = ()) -> Part:
        recipe = self.recipe.part(self.tiling.window(block_id))
        dtype = np.promote_types(floating_type(y.dtype), recipe.acquisition.dtype)
        if self.options.needs_double:
            y = in_double(y.astype(floating_type(y.dtype), copy=False))
        # One thread is enough, because Dask already runs a task on every core.
        with set_workers(1), self.caller.receiving_warnings():
            posed = recipe.posed(self.assembly.samples(y, *arrays))
            solution = self._solved(recipe, posed)
            x = recipe.cropped(solution.x)
            summary = Summary(
                converged=solution.converged,
                iterations=solution.iterations,
                residual_norm=solution.residual_norm,
                backward_error=solution.backward_error,
                objective=solution.objective,
                background=solution.background if posed.model.assumptions.fits_background else 0,
            )
            if not self.tiling.cut_axes:
                return Part(x, summary)
            if x.dtype != dtype:
                x = recipe.cropped(_rounded(solution.x, posed.model.assumptions, dtype))
            part = Part(x, summary)
            return self._without_margins(part, recipe, posed, solution.x, block_id)

    def _run(self) -> Run:
        return Run(self.options.method, self.options.rtol, self.options.maxiter)

    def _solved(self, recipe: Recipe, posed: Posed) -> Solution:
        """The solution for one chunk, with the shared factors if they apply to it."""
        model, data, _ = posed
        if self.item_model is None or data.weights is not None or not data.y.size:
            return recipe.solved(posed, self._run())
        with shared_models.borrow(self.key, self.item_model) as shared:
            with shared.factoring:  # One thread factors, by solving for one row. The others wait.
                if not shared.is_factored:
                    run = self._run()
                    shared.model.planner(None, data.dtype, 0, 1, run).solve(data.y[:1], None, run)
                    shared.is_factored = True
            model.use_factors_of(shared.model)
            return recipe.solved(posed, self._run())

    def _without_margins(
        self, part: Part, recipe: Recipe, posed: Posed, scene: Array, position: Shape
    ) -> Part:
        """A tile's own part of x and of the totals, with what the check of its seams needs."""
        inside, axes = self.tiling.inside(position), self.tiling.cut_axes
        data_mask = np.zeros(recipe.acquisition.dimsd, bool)
        data_mask[inside] = True
        x_mask = np.zeros(part.x.shape, bool)
        x_mask[inside] = True
        residual_norm, objective = totals(recipe, posed, scene, data_mask, recipe.extended(x_mask))

        data = posed.data
        observed = data.y if data.weights is None else data.y[data.weights > 0]
        values = np.ascontiguousarray(observed).view(observed.real.dtype)
        summary = part.summary._replace(
            residual_norm=residual_norm,
            objective=objective,
            first_planes=tuple(_plane(part.x, inside, a, inside[a].start or 0) for a in axes),
            next_planes=tuple(_plane(part.x, inside, a, inside[a].stop or -1) for a in axes),
            lowest=float(values.min(initial=np.inf)),
            highest=float(values.max(initial=-np.inf)),
        )
        return Part(part.x[inside].copy(), summary)


def _rounded(x: Array, assumptions: Assumptions, dtype: np.dtype) -> Array:
    """x in the lower precision `dtype`, and still within the bounds."""
    if not assumptions.is_bounded:
        return x.astype(dtype)
    return np.clip(x.astype(dtype), *rounded_inwards(assumptions.lower, assumptions.upper, dtype))


def _plane(x: Array, inside: Index, axis: int, place: int) -> Array:
    """The samples of x at one place along an axis, within the tile along the others."""
    across = (*inside[:axis], slice(None), *inside[axis + 1 :])
    return x[across].take(place, axis)

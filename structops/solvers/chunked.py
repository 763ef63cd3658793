"""Deconvolution of a Dask array, one chunk of its batch at a time."""

import math
import sys
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from structops.operators.batched import Layout
from structops.operators.convolution import Convolution
from structops.solvers.lstsq import LeastSquares
from structops.solvers.results import Solution
from structops.solvers.run import Run
from structops.support.arrays import Array, Shape
from structops.support.errors import optional_module
from structops.support.inputs import as_weights, floating_type
from structops.support.threads import set_workers

# A process keeps the factors of this many recent calls, for their chunks yet to come.
_KEPT = 4

_tasks: OrderedDict[str, tuple[LeastSquares, threading.Lock]] = OrderedDict()


def is_dask(value: Any) -> bool:
    kind = getattr(sys.modules.get("dask.array"), "Array", None)
    return kind is not None and isinstance(value, kind)


def deconvolve_chunks(
    y: Any,
    convolution: Callable[[Shape], Convolution],
    axes: Shape,
    reg: float | str,
    penalty: Any,
    weights: Any,
    noise: float | None,
    x0: Any,
    run: Run,
) -> Solution:
    """`convolution` gives the operator for data of a shape. Nothing is computed."""
    da = optional_module("dask.array", "dask", "A Dask array")
    if isinstance(reg, str):
        raise ValueError(
            f"reg={reg!r} would choose differently in each chunk of a Dask array; choose it on a "
            "sample first, as in deconvolve(y[:8].compute(), ...).reg, and pass the number"
        )
    if run.callback or run.progress or x0 is not None:
        raise ValueError("x0, callback and progress do not apply to a Dask array")
    if any(math.isnan(n) for n in y.shape):
        raise ValueError("y has chunks of unknown size; call y.compute_chunk_sizes() first")
    axes = tuple(sorted(axes))
    item = tuple(n if axis in axes else 1 for axis, n in enumerate(y.shape))
    task = LeastSquares(convolution(item), reg, penalty, noise)
    y = y.rechunk(dict.fromkeys(axes, -1))  # A deconvolution couples all samples of an item.
    if weights is not None:
        if not is_dask(weights):
            weights = da.from_array(as_weights(weights, y.shape), y.chunks, name=False)
        weights = da.broadcast_to(weights, y.shape).rechunk(y.chunks)

    dtype = np.promote_types(task.dtype, floating_type(y.dtype))
    count = Layout(y.chunksize, axes).count
    choice = task.plan(None if weights is None else _with_a_gap(item), max(count, 1), dtype, run)
    solver = _ChunkSolver(task, axes, run)
    meta = np.empty((0,) * y.ndim, object)
    parts = da.map_blocks(solver, y, weights, chunks=(1,) * y.ndim, meta=meta)
    chunks = [(task.operator.dims[axis],) if axis in axes else c for axis, c in enumerate(y.chunks)]

    def field(name: str, kind: type) -> Any:
        pick = np.vectorize(attrgetter(name), [kind])
        return parts.map_blocks(pick, meta=meta.astype(kind))

    return Solution(
        x=parts.map_blocks(_unknowns, chunks=chunks, meta=meta.astype(dtype)),
        method=choice.method,
        direct=choice.direct,
        reason=f"{choice.reason} Each chunk is solved when it is computed.",
        converged=field("converged", bool).all(),
        iterations=field("iterations", int).max(),
        history=np.zeros(0),
        residual_norm=da.sqrt((field("residual_norm", float) ** 2).sum()),
        backward_error=field("backward_error", float).max(),
        reg=task.reg,
    )


def _with_a_gap(shape: Shape) -> Array:
    """Weights to plan with, while the real ones are not yet computed."""
    return np.arange(math.prod(shape)).reshape(shape) > 0


def _unknowns(part: Array) -> Array:
    return part.item().x


class _ChunkSolver:
    """It travels to each worker, where all its copies share one `LeastSquares` and its factors."""

    def __init__(self, task: LeastSquares, axes: Shape, run: Run) -> None:
        self.task, self.axes, self.key = task, axes, uuid.uuid4().hex
        self.options = run.method, run.rtol, run.maxiter

    def __dask_tokenize__(self) -> str:
        return self.key

    def __call__(self, y: Array, weights: Array | None) -> Array:
        task, first = _tasks.setdefault(self.key, (self.task, threading.Lock()))
        while len(_tasks) > _KEPT:
            _tasks.pop(next(iter(_tasks)), None)
        layout = Layout(y.shape, self.axes)
        y = layout.to_items(y[None]).T
        weights = None if weights is None else layout.to_items(weights[None]).T
        with set_workers(1):  # Dask already runs a task on every core.
            if not task.is_factored and weights is None:
                with first:
                    if not task.is_factored:
                        task.solve(y[:, :1], None, None, Run(*self.options))
            solution = task.solve(y, weights, None, Run(*self.options))
        inputs = layout.resized(tuple(task.operator.dims[axis] for axis in self.axes))
        x = inputs.from_items(solution.x.T) if y.size else solution.x
        part = np.empty((1,) * len(inputs.dims), object)
        part.flat[0] = replace(solution, x=x.reshape(inputs.dims))
        return part

"""The lazy solution for a Dask array: a task for each chunk of its batch, or for each tile."""

import math
from functools import partial
from operator import attrgetter

import numpy as np

from structops.distributed.arrays import Assembly, DaskArray, LazySamples, dask_array
from structops.distributed.chunk_solver import ChunkSolver, Options, Summary
from structops.distributed.sample import settled
from structops.distributed.seams import are_seams_within
from structops.distributed.tiles import (
    Scales,
    Tiling,
    convex_tolerance,
    margin_along,
    rim_axes,
    scales_of,
    tile_lengths,
)
from structops.distributed.windows import windows
from structops.imaging.recipe import Recipe, Samples
from structops.inverse.assumptions import Assumptions
from structops.inverse.model import Model
from structops.inverse.solving import plan_least_squares
from structops.solvers.plan import Plan
from structops.solvers.run import Run
from structops.solvers.solution import Solution
from structops.structure.declarations import Structured
from structops.support.arrays import Array, Shape
from structops.support.errors import warn
from structops.support.inputs import floating_type

# In single precision, a convex objective cannot be shown to be closer to its least value than this.
_LEAST_SINGLE_TOLERANCE = 5e-7
# A tile is worth a warning if it is over this many times as long as the caller's chunks.
_MOST_MERGED = 2
# It must also have over this many samples, so that solving it takes gigabytes.
_LARGE_TILE = 2**24


def solve_in_chunks(
    recipe: Recipe, samples: Samples, run: Run, seams: float | None = None
) -> Solution:
    """The `Solution` for a Dask array, whose x and figures are Dask arrays too.

    With `seams`, chunks along the kernel's axes become tiles. Without, they are merged.
    Nothing is computed but a sample, and that only if something must be chosen from the data.
    """
    if run.callback or run.progress.shown:
        raise ValueError("callback and progress do not apply to a Dask array")
    lazy = LazySamples(samples, recipe.x_shape)
    cut_axes = () if seams is None else _chunked_axes(recipe, lazy.y)
    model = _example_model(recipe, lazy.assembly, _one_item(recipe, cut_axes))
    if cut_axes:
        _check_that_it_can_be_cut(model)
    model.assumptions.check_type(np.promote_types(model.dtype, floating_type(lazy.y.dtype)))

    remarks, scales = [], Scales()
    needs_scales = bool(cut_axes) and (model.is_convex or samples.weights is not None)
    if lazy.y.size and (model.rule or recipe.is_blend or needs_scales):
        recipe, reason, sample = settled(recipe, lazy, cut_axes, run)
        remarks, scales = [*recipe.decisions, reason.strip()], scales_of(sample)
        lazy.forget_noise()

    margins = {
        axis: margin_along(axis, recipe, scales, seams or 0, is_convex=model.is_convex)
        for axis in cut_axes
    }
    tiling = _tiling(recipe, lazy.y, margins)
    _warn_if_tiles_are_large(tiling, lazy.y, margins)
    options = Options(run.method, run.rtol, run.maxiter)
    if tiling.cut_axes and seams and model.is_convex and run.rtol is None:
        rtol = convex_tolerance(recipe, seams)
        options = options._replace(rtol=rtol, needs_double=rtol < _LEAST_SINGLE_TOLERANCE)
    return _lazy_solution(recipe, lazy, tiling, options, seams or 0, [*remarks, _described(tiling)])


def _chunked_axes(recipe: Recipe, y: DaskArray) -> Shape:
    """The axes of the kernel along which tiles could follow the chunks."""
    chunked = (axis for axis in recipe.acquisition.axes if y.numblocks[axis] > 1)
    return tuple(axis for axis in chunked if recipe.x_shape[axis] == y.shape[axis])


def _check_that_it_can_be_cut(model: Model) -> None:
    if model.assumptions.fits_background or isinstance(model.penalty, Structured):
        cause = "background='fit'" if model.assumptions.fits_background else "an operator penalty"
        raise ValueError(
            f"{cause} ties all samples of an item together, so it cannot be solved in tiles; "
            "rechunk y to one chunk along each axis of the PSF, or do without it"
        )


def _one_item(recipe: Recipe, cut_axes: Shape) -> tuple[slice, ...]:
    """The index of the first item, of which a few samples will do along the axes that are cut."""
    acquisition = recipe.acquisition
    whole_axes = set(acquisition.axes + acquisition.frame_axes) - set(cut_axes)
    sides = enumerate(acquisition.dimsd)
    return tuple(slice(0, n if axis in whole_axes else 1) for axis, n in sides)


def _example_model(recipe: Recipe, assembly: Assembly, index: tuple[slice, ...]) -> Model:
    """The model for y[index], with numbers in place of arrays. Making it checks the arguments."""
    example = assembly.example()
    assumptions = Assumptions(example.bounds, recipe.loss, example.background)
    return recipe.part(index).model(assumptions, example.noise)


def _tiling(recipe: Recipe, y: DaskArray, margins: dict[int, int]) -> Tiling:
    """The tiles: as the chunks along the batch, and as the `margins` allow along the kernel."""
    acquisition = recipe.acquisition
    chunks = []
    for axis, lengths in enumerate(y.chunks):
        if axis in margins:
            chunks.append(tile_lengths(lengths, margins[axis]))
        elif axis in acquisition.axes + acquisition.frame_axes:
            chunks.append((y.shape[axis],))
        else:
            chunks.append(tuple(n for n in lengths if n) or (0,))
    kept = (margins.get(axis, 0) if len(own) > 1 else 0 for axis, own in enumerate(chunks))
    return Tiling(tuple(chunks), tuple(kept), rim_axes(recipe))


def _warn_if_tiles_are_large(tiling: Tiling, y: DaskArray, margins: dict[int, int]) -> None:
    shape = tuple(map(max, tiling.chunks))
    is_merged = any(shape[axis] > _MOST_MERGED * y.chunksize[axis] for axis in margins)
    if is_merged and math.prod(shape) > _LARGE_TILE:
        warn(
            f"with this PSF and reg, tiles need margins of {tuple(margins.values())}, so chunks "
            f"are merged into tiles of {shape}, which may not fit in memory; a larger seams allows "
            "smaller ones",
            RuntimeWarning,
        )


def _described(tiling: Tiling) -> str:
    if not tiling.cut_axes:
        return "Each chunk is solved when it is computed."
    count, shape = math.prod(map(len, tiling.chunks)), tuple(map(max, tiling.chunks))
    return (
        f"Each of {count} tiles of up to {shape} is solved when it is computed, with margins of "
        f"{tiling.margins}."
    )


def _lazy_solution(
    recipe: Recipe,
    lazy: LazySamples,
    tiling: Tiling,
    options: Options,
    seams: float,
    remarks: list[str],
) -> Solution:
    """The graph: a task for each tile, from whose results x and the figures are gathered."""
    da, y, assembly = dask_array(), lazy.y, lazy.assembly
    model = _example_model(recipe, assembly, tiling.window((0,) * y.ndim))
    dtype = np.promote_types(model.dtype, floating_type(y.dtype))
    plan = _plan(model, dtype, options, is_weighted=assembly.example().weights is not None)
    is_shared = not (model.is_convex or recipe.acquisition.own_axes or tiling.cut_axes)
    item_model = _example_model(recipe, assembly, _one_item(recipe, ())) if is_shared else None
    solver = ChunkSolver(recipe, assembly, tiling, options, item_model)

    arrays = [windows(array, lazy.shape_of(name), tiling) for name, array in lazy.arrays.items()]
    meta = np.empty((0,) * y.ndim, object)
    parts = da.map_blocks(solver, *arrays, token="structops", chunks=(1,) * y.ndim, meta=meta)
    x_chunks = tiling.chunks_for(recipe.x_shape)
    x = parts.map_blocks(attrgetter("x"), chunks=x_chunks, meta=meta.astype(dtype))
    summaries = parts.map_blocks(attrgetter("summary"), meta=meta)

    def field(name: str, kind: type) -> DaskArray:
        return summaries.map_blocks(partial(_figure, name, kind, y.ndim), meta=meta.astype(kind))

    converged = field("converged", bool).all()
    if tiling.cut_axes:
        extent = field("highest", float).max() - field("lowest", float).min()
        converged &= are_seams_within(seams, extent, summaries, tiling.cut_axes)
    background = lazy.given_background if "background" in lazy.arrays else model.known_background
    if model.assumptions.fits_background:
        background = _fitted_backgrounds(summaries, recipe, tiling, dtype)
    if seams:  # x can then be stored as y was.
        x = x.rechunk(tiling._replace(chunks=y.chunks).chunks_for(recipe.x_shape))
    return Solution(
        x=x,
        method=plan.method,
        direct=plan.direct,
        reason=" ".join(filter(None, [plan.reason, *remarks])),
        converged=converged,
        iterations=field("iterations", int).max(),
        history=np.zeros(0),
        residual_norm=da.sqrt((field("residual_norm", float) ** 2).sum()),
        backward_error=field("backward_error", float).max(),
        reg=model.reg,
        objective=field("objective", float).sum(),
        background=background,
    )


def _plan(model: Model, dtype: np.dtype, options: Options, *, is_weighted: bool) -> Plan:
    """The plan for a chunk. Its weights are not yet computed, so some with a gap stand in."""
    weights = None
    if is_weighted:
        weights = np.ones(model.operator.dimsd, bool)
        weights.flat[:: model.core.shape[0] or 1] = False
    return plan_least_squares(model, weights, dtype, nrhs=1, run=Run(options.method, options.rtol))


def _figure(name: str, kind: type, ndim: int, summary: Summary) -> Array:
    """One number of a summary, as a block of one entry."""
    return np.full((1,) * ndim, getattr(summary, name), kind)


def _fitted_backgrounds(
    summaries: DaskArray, recipe: Recipe, tiling: Tiling, dtype: np.dtype
) -> DaskArray:
    """The background that was fitted to each item, in the shape of the batch."""
    item_axes = recipe.acquisition.axes + recipe.acquisition.frame_axes
    batch = {axis: own for axis, own in enumerate(tiling.chunks) if axis not in item_axes}
    return dask_array().blockwise(
        partial(_background, dtype),
        tuple(batch),
        summaries,
        tuple(range(summaries.ndim)),
        meta=np.empty((0,) * len(batch), dtype),
        adjust_chunks=batch,
    )


def _background(dtype: np.dtype, nested: Summary | list) -> Array:
    """The background in a summary, which Dask has wrapped in a list for each axis of an item."""
    while isinstance(nested, list):
        (nested,) = nested
    return np.asarray(nested.background, dtype)

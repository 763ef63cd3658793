"""A tile's own share of the residual and of the objective. Its margins belong to its neighbours."""

import numpy as np
import scipy

from structops.imaging.recipe import Posed, Recipe
from structops.inverse.penalties.differences import Gradient
from structops.support.arrays import Array, in_double, squared


def totals(
    recipe: Recipe, posed: Posed, scene: Array, data_mask: Array, scene_mask: Array
) -> tuple[float, float]:
    """The norm of the residual and the objective, over the samples that two masks select."""
    model, data, _ = posed
    fitted = in_double(data.rows.of_data(model.operator._product(scene.reshape(1, -1))))
    if data.background is not None:
        fitted += data.background
    weights = data.rows.of_data(data_mask) * (1.0 if data.weights is None else data.weights)
    is_counted = weights > 0
    y, fitted = data.y[is_counted], fitted[is_counted]
    misfits = squares = squared(fitted - y)
    if model.assumptions.is_poisson:
        misfits = 2 * scipy.special.kl_div(y, np.abs(fitted))

    items = in_double(data.rows.of_unknowns(scene)).reshape(-1, *model.core.dims)
    penalties = _penalties(recipe, items).reshape(len(items), -1)[data.rows.of_unknowns(scene_mask)]
    return float(np.sqrt(squares.sum())), float(weights[is_counted] @ misfits + penalties.sum())


def _penalties(recipe: Recipe, items: Array) -> Array:
    """reg times the term of the penalty at each sample."""
    reg = float(recipe.reg)
    if recipe.penalty is None:
        return reg * squared(items)
    if recipe.penalty == "l1":
        return reg * np.abs(items)
    if recipe.penalty == "laplacian":
        differences = Gradient(
            items.shape[1:], items.dtype, (1.0,) * (items.ndim - 1), (0,) * (items.ndim - 1)
        )
        return reg * squared(differences.apply_gram(items.reshape(len(items), -1)))
    slopes = np.zeros(items.shape)
    for axis in range(1, items.ndim):
        slopes += squared(np.diff(items, axis=axis, append=items.take([-1], axis)))
    if recipe.penalty == "gradient":
        return reg * slopes
    return reg * np.sqrt(slopes) + (recipe.choice.roughness if recipe.choice else 0.0) * slopes

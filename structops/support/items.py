"""Telling the user about some of the items of a batch, in one message for all of them."""

import numpy as np
from scipy.linalg import LinAlgWarning

from structops.support.arrays import Array, Shape
from structops.support.errors import warn


def named(places: Array, batch: Shape) -> str:
    """Name the items at these places of the flattened batch, as in "items 1, 3"."""
    indices = np.transpose(np.unravel_index(places, batch)).tolist()
    names = [str(index[0] if len(batch) == 1 else tuple(index)) for index in indices]
    return f"{'item' if len(places) == 1 else 'items'} {', '.join(names)}"


def warn_about_items(faults: dict[str, Array], batch: Shape) -> None:
    """Give one warning for all the faults. `faults` maps a sentence to a mask of its items.

    A sentence has the field {where}, which is empty if there is no batch.
    """
    sentences = []
    for sentence, mask in faults.items():
        if mask.any():
            places = np.flatnonzero(np.broadcast_to(mask, batch))
            sentences.append(sentence.format(where=f" in {named(places, batch)}" if batch else ""))
    if sentences:
        warn("; and ".join(sentences), LinAlgWarning)

"""The normal equations of an n-D convolution with edges, as equations on its border alone.

On a periodic grid (`torus`), C = K^H K + reg L^H L is a division in the FFT. The problem with edges
lacks some rows of K, and ties some columns. Let v be the values of K x in those rows, and t the
forces on those columns. Then

    x = C^-1 (b + K^H v + t),    v - K x = 0 in the rows,    J t + F x = 0 in the columns.

That is a square system B z = c for z = (v, t). The border has a *strip* for each axis, whose own
equations are solved exactly (`strips`). A *sweep* M does that for each strip in turn, as in
Schwarz's alternating method, and GMRES solves B M u = c. All that a sweep needs of x is what one
strip's forces do in the other strips, and that takes no transform of the grid (`thin_spectra`).
"""

from collections.abc import Iterable, Iterator

import numpy as np

from structops.fft.stencil import Stencil
from structops.fft.transforms import Transform
from structops.inverse.least_squares.border.strips import Strip
from structops.inverse.least_squares.border.thin_spectra import (
    Slab,
    restricted,
    slabs_of,
    stencil_spectrum,
)
from structops.inverse.least_squares.border.torus import Torus
from structops.linalg.system import System
from structops.support.arrays import Array, Shape
from structops.support.errors import Breakdown


class BorderSystem:
    """The system B M u = c, for a `kernel` of about unit gain and the stencil of reg L^H L."""

    def __init__(self, kernel: Stencil, penalty: Stencil, torus: Torus) -> None:
        self._torus = torus
        self.dtype = kernel.taps.dtype
        self._fourier = Transform(torus.grid, real=self.dtype.kind == "f")
        self._inverse_symbol = _inverse_symbol(kernel, penalty, torus.grid)
        self._strips = [
            Strip(torus, axis, kernel, penalty, self._inverse_symbol)
            for axis, ring in enumerate(torus.rings)
            if ring.width
        ]

    @property
    def system(self) -> System:
        """B M, with a norm given as zero so that an iteration stops by its tolerance alone."""
        return System(self._product, self._torus.size, norm=0.0, magnitude=0.0, least=0.0)

    def spectra(self, b: Array) -> Array:
        """The rows of b, in the form that `right_hand_side` and `solution` take."""
        spectra = self._fourier.forward(b.reshape(len(b), *self._torus.dims))
        return self._shifted(spectra, direction=1)

    def right_hand_side(self, spectra: Array) -> Array:
        """The rows of c, which is what the equations lack while v and t are zero."""
        c = np.zeros((len(spectra), self._torus.size), self.dtype)
        for strip, equations in self._equations(c.copy(), slabs_of(spectra), self._strips):
            c[:, strip.places] = -equations
        return c

    def unknowns(self, u: Array) -> Array:
        """z = M u."""
        *others, last = self._strips
        z, residual = self._sweep(u, others)
        z[:, last.places] += last.solve(residual[:, last.places])
        return z

    def solution(self, u: Array, spectra: Array) -> Array:
        """The rows of x, from the rows of u and the spectra of b."""
        z, spectra = self.unknowns(u), spectra.copy()
        for strip in self._strips:
            for part, (real, imag) in strip.thin.interpolated(strip.forces(z[:, strip.places])):
                spectra.real[:, part] += real
                spectra.imag[:, part] += imag
            z[:, strip.places] = 0  # A corner is in several strips, but must count only once.
        spectra *= self._inverse_symbol
        x = self._fourier.inverse(self._shifted(spectra, direction=-1), self._torus.dims)
        return x.reshape(len(x), -1)

    def _product(self, u: Array, adjoint: bool) -> Array:
        _, residual = self._sweep(u, self._strips)
        return u - residual

    def _sweep(self, u: Array, strips: list[Strip]) -> tuple[Array, Array]:
        """z after these strips have had their turns, and the residual u - B z."""
        z, residual = np.zeros_like(u), u
        for strip in strips:
            lines = strip.solve(residual[:, strip.places])
            change = np.zeros_like(u)
            change[:, strip.places] = lines
            z += change

            # The strip's equations now hold, but for those that it shares with the other strips.
            before, residual = residual, residual.copy()
            residual[:, strip.places] = 0
            others = [other for other in self._strips if other is not strip]
            forces = strip.thin.interpolated(strip.forces(lines))
            for other, equations in self._equations(change, forces, others):
                residual[:, other.places] = before[:, other.places] - equations
        return z, residual

    def _equations(
        self, z: Array, forces: Iterable[Slab], strips: list[Strip]
    ) -> Iterator[tuple[Strip, Array]]:
        """Each strip with the values of its equations, for these unknowns and x = C^-1 `forces`."""
        thin_grids = [strip.thin for strip in strips]
        for strip, x in zip(strips, restricted(map(self._divided, forces), len(z), thin_grids)):
            yield strip, strip.equations(z[:, strip.places], x)

    def _divided(self, slab: Slab) -> Slab:
        """C^-1 times a slab, in place."""
        part, planes = slab
        planes *= self._inverse_symbol[part]
        return slab

    def _shifted(self, spectra: Array, direction: int) -> Array:
        """Move the origin to where the middles of the strips meet, or back, in place."""
        for frequencies, middle in zip(self._fourier.frequencies(), self._torus.middles):
            spectra *= np.exp(2j * np.pi * direction * middle * frequencies)
        return spectra


def _inverse_symbol(kernel: Stencil, penalty: Stencil, grid: Shape) -> Array:
    """The spectrum of C^-1."""
    is_real = kernel.taps.dtype.kind == "f"
    slabs = zip(stencil_spectrum(kernel, grid, is_real), stencil_spectrum(penalty, grid, is_real))
    # The spectrum of the penalty has no imaginary part.
    parts = [real**2 + imag**2 + weight for (_, (real, imag)), (_, (weight, _)) in slabs]
    (symbol,) = np.concatenate(parts, axis=1)
    if not symbol.min() > 0:
        raise Breakdown("the periodic problem is singular")
    return np.reciprocal(symbol, out=symbol)

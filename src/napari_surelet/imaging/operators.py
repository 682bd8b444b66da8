"""Linear operators with their adjoints, and the ways to combine them.

A tile's data are modelled as ``compose(weighting(known), crop(window), blur)`` of a periodic scene.
The crop leaves the scene beyond the borders free, and the weights leave out missing pixels.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Mask, Pixels, Region, Response, Shape


class Operator(Protocol):
    """A linear map for which ``vdot(forward(x), y) == vdot(x, adjoint(y))``."""

    def forward(self, scene: Any, /) -> NDArray[Any]: ...
    def adjoint(self, image: Any, /) -> NDArray[Any]: ...


class Linear(NamedTuple):
    """An `Operator` made of two functions."""

    forward: Callable[[Any], NDArray[Any]]
    adjoint: Callable[[Any], NDArray[Any]]


def compose(*operators: Operator) -> Operator:
    """The product of operators. As with matrices, the last one acts first."""

    def forward(array: NDArray[Any]) -> NDArray[Any]:
        for operator in reversed(operators):
            array = operator.forward(array)
        return array

    def adjoint(array: NDArray[Any]) -> NDArray[Any]:
        for operator in operators:
            array = operator.adjoint(array)
        return array

    return Linear(forward, adjoint)


def add(operators: Sequence[Operator]) -> Operator:
    """The sum of operators. The first must return a new array, to which the others are added."""

    def total(terms: Sequence[Callable[[Any], NDArray[Any]]], array: NDArray[Any]) -> NDArray[Any]:
        result = terms[0](array)
        for term in terms[1:]:
            result += term(array)
        return result

    forwards, adjoints = zip(*((each.forward, each.adjoint) for each in operators), strict=True)
    return Linear(partial(total, forwards), partial(total, adjoints))


def transpose(operator: Operator) -> Operator:
    """The operator whose `forward` is this one's `adjoint`."""
    return Linear(operator.adjoint, operator.forward)


def weighting(weights: Pixels | Response | Mask) -> Operator:
    """Multiplication by weights. A mask drops missing pixels, and an OTF blurs a spectrum."""
    return Linear(lambda array: array * weights, lambda array: array * weights.conj())


def crop(region: Region | Mask, shape: Shape) -> Operator:
    """The pixels of a region, or of a mask, in an array of this shape. The adjoint adds zeros."""

    def embed(pixels: Pixels) -> Pixels:
        whole = np.zeros(shape, np.float32)
        whole[region] = pixels
        return whole

    return Linear(lambda array: array[region], embed)


def transform(shape: Shape) -> Operator:
    """From a periodic array to its half spectrum. The adjoint overwrites the spectrum.

    With Parseval's product of spectra the transform is unitary, so its adjoint is its inverse.
    """
    return Linear(fourier.forward, partial(fourier.inverse, shape=shape))


def filtering(response: Pixels | Response) -> Operator:
    """Periodic convolution, given its response on the half spectrum."""
    return Linear(
        lambda array: fourier.filtered(array, response),
        lambda array: fourier.filtered(array, response.conj()),
    )

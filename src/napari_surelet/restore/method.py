"""What a restoration method must offer. `restore.METHODS` lists those that do."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

from napari_surelet.errors import Message
from napari_surelet.noise import Noise
from napari_surelet.numerics.arrays import Margins, Pixels, Shape
from napari_surelet.psf.model import PSF
from napari_surelet.restore.error_spectrum import ErrorSpectrum
from napari_surelet.restore.model import ImageModel, variance_at
from napari_surelet.restore.tile import NormalizedTile


class SampleReader(Protocol):
    """Reads the parts of an image that a method is fitted on, with a halo.

    A `generous` sample has more parts, and `zoom` lengthens their sides.
    """

    def __call__(
        self, halo: Shape, generous: bool = ..., zoom: Shape = ..., /
    ) -> Sequence[NormalizedTile]: ...


@dataclass(frozen=True)
class FitContext:
    """What a method is fitted from."""

    model: ImageModel
    options: Mapping[str, Any]
    tiles: SampleReader
    extent: Shape
    """The shape of the plane, stack or region that is fitted."""
    exponent: float
    """The power of frequency by which the scene's spectrum falls."""
    cutoff: float
    """Where that spectrum meets the noise, in radians per pixel."""
    most_amplification: float
    """How many times a filter may amplify the noise, given the doubt in the model."""
    sparse: bool = False
    """Whether most of the scene is dark, and a little of it bright."""
    zero: float = -math.inf
    """The image's own zero, in working units."""
    depth: int = 1
    """The planes of the whole stack, even if a region is fitted."""
    usual_resolution: tuple[float, ...] = (0.0,)
    """The automatic resolution of a reliable PSF, where that is sharpest."""
    typical: Callable[[], tuple[SampleReader, PSF]] | None = None
    """If the PSF varies: the parts where it is most nearly its usual one, and that PSF."""

    @property
    def best(self) -> bool:
        """Whether the best quality is asked for."""
        return bool(self.options["quality"] == "best")


class Restoration(NamedTuple):
    """A tile, and on its core the scene and the data that this predicts."""

    tile: NormalizedTile
    scene: Pixels
    predicted: Pixels
    """With all the light that comes from outside the core."""
    exposure: float = 1.0
    """The light in `predicted` of a unit in the scene."""
    floor: Pixels | None = None
    """Under haze, the least that the return of the residual may leave of the scene."""
    widened: Callable[[Margins], Pixels] | None = None
    """The scene with margins, if the method knows it beyond the window."""

    @property
    def residual(self) -> Pixels:
        """NaN at the missing pixels."""
        return self.tile.core - self.predicted

    def noise_variance(self, noise: Noise) -> Pixels:
        if self.tile.variance is None:
            return variance_at(self.predicted, noise)
        return self.tile.variance[self.tile.padding.core_in_window]


class MethodFit(NamedTuple):
    """A method's parameters, and the estimated error of the scene that they give."""

    parameters: Any
    errors: ErrorSpectrum | None
    notes: tuple[Message, ...] = ()
    restoration: Restoration | None = None
    """Of the first tile of the sample, if the fit has made it."""


class Description(NamedTuple):
    """For a paper: what follows "deconvolved by", a sentence for each further step, the sources."""

    summary: str
    steps: Sequence[str] = ()
    references: Sequence[str] = ()


class Traits(NamedTuple):
    """What the steps around a method need to know of it before it is fitted."""

    resolution: float = 0.0
    """The share of the PSF's width that ``resolution="auto"`` stands for."""
    varies: bool = False
    """Whether ``varying="auto"`` lets its PSF vary."""
    limit_gain_if_sparse: bool = True
    """Whether its filters are weakened in a sparse scene, where they would ring."""
    linear: bool = False
    """Whether its result is linear in the data."""
    deep_kernel: bool = False
    """Whether a widefield kernel is made as deep as the stack for it."""
    ghosts: bool = False
    """Whether the copies of a moving object are taken out of the planes beside it."""
    threaded: bool = False
    """Whether one tile keeps several threads busy, or a device. It then gets all the memory."""


class TileMethod(Protocol):
    """Restores the tiles of one channel. All its pixels and errors are in working units."""

    @property
    def halo(self) -> Shape:
        """How far from a pixel the data affect its result."""

    @property
    def gap(self) -> int:
        """The fewest unknown pixels between a window's two ends, if more than the halo."""

    @property
    def finest(self) -> tuple[float, ...]:
        """The FWHM by which its result is already blurred, along each axis."""

    @property
    def bytes_per_pixel(self) -> int:
        """The peak memory of restoring a tile, for each pixel of its padded shape."""

    def describe(self) -> Description:
        """What runs with these parameters."""

    def restore(self, tile: NormalizedTile) -> Restoration:
        """The tile's core. ``tile.padding`` has its position."""


class Method(Protocol):
    """A class that fits a `TileMethod`, and builds it again from a recipe."""

    Parameters: ClassVar[type[Any]]
    """A frozen dataclass. A recipe stores it as JSON, and checks it against its annotations."""
    TRAITS: ClassVar[Traits]

    @classmethod
    def fit(cls, context: FitContext) -> MethodFit:
        """Choose the parameters on a sample."""

    @classmethod
    def build(cls, model: ImageModel, parameters: Any) -> TileMethod:
        """Raise `ValueError` if stored parameters do not suit the model."""

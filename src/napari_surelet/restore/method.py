"""What a restoration method must offer. `restore.METHODS` lists those that do."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

from napari_surelet.errors import Message
from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Margins, Pixels, Shape
from napari_surelet.restore import resolution
from napari_surelet.restore.error_spectrum import ErrorSpectrum
from napari_surelet.restore.filters import Blur, otf_of
from napari_surelet.restore.tile import ForwardModel, NormalizedTile

T = TypeVar("T")


class Runner(Protocol):
    """Runs jobs, perhaps at the same time, and returns their results in order."""

    def __call__(self, jobs: Iterable[Callable[[], T]], /) -> list[T]: ...


class SampleReader(Protocol):
    """Reads the sample with a halo.

    A `generous` sample is a larger one. The sides of its patches are `zoom` times as long.
    """

    def __call__(
        self, halo: Shape, generous: bool, zoom: Shape = ..., /
    ) -> Sequence[NormalizedTile]: ...


@dataclass(frozen=True)
class FitContext:
    """What a method is fitted from."""

    model: ForwardModel
    options: Mapping[str, Any]
    extent: Shape
    """The shape of a whole plane or stack."""
    exponent: float
    """The power by which the scene's spectrum falls."""
    cutoff: float
    """Where that spectrum meets the noise, in radians per pixel."""
    most_amplification: float
    """How many times a filter may amplify the noise, given the doubt in the model."""
    tiles: SampleReader
    run: Runner
    sparse: bool = False
    """Whether most of the scene is dark, and a little of it bright."""
    zero: float = -math.inf
    """The image's own zero, in working units."""
    depth: int = 1
    """The planes of a whole stack, whatever region `extent` is that of."""
    usual_resolution: tuple[float, ...] = (0.0,)
    """The automatic one of a reliable PSF, where that is sharpest."""


class Explained(NamedTuple):
    """A tile, and on its core the scene and the blur of that with all the light from outside."""

    tile: NormalizedTile
    scene: Pixels
    blurred: Pixels
    exposure: float = 1.0
    """The light in `blurred` of a unit in the scene."""
    floor: Pixels | None = None
    """Under haze, the level of no light. An error of the PSF there digs far beyond the noise."""
    widened: Callable[[Margins], Pixels] | None = None
    """The scene with margins, if the method knows it beyond the window."""

    @classmethod
    def by(cls, scene: Pixels, finest: Sequence[float], tile: NormalizedTile, blur: Blur) -> Self:
        """From a scene on the tile's whole periodic array, which is blurred by `finest` already."""
        shape, core = tile.padding.shape, tile.padding.core
        spectrum = resolution.undone(fourier.forward(scene), shape, finest)
        spectrum *= otf_of(blur.psf, shape)
        return cls(tile, scene[core], fourier.inverse(spectrum, shape)[core])


class MethodFit(NamedTuple):
    """A method's parameters, and the estimated error of the scene that they give."""

    parameters: Any
    errors: ErrorSpectrum | None
    notes: tuple[Message, ...] = ()
    explained: Explained | None = None
    """The first tile of the sample, if the fit has restored it."""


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
    gentle_in_the_dark: bool = True
    """Whether its filters are held back in a dark scene, where they would ring."""
    peels: bool = False
    """Whether the brightest stars of a plane are taken out for it."""
    linear: bool = False
    """Whether its result is linear in the data."""
    iterates: bool = False
    """Whether it iterates on the blur itself. It then takes a varying PSF and a kernel of any
    depth. Any other method is a `Filtering`."""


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

    def explained(self, tile: NormalizedTile) -> Explained:
        """The restoration of the tile's core. ``tile.padding`` has its position."""


class Method(TileMethod, Protocol):
    """The same, with what it takes to fit it and to make it again from a recipe."""

    Parameters: ClassVar[type[Any]]
    """A frozen dataclass. A recipe stores it as JSON, and checks it against its annotations."""
    TRAITS: ClassVar[Traits]

    def __init__(self, model: ForwardModel, parameters: Any) -> None:
        """Raise `ValueError` if stored parameters do not suit the model."""

    @classmethod
    def fit(cls, context: FitContext) -> MethodFit:
        """Choose the parameters on a sample."""


class Filtering(TileMethod, Protocol):
    """A method that works on a tile's periodic array, with one PSF."""

    def scene(self, tile: NormalizedTile) -> Pixels:
        """The restoration of all that array."""

"""A paragraph for the methods section of a paper, and the works that it cites."""

from collections.abc import Collection, Sequence
from importlib.metadata import version

from napari_surelet.noise import Noise
from napari_surelet.pipeline import PSFEstimate
from napari_surelet.psf.families import FAMILIES
from napari_surelet.psf.measured import Beads
from napari_surelet.psf.model import PSF
from napari_surelet.psf.stored import psf_to_dict
from napari_surelet.recipe import Result
from napari_surelet.recipe.findings import ChannelFindings

MULTI_WIENER, BLUR_SURE = "Xue, Luisier and Blu 2013", "Xue and Blu 2015"
FRAME_SURE, STEIN_BLOCK = "Pesquet et al. 2009", "Chesneau et al. 2009"
REFERENCES = {
    STEIN_BLOCK: (
        "C. Chesneau, J. M. Fadili and J.-L. Starck, “Image deconvolution by Stein block "
        "thresholding”, IEEE International Conference on Image Processing, 2009. "
        "doi:10.1109/ICIP.2009.5413572"
    ),
    FRAME_SURE: (
        "J.-C. Pesquet, A. Benazza-Benyahia and C. Chaux, “A SURE approach for digital "
        "signal/image deconvolution problems”, IEEE Transactions on Signal Processing 57(12), "
        "4616–4632, 2009."
    ),
    BLUR_SURE: (
        "F. Xue and T. Blu, “A novel SURE-based criterion for parametric PSF estimation”, "
        "IEEE Transactions on Image Processing, 2015. doi:10.1109/TIP.2014.2380174"
    ),
    MULTI_WIENER: (
        "F. Xue, F. Luisier and T. Blu, “Multi-Wiener SURE-LET deconvolution”, "
        "IEEE Transactions on Image Processing, 2013. doi:10.1109/TIP.2013.2240004"
    ),
}
SURE = "Stein's unbiased risk estimate (SURE)"
METHODS = {
    "multi-wiener": (
        f"multi-Wiener SURE-LET ({MULTI_WIENER}), which combines Wiener filters and thresholds "
        f"on undecimated Haar wavelets with the weights that minimise {SURE}"
    ),
    "wiener": f"a Wiener filter whose strength minimises {SURE} ({MULTI_WIENER})",
    "frame-sure": (
        f"SURE-based wavelet-frame deconvolution ({FRAME_SURE}), which inverts the blur at the "
        f"observable frequencies and shrinks wavelet coefficients so as to minimise {SURE}"
    ),
    "stein-block": (
        f"Stein block thresholding ({STEIN_BLOCK}), which shrinks blocks of wavelet "
        f"coefficients, followed by Wiener filters that are weighted to minimise {SURE}"
    ),
}
BORDERS = {
    "auto": "The scene beyond the borders was treated as missing data.",
    "periodic": "The image was taken to be periodic.",
    "symmetric": "The image was mirrored at its borders.",
}
FAMILY_NAMES = {"gaussian": "Gaussian", "anisotropic": "elliptical Gaussian", "airy": "Airy"}
FAMILY_NAMES |= {"moffat": "Moffat", "elliptical-moffat": "elliptical Moffat"}
FIELD_NAMES = {"na": "NA", "beta": "β", "major": "major FWHM", "minor": "minor FWHM"}


def methods_text(result: Result | PSFEstimate, estimated: Collection[str]) -> tuple[str, list[str]]:
    """The paragraph and its references. `estimated` holds "psf" and "noise", if they were."""
    program = f"napari-surelet {version('napari-surelet')}"
    if isinstance(result, Result):
        sentences = _restoration(result, program)
    else:
        sentences = [f"The blur was measured with {program}."]
    if "psf" in estimated:
        sentences.append(
            "The point spread function (PSF) was estimated from the image itself, by the "
            f"likelihood of its power spectrum and the blur-SURE criterion ({BLUR_SURE})."
        )
    if "noise" in estimated:
        sentences.append("The noise was estimated from the image's finest detail.")
    psf = "PSF" if "psf" in estimated else "point spread function (PSF)"
    space = result.recipe.space if isinstance(result, Result) else result.space
    channels: Sequence[ChannelFindings] = result.channels
    for number, channel in enumerate(channels):
        lead = f"In channel {number} the" if len(channels) > 1 else "The"
        sentences.append(
            f"{lead} {psf} was {psf_text(channel.psf)}, with a full width at half maximum of "
            f"{_product(channel.psf.fwhm)} pixels ({' × '.join(space)}), and the noise was "
            f"{noise_text(channel.noise)}."
        )
        if not channel.reliable:
            sentences.append("The software marked this result as unreliable.")
        psf = "PSF"
    paragraph = " ".join(sentences)
    return paragraph, [full for short, full in REFERENCES.items() if short in paragraph]


def psf_text(psf: PSF) -> str:
    """The family, and the parameters other than the width."""
    if isinstance(psf, Beads):
        return f"the mean of {len(psf.positions)} point source(s)"
    fields = psf_to_dict(psf)
    name = fields.pop("family")
    if name not in FAMILIES:
        return "a supplied array"
    units = {parameter.name: parameter.unit for parameter in FAMILIES[name].parameters}
    stated = [
        f"{FIELD_NAMES.get(key, key.replace('_', ' '))} {_product(value)} {units[key]}".rstrip()
        for key, value in fields.items()
        if key != "fwhm" and value and not isinstance(value, bool)
    ]
    name = FAMILY_NAMES.get(name, name)
    model = f"{'an' if name[0] in 'Ae' else 'a'} {name} model"
    return f"{model} ({', '.join(stated)})" if stated else model


def noise_text(noise: Noise) -> str:
    """The model, with its numbers in the image's units."""
    if not noise.gain:
        return f"Gaussian (σ = {noise.sigma:.3g})"
    return (
        f"Poisson-Gaussian (σ = {noise.sigma:.3g} at a level of {noise.offset:.4g}, "
        f"gain {noise.gain:.3g})"
    )


def _restoration(result: Result, program: str) -> list[str]:
    treatments = [channel._treatment for channel in result.channels]
    first, recipe = treatments[0], result.recipe
    planes = " plane by plane" if "Z" in recipe.axes and "Z" not in recipe.space else ""
    sentences = [f"The image was deconvolved{planes} with {program}, by {METHODS[first.method]}."]
    if first.method == "multi-wiener" and any(t.darkest is not None for t in treatments):
        sentences.append("Richardson-Lucy iterates were further terms of the combination.")
    if any(treatment.refinement for treatment in treatments):
        sentences.append(
            "In a second stage that result guided shrinkage in groups of similar patches and in "
            "overlapping cosine blocks, which were mixed by SURE."
        )
    sentences.append(BORDERS[recipe.boundary])
    if first.hot_pixels:
        sentences.append("Any isolated hot or dead pixels were left out and filled in.")
    if first.nonnegative:
        sentences.append("Negative values were removed in a way that conserves local flux.")
    return sentences


def _product(values: float | Sequence[float]) -> str:
    listed = values if isinstance(values, Sequence) else [values]
    return " × ".join(f"{value:.3g}" for value in listed)

"""The evidence as one HTML page that needs no other file. `page.html.jinja` lays it out."""

import base64
import io
from collections.abc import Callable, Collection, Sequence
from importlib import resources
from typing import Any, TypeVar

import jinja2
from matplotlib.figure import Figure

from napari_surelet.errors import chosen
from napari_surelet.evidence.examination import Evidence, examine
from napari_surelet.evidence.frames import combination_text, draw_frames, frames_text
from napari_surelet.evidence.gain import gain_text
from napari_surelet.evidence.methods import methods_text, noise_text, psf_text
from napari_surelet.evidence.plots import PLOTS, SIZE, draw_pictures
from napari_surelet.evidence.residuals import residual
from napari_surelet.evidence.subject import colour_filter_of, subject_of
from napari_surelet.metadata.frames import FrameSummary
from napari_surelet.metadata.units import sizes_text
from napari_surelet.noise.defects import counts_text
from napari_surelet.numerics.arrays import Shape
from napari_surelet.numerics.progress import Progress
from napari_surelet.pipeline import PSFEstimate
from napari_surelet.psf.varying import range_text
from napari_surelet.recipe import Result
from napari_surelet.recipe.channel import RISK_CAVEAT

T = TypeVar("T")
DPI, PICTURES_SIZE, FRAMES_SIZE = 150, (9.2, 4.8), (9.2, 5.2)


def report(
    image: Any,
    result: Result | PSFEstimate,
    *,
    name: str = "",
    estimated: Collection[str] = (),
    axes: str | None = None,
    mask: Any = None,
    variance: Any = None,
    progress: Progress | None = None,
) -> str:
    """One self-contained HTML page on a result, to be saved as UTF-8.

    It holds the findings, pictures and figures of each channel, and ends with a paragraph for a
    paper's methods section. For combined frames it plots each one's figures.
    Arguments that are not listed here are those of `examine`.

    Parameters
    ----------
    name
        Of the image, for the title.
    estimated
        Which of ``"psf"`` and ``"noise"`` were estimated, for that paragraph. The result
        records this, so it is needed only with a stored recipe.

    References
    ----------
    Xue and Blu (2015), doi:10.1109/TIP.2014.2380174

    Examples
    --------
    >>> from napari_surelet import deconvolve, evidence, samples
    >>> image = samples.filaments().observed
    >>> "<title>Deconvolution of cells" in evidence.report(image, deconvolve(image), name="cells")
    True
    """
    names = [estimated] if isinstance(estimated, str) else estimated
    estimated = {chosen("estimated", each, ("psf", "noise")) for each in names}
    layout = subject_of(image, result, axes=axes, mask=mask, variance=variance)[0].layout
    options = {"axes": axes, "mask": mask, "variance": variance, "progress": progress}
    facts = [_channel_facts(result, number) for number in range(layout.channels)]
    if isinstance(result, Result):
        verdicts = residual(image, result, lazy=True, **options)._verdicts
        for rows, verdict in zip(facts, verdicts, strict=True):
            rows["Residual"] = verdict.text if verdict.consistent else f"⚠ {verdict.text}"
    channels = [
        _section(examine(image, result, channel=number, **options), rows, layout.extent)
        for number, rows in enumerate(facts)
    ]
    paragraph, references = methods_text(result, estimated)
    if frames := getattr(image, "frames", ()):
        paragraph = f"{combination_text(frames)} {paragraph}"
    source = (resources.files(__package__) / "page.html.jinja").read_text("utf-8")
    page = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True).render(
        name=name,
        result=result,
        restored=isinstance(result, Result),
        facts=_image_facts(result, layout.axes, layout.shape),
        channels=channels,
        frames=frames and _frames_section(frames),
        paragraph=paragraph,
        references=references,
    )
    # A file's name may hold bytes that are not valid UTF-8, and the page could then not be saved.
    return str(page.encode(errors="replace").decode())


def _image_facts(result: Result | PSFEstimate, axes: str, shape: Shape) -> dict[str, str]:
    rows = {"Image": f"{' × '.join(map(str, shape))} ({axes})"}
    if isinstance(result, Result) and (sizes := result.recipe.pixel_size):
        rows["Pixel size"] = f"{sizes_text(sizes, 4)} ({result.recipe.space})"
    if colour_filter_of(result).spacing > 1:
        rows["Colour filter"] = (
            "Bayer. The figures are in the pixels of one colour, twice as large."
        )
    if result.options.get("region") is not None:
        rows["Region"] = "The fit and the figures use the region that was given."
    if isinstance(result, Result) and result.bad_pixels is not None:
        rows["Bad pixels"] = counts_text(result.bad_pixels)
    return rows


def _channel_facts(result: Result | PSFEstimate, number: int) -> dict[str, str]:
    channel = result.channels[number]
    rows = {
        "PSF": psf_text(channel.psf),
        "FWHM": f"{range_text(channel.psf)} px",
        "Noise": noise_text(channel.noise),
        "Reliable": "yes" if channel.reliable else "no; see the warning above",
    }
    if isinstance(result, Result):
        risk, widths = result.channels[number].risk, result.channels[number].resolution
        rows["Resolution"] = f"FWHM {sizes_text(widths)} px" if any(widths) else "not stated"
        rows["Estimated MSE"] = f"{risk.mse:.4g} ± {risk.std:.2g} (1 σ), {RISK_CAVEAT}"
    return rows


def _section(evidence: Evidence, facts: dict[str, str], extent: Shape) -> dict[str, Any]:
    """What the template shows of one channel. The notes of an unreliable one head the page."""
    if evidence._after is not None:
        facts = facts | {"Measured resolution": gain_text(evidence._gain)}
    titles = [title for title in PLOTS if title != "Field" or evidence._field]
    return {
        "facts": facts,
        "notes": evidence.notes if evidence.reliable else (),
        "whole": evidence._before.shape == extent,
        "stack": len(evidence.space) == 3,
        "pictures": _base64_png(evidence, draw_pictures, PICTURES_SIZE),
        "plots": {title: _base64_png(evidence, PLOTS[title], SIZE) for title in titles},
    }


def _frames_section(frames: Sequence[FrameSummary]) -> dict[str, Any]:
    return {
        "summary": frames_text(frames),
        "left_out": [f"{it.name}: {it.left_out}" for it in frames if it.left_out],
        "plot": _base64_png(frames, draw_frames, FRAMES_SIZE),
    }


def _base64_png(subject: T, draw: Callable[[T, Figure], None], size: tuple[float, float]) -> str:
    figure, png = Figure(figsize=size), io.BytesIO()
    draw(subject, figure)
    figure.savefig(png, format="png", dpi=DPI, bbox_inches="tight", metadata={"Software": None})
    return base64.b64encode(png.getvalue()).decode("ascii")

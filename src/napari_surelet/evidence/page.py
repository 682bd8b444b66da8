"""The evidence as one HTML page that needs no other file."""

import base64
import io
from collections.abc import Collection, Iterable
from html import escape
from typing import Any

from matplotlib.figure import Figure

from napari_surelet.errors import chosen
from napari_surelet.evidence.examination import Evidence, examine
from napari_surelet.evidence.gain import gain_text
from napari_surelet.evidence.methods import methods_text, noise_text, psf_text
from napari_surelet.evidence.plots import PLOTS, SIZE, Draw, draw_pictures
from napari_surelet.evidence.residuals import residual
from napari_surelet.evidence.subject import is_raw, subject_of
from napari_surelet.metadata.units import sizes_text
from napari_surelet.noise.defects import counts_text
from napari_surelet.numerics.progress import Progress
from napari_surelet.pipeline import PSFEstimate
from napari_surelet.psf.varying import range_text
from napari_surelet.recipe import Result
from napari_surelet.recipe.channel import RISK_CAVEAT

DPI, PICTURES_SIZE = 150, (9.2, 4.8)
CAPTIONS = {
    "Blur-SURE": "The estimated error for each width. A good PSF lies near the minimum.",
    "PSF": "Its middle, on a square-root scale, and its profiles with their FWHM.",
    "Spectrum": "The model should follow the points. The result gains power above the noise floor.",
    "Noise": "The variance of the finest detail should follow the model.",
    "Field": "How the PSF changes. Each stick lies along its long axis.",
}
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1e21; background: white;
  max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #d0d4d9; margin-top: 2.5rem }
th { text-align: left; vertical-align: top; padding-right: 1.5rem; white-space: nowrap }
img { width: 100%; max-height: 36rem; object-fit: contain }
figure { margin: 1rem 0; break-inside: avoid }
figcaption { font-size: .875rem; color: #4a4f57 }
.plots { display: grid; gap: 0 1.5rem;
  grid-template-columns: repeat(auto-fit, minmax(min(20rem, 100%), 1fr)) }
.warning { background: #fff4e0; border-left: 6px solid #c75300;
  padding: .75rem 1rem; margin: 1rem 0 }
.warning ul { margin: .25rem 0 0 }
"""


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
    paper's methods section. Arguments that are not listed here are those of `examine`.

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

    kind = "Deconvolution" if isinstance(result, Result) else "PSF estimate"
    # A file's name may hold bytes that are no text, which could not be saved.
    title = escape(f"{kind} of {name}" if name else kind).encode(errors="replace").decode()
    parts = [f"<h1>{title}</h1>"]
    if not result.reliable:
        warning = "<strong>This result is unreliable.</strong>"
        parts.append(f'<div class="warning" role="alert">{warning}{_list(result.notes)}</div>')
    parts.append(_table(_image_facts(result, layout.axes, layout.shape)))
    for number, rows in enumerate(facts):
        evidence = examine(image, result, channel=number, **options)
        if isinstance(result, Result):
            rows["Measured resolution"] = gain_text(evidence._gain)
        parts.append(f"<h2>{f'Channel {number}' if len(facts) > 1 else 'Findings'}</h2>")
        parts += [_table(rows), _list(evidence.notes if evidence.reliable else ())]
        parts += _figures(evidence, whole=evidence._before.shape == layout.extent)
    paragraph, references = methods_text(result, estimated)
    parts += ["<h2>For a methods section</h2>", f"<p>{escape(paragraph)}</p>", _list(references)]
    body = "\n".join(parts)
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title>\n<style>{STYLE}</style>\n</head>\n"
        f"<body>\n{body}\n</body>\n</html>\n"
    )


def _image_facts(result: Result | PSFEstimate, axes: str, shape: Iterable[int]) -> dict[str, str]:
    rows = {"Image": f"{' × '.join(map(str, shape))} ({axes})"}
    if isinstance(result, Result) and (sizes := result.recipe.pixel_size):
        rows["Pixel size"] = f"{sizes_text(sizes, 4)} ({result.recipe.space})"
    if is_raw(result):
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


def _figures(evidence: Evidence, whole: bool) -> list[str]:
    shown = "The image" if whole else "A part of the image that has much contrast"
    if len(evidence.space) == 3:
        shown += ", in its most varied plane"
    contrast = "" if evidence._after is None else ", at the same contrast before and after"
    titles = (title for title in PLOTS if title != "Field" or evidence._field)
    plots = (_figure(evidence, PLOTS[title], SIZE, title, CAPTIONS[title]) for title in titles)
    return [
        _figure(evidence, draw_pictures, PICTURES_SIZE, "Pictures", f"{shown}{contrast}."),
        f'<div class="plots">{"".join(plots)}</div>',
    ]


def _figure(
    evidence: Evidence, draw: Draw, size: tuple[float, float], title: str, caption: str
) -> str:
    figure, png = Figure(figsize=size), io.BytesIO()
    draw(evidence, figure)
    figure.savefig(png, format="png", dpi=DPI, bbox_inches="tight", metadata={"Software": None})
    data = base64.b64encode(png.getvalue()).decode("ascii")
    return (
        f'<figure><img alt="{title}" src="data:image/png;base64,{data}">'
        f"<figcaption><b>{title}.</b> {caption}</figcaption></figure>"
    )


def _table(rows: dict[str, str]) -> str:
    cells = (f"<tr><th>{escape(key)}</th><td>{escape(it)}</td></tr>" for key, it in rows.items())
    return f"<table>{''.join(cells)}</table>"


def _list(items: Iterable[str]) -> str:
    listed = "".join(f"<li>{escape(item)}</li>" for item in items)
    return f"<ul>{listed}</ul>" if listed else ""

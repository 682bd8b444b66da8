"""What was found: as plain data for a layer's metadata, and in words for the panel."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

from napari_surelet.plugin.request import LayerFit
from napari_surelet.psf.stored import psf_to_dict

TITLES = {"anisotropic": "Elliptical Gaussian"}


@dataclass(frozen=True)
class Summary:
    """A fit in words. The notes are reasons for doubt unless it is `reliable`."""

    name: str
    text: str
    notes: list[str]
    reliable: bool

    @classmethod
    def of(cls, fitted: LayerFit, *last_lines: str) -> Self:
        facts, paragraphs, notes = records(fitted), [], []
        for name, own in zip(fitted.source.channel_names, facts, strict=True):
            heading = [sentence(name)] if name else []
            paragraphs.append("\n".join([*heading, *_lines(own, fitted)]))
            for note in own["notes"]:
                shared = all(note in other["notes"] for other in facts)
                notes.append(note if shared else f"{sentence(name)}: {note}")
        gap = "\n\n" if len(paragraphs) > 1 else "\n"
        text = gap.join(filter(None, [*paragraphs, "\n".join(last_lines)]))
        reliable = all(own["reliable"] for own in facts)
        return cls(fitted.source.name, text, list(dict.fromkeys(notes)), reliable)


def records(fitted: LayerFit) -> list[dict[str, Any]]:
    """JSON-safe facts about each channel."""
    return [
        {
            # A measured kernel is the data of the PSF layer already.
            "psf": {key: it for key, it in psf_to_dict(channel.psf).items() if key != "kernel"},
            "fwhm": [float(width) for width in channel.psf.fwhm],
            "noise": asdict(channel.noise),
            **({"risk": asdict(channel.risk)} if hasattr(channel, "risk") else {}),
            "reliable": bool(channel.reliable) and not fitted.doubts,
            "notes": [*channel.notes, *fitted.doubts],
        }
        for channel in fitted.result.channels
    ]


def bad_pixel_line(counts: Mapping[str, int]) -> str:
    found = ", ".join(f"{count:,} {kind}" for kind, count in counts.items() if count)
    return f"Bad pixels: {found or 'none'}"


def family_title(name: str) -> str:
    return TITLES.get(name, name.replace("-", " ").title())


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def product(values: Iterable[float]) -> str:
    return " × ".join(f"{value:.3g}" for value in values)


def _lines(facts: dict[str, Any], fitted: LayerFit) -> Iterable[str]:
    fwhm, noise, risk = facts["fwhm"], facts["noise"], facts.get("risk")
    yield f"PSF: {family_title(facts['psf']['family'])}"
    yield f"FWHM: {product(fwhm)} px ({', '.join(fitted.space)})"
    if sizes := fitted.source.calibration(fitted.space):
        lengths = (width * size for width, size in zip(fwhm, sizes[0], strict=True))
        yield f"FWHM: {product(lengths)} {sizes[1]}"
    photons = f", gain {noise['gain']:.3g}, offset {noise['offset']:.5g}" if noise["gain"] else ""
    mapped = ", from the variance map" if fitted.variance is not None else ""
    yield f"Noise: σ {noise['sigma']:.3g}{photons}{mapped}"
    if risk and (risk["mse"] > 0 or risk["std"]):
        yield f"Estimated error: {_error(risk['mse'], risk['std'])} RMS"


def _error(mse: float, std: float) -> str:
    """The root of the risk with its error bar, or a bound where the risk may well be zero."""
    if mse < 2 * std:
        return f"below {math.sqrt(max(mse, 0) + 2 * std):.3g}"
    return f"{float(f'{math.sqrt(mse):.3g}'):g} ± {std / (2 * math.sqrt(mse)):.2g}"

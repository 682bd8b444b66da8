"""What the panel says: the core's findings, notes and errors, in the names of its fields."""

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

from napari_surelet.errors import Fault, InputError, Message
from napari_surelet.evidence.gain import Gain, gain_text
from napari_surelet.metadata.units import sizes_text
from napari_surelet.noise.model import noise_fields
from napari_surelet.options import OPTIONS
from napari_surelet.plugin.request import LayerFit
from napari_surelet.psf.families import FAMILIES
from napari_surelet.psf.stored import VARYING, psf_fields
from napari_surelet.recipe.channel import RISK_CAVEAT, Channel, ChannelFindings, gathered

POINTS = "; choose the sources with a Points layer."
# By a message's code, the advice that replaces that for scripts.
ADVICE = {
    Fault.INVALID: "; give {wanted}",
    Fault.MISSING_FIELD: "; fill {them} in, or leave every field out to estimate it",
    Fault.MISSING_PIXEL_SIZE: "; fill in Pixel size",
    "immersion-assumed": "; if it does not, fill in Immersion index.",
    "not-aligned": "; align an image of beads, save its recipe, and take the alignment from that.",
    "psf-cleaned": ".",
    "psf-stated": "; to estimate it, choose a family under PSF.",
    **dict.fromkeys((Fault.NO_SOURCES, "narrower-sources", "unlike-sources"), POINTS),
}

logger = logging.getLogger(__name__)


def in_panel_words(text: str) -> str:
    """A note or an error as a sentence that names fields, and not arguments."""
    text = sentence(Message(text).reworded(_as_field, ADVICE))
    return text if text.endswith((".", "?")) else f"{text}."


def _as_field(name: str, value: str) -> str:
    fields = {key: it for family in FAMILIES.values() for key, it in family.parameters.items()}
    title = sentence(known.title) if (known := OPTIONS.get(name) or fields.get(name)) else name
    return title if value in ("", "True") else f"{title}: {sentence(value)}"


def explained(error: Exception) -> str:
    """An error as a plain message. One that is not the user's doing is logged in full."""
    if isinstance(error, InputError):
        return in_panel_words(error._message)
    if isinstance(error, MemoryError):
        return "The memory ran out; close other layers, or write the result to disk."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    logger.error("A task failed", exc_info=error)
    return in_panel_words(f"Failed with {type(error).__name__}: {error}")


def sentence(text: str) -> str:
    """With a capital first letter. A Greek one is a symbol, and stays as it is."""
    return text[:1].upper() + text[1:] if text[:1].isascii() else text


@dataclass(frozen=True)
class Summary:
    """A fit in words. The notes are reasons for doubt unless it is `reliable`."""

    name: str
    text: str
    notes: list[str]
    reliable: bool

    @classmethod
    def of(cls, fitted: LayerFit, *last_lines: str, gains: Sequence[Gain | None] = ()) -> Self:
        """`gains` has one for each channel, if they were measured."""
        result, names = fitted.doubted, list(map(sentence, fitted.source.channel_names))
        paragraphs = []
        for number, facts in enumerate(records(fitted)):
            measured = [f"Measured resolution: {gain_text(gains[number])}"] if gains else []
            paragraphs.append("\n".join([names[number], *_lines(facts, fitted), *measured]).strip())
        gap = "\n\n" if len(paragraphs) > 1 else "\n"
        text = gap.join(filter(None, [*paragraphs, "\n".join(last_lines)]))
        notes = list[str](gathered(result.channels, names))
        return cls(fitted.source.name, text, notes, result.reliable)


def records(fitted: LayerFit) -> list[dict[str, Any]]:
    """JSON-safe facts about each channel."""
    return [_record(channel) for channel in fitted.doubted.channels]


def _record(channel: ChannelFindings) -> dict[str, Any]:
    facts = {
        "psf": psf_fields(channel.psf),
        "fwhm": [float(width) for width in channel.psf.fwhm],
        "noise": noise_fields(channel.noise),
        "reliable": bool(channel.reliable),
        "notes": list(map(str, channel.notes)),
    }
    if isinstance(channel, Channel):
        facts |= {"risk": asdict(channel.risk), "resolution": list(channel.resolution)}
        facts |= {"shift": list(channel.shift), "magnification": channel.magnification}
    return facts


def family_title(name: str) -> str:
    return sentence(FAMILIES[name].title if name in FAMILIES else name)


def _lines(facts: dict[str, Any], fitted: LayerFit) -> Iterable[str]:
    fwhm, noise, risk = facts["fwhm"], facts["noise"], facts.get("risk")
    where = " at the centre" if VARYING in facts["psf"] else ""
    yield f"PSF: {fitted.stated or family_title(facts['psf']['family'])}"
    yield f"FWHM: {sizes_text(fwhm)} px ({', '.join(fitted.space)}){where}"
    if sizes := fitted.source.calibration(fitted.space):
        lengths = (width * size for width, size in zip(fwhm, sizes[0], strict=True))
        yield f"FWHM: {sizes_text(lengths)} {sizes[1]}"
    if any(widths := facts.get("resolution", ())):
        yield f"FWHM of the result: {sizes_text(widths)} px"
    photons = f", gain {noise['gain']:.3g}, offset {noise['offset']:.5g}" if noise["gain"] else ""
    mapped = ", from the variance map" if fitted.result.options["variance"] is not None else ""
    yield f"Noise: σ {noise['sigma']:.3g}{photons}{mapped}"
    if risk and (risk["mse"] > 0 or risk["std"]):
        yield f"Estimated error: {_error(risk['mse'], risk['std'])} RMS, {RISK_CAVEAT}"


def _error(mse: float, std: float) -> str:
    """The root of the risk with its error bar, or a bound where the risk may well be zero."""
    if mse < 2 * std:
        return f"below {math.sqrt(max(mse, 0) + 2 * std):.3g}"
    return f"{float(f'{math.sqrt(mse):.3g}'):g} ± {std / (2 * math.sqrt(mse)):.2g}"

"""The core's notes and errors, in the words of the panel."""

import logging

from napari_surelet.errors import Fault, InputError, Message
from napari_surelet.options import OPTIONS
from napari_surelet.psf.families import FAMILIES

# By a message's code, the way out where that of a script does not apply.
POINTS = "; choose the sources with a Points layer."
ADVICE = {
    Fault.INVALID: "; give {wanted}",
    Fault.MISSING_FIELD: "; fill {them} in{other}",
    Fault.MISSING_PIXEL_SIZE: "; fill in Pixel size",
    "immersion-assumed": "; if it does not, fill in Immersion index.",
    "psf-cleaned": ".",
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

"""What an output records about its restoration."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from napari_surelet.recipe import Recipe


@dataclass(frozen=True, kw_only=True)
class Record:
    """How an image was restored.

    Attributes
    ----------
    software
        The package and its version.
    source
        The name of the input file, if there was one.
    source_digest
        Identifies that file's content and the image in it, if the command restored it.
    settings
        The options that the command was given.
    reliable
        False if there is reason to doubt the image.
    notes
        The reasons, and anything else worth knowing.
    """

    software: str
    source: str
    source_digest: str = ""
    settings: Mapping[str, Any]
    reliable: bool
    notes: tuple[str, ...]
    _recipe: Any = field(repr=False)

    @property
    def recipe(self) -> Recipe:
        """The recipe that was applied."""
        return Recipe.from_json(json.dumps(self._recipe))

"""The recipe: all that is needed to restore an image, and the result of applying it."""

from napari_surelet.recipe.channel import Channel, Risk
from napari_surelet.recipe.recipe import Recipe, Result

__all__ = ["Channel", "Recipe", "Result", "Risk"]

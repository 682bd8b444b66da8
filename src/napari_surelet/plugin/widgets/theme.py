"""napari's themes for plots."""

from typing import Any

from napari.utils.theme import get_theme


def plot_colours(theme_name: str) -> dict[Any, Any]:
    """As matplotlib's settings."""
    theme = get_theme(theme_name)
    ground, text, line = (it.as_hex() for it in (theme.background, theme.text, theme.secondary))
    return {
        **dict.fromkeys(("figure.facecolor", "axes.facecolor", "legend.facecolor"), ground),
        **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), text),
        **dict.fromkeys(("axes.edgecolor", "grid.color", "legend.edgecolor"), line),
        "font.size": 8,
    }

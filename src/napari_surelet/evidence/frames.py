"""What became of each of some combined frames: in words, as a table and as a plot."""

import csv
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import rcParams, ticker
from matplotlib.figure import Figure

from napari_surelet.metadata.frames import FrameSummary
from napari_surelet.metadata.text import cell

COLUMNS = (
    "frame", "name", "used", "shift_z_px", "shift_y_px", "shift_x_px", "rotation_deg", "scale",
    "sky", "fwhm_px", "weight", "rejected_pixels", "exposure_s", "left_out",
)  # fmt: skip
# The columns of each plot, by its label.
PLOTTED = {
    "Shift (px)": ("shift_x_px", "shift_y_px", "shift_z_px"),
    "Seeing (px)": ("fwhm_px",),
    "Brightness": ("scale",),
    "Sky": ("sky",),
    "Weight": ("weight",),
    "Rejected pixels": ("rejected_pixels",),
}
# A legend beside the title, where it hides no point.
ABOVE: dict[str, Any] = {
    "loc": "lower right", "bbox_to_anchor": (1, 1), "borderpad": 0, "borderaxespad": 0.3,
    "columnspacing": 0.4, "handlelength": 0.5, "handletextpad": 0.3,
}  # fmt: skip


def frames_text(frames: Sequence[FrameSummary]) -> str:
    """How many were used, in one sentence."""
    used = [it for it in frames if not it.left_out]
    widths, times = [it.fwhm or 0 for it in used], [it.exposure or 0 for it in used]
    count = f"all {len(used)}" if len(used) == len(frames) else f"{len(used)} of {len(frames)}"
    exposure = f", {sum(times):,.6g} s in all" if all(times) else ""
    seeing = f"{min(widths):.2g} to {max(widths):.2g} px"
    return f"Combined {count} frames{exposure}, with a FWHM of {seeing}."


def combination_text(frames: Sequence[FrameSummary]) -> str:
    """For a methods section."""
    return (
        f"The image is the mean of {sum(not it.left_out for it in frames)} frames. Each was "
        "registered on the first, matched to its sky and brightness, and weighted by the square of "
        "its brightness over its noise and its FWHM. Pixels that disagreed with the other frames "
        "were rejected."
    )


def frames_csv(frames: Sequence[FrameSummary]) -> str:
    """A line for each. The byte-order mark tells Excel that it is UTF-8."""
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS)
    writer.writeheader()
    writer.writerows({key: cell(it) for key, it in row.items()} for row in _rows(frames))
    return "\N{BYTE ORDER MARK}" + text.getvalue()


def draw_frames(frames: Sequence[FrameSummary], figure: Figure) -> None:
    """Each figure against the frame's number."""
    figure.clear()
    figure.set_layout_engine("constrained")
    grid = figure.subplots(len(PLOTTED) // 2, 2, sharex=True)
    rows, left = _rows(frames), [at for at, it in enumerate(frames) if it.left_out]
    for axes, (label, names) in zip(grid.flat, PLOTTED.items(), strict=True):
        for name in names:
            values = np.array([it.get(name) for it in rows], float)
            if np.isfinite(values).any():
                axes.plot(values, ".-", linewidth=0.8, label=name.removeprefix("shift_")[0].upper())
        if len(names) > 1:
            axes.legend(**ABOVE, fontsize="x-small", ncols=3, frameon=False).set_in_layout(False)
        elif label != "Sky":
            axes.set_ylim(0, 1.1 * axes.dataLim.y1 or 1)
        shade = {"color": rcParams["text.color"], "alpha": 0.15, "linewidth": 0}
        place = axes.get_xaxis_transform()
        axes.broken_barh([(at - 0.5, 1) for at in left], (0, 1), transform=place, **shade)
        axes.set_title(label, fontsize="small", loc="left", pad=3)
        axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True))
    for axes in grid[-1]:
        axes.set(xlabel="Frame", xlim=(-0.5, len(frames) - 0.5))


def _rows(frames: Sequence[FrameSummary]) -> list[dict[str, Any]]:
    return [_row(number, frame) for number, frame in enumerate(frames)]


def _row(number: int, frame: FrameSummary) -> dict[str, Any]:
    row = {"frame": number, "name": frame.name, "used": "no" if frame.left_out else "yes"}
    if frame.left_out or frame.shift is None:
        return row | {"left_out": frame.left_out}
    shifts = zip("xyz", reversed(frame.shift), strict=False)
    return row | {
        **{f"shift_{axis}_px": shift for axis, shift in shifts},
        "rotation_deg": frame.rotation,
        "scale": frame.scale,
        "sky": frame.sky,
        "fwhm_px": frame.fwhm,
        "weight": frame.weight,
        "rejected_pixels": frame.rejected,
        "exposure_s": frame.exposure,
    }

"""``surelet psf``: the PSF and the noise of a file, for people or as JSON."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_surelet.cli import terminal
from napari_surelet.cli.parsing import ParsedFlags
from napari_surelet.cli.plan import OutputNames
from napari_surelet.cli.side_files import psf_image
from napari_surelet.cli.summary import ChannelSummary
from napari_surelet.cli.terminal import say
from napari_surelet.inputs.stated import channel_infos
from napari_surelet.io import Image, staged, write
from napari_surelet.io.reading import number_of
from napari_surelet.io.writing.atomic import check_free
from napari_surelet.io.writing.files import output_format
from napari_surelet.metadata.axes import in_zyx_order
from napari_surelet.noise.model import noise_fields
from napari_surelet.numerics.progress import Progress
from napari_surelet.pipeline import estimate_psf
from napari_surelet.psf.beads import Beads, mean_alone
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import PSF
from napari_surelet.psf.stored import psf_fields
from napari_surelet.psf.varying import VaryingPSF, at_centre, range_text, width_range

FORMAT, VERSION = "napari-surelet estimate", 1


@dataclass(frozen=True)
class _ChannelEstimate:
    psf: PSF
    summary: ChannelSummary
    reliable: bool
    notes: tuple[str, ...]

    @property
    def varying(self) -> VaryingPSF | None:
        psf = self.psf.varying if isinstance(self.psf, Beads) else self.psf
        return psf if isinstance(psf, VaryingPSF) else None


def print_estimate(flags: Mapping[str, Any]) -> int:
    """Run the command, and return its exit status."""
    path, output = Path(flags["path"]).expanduser(), flags["output"]
    try:
        settings = ParsedFlags.of(flags)
        if output:
            output_format(output)
            OutputNames([path, *settings.files]).claim(output)
            check_free(output, flags["overwrite"])
    except Exception as error:
        say(f"Error: {terminal.explained(error)}", error=True)
        return terminal.WRONG_USAGE
    try:
        bar = terminal.ProgressBar(1, quiet=False)
        with terminal.command_run(), bar.shown():
            bar.begin(path.name, 0)
            images = settings.images(path)
            estimates = [(image, _estimate(image, settings, bar)) for image in images]
            if output:
                kernels = [
                    psf_image([each.psf for each in own], "".join(own[0].summary.fwhm), image)
                    for image, own in estimates
                ]
                write(output, kernels, overwrite=flags["overwrite"])
    except KeyboardInterrupt:
        return terminal.INTERRUPTED
    except Exception as error:
        say(f"Error: {path}: {terminal.explained(error)}", error=True)
        return terminal.FAILED
    if flags["as_json"]:
        listed = [_plain(image, channels) for image, channels in estimates]
        fields = {"format": FORMAT, "version": VERSION, "input": str(path), "images": listed}
        print(json.dumps(fields, indent=1))
        return 0
    for image, channels in estimates:
        title = f"{path}[{number_of(image)}] {image.name}".strip() if len(images) > 1 else path
        for line in _lines(str(title), channels):
            say(line)
    if output:
        varies = any(each.varying for _, channels in estimates for each in channels)
        say(f"The PSF is in {output}" + (", without its change over the field" if varies else ""))
    return 0


def _estimate(image: Image, settings: ParsedFlags, progress: Progress) -> list[_ChannelEstimate]:
    image = staged(image, None, progress)
    arguments = settings.arguments(image)
    model = arguments.pop("psf", "auto")
    models = model if isinstance(model, list) else [model] * len(channel_infos(image))
    if all(isinstance(each, Beads) for each in models):
        space = in_zyx_order(axis for axis, size in image.sizes.items() if size > 1)
        models = list(map(mean_alone, models)) if arguments.get("varying") is False else models
        found: list[Any] = [(psf, None, True, psf.notes) for psf in models]
    else:
        estimate = estimate_psf(image, model, **arguments, progress=progress)
        space = estimate.space
        found = [(it.psf, it.noise, it.reliable, it.notes) for it in estimate.channels]
    channels = []
    for info, (psf, noise, reliable, notes) in zip(channel_infos(image), found, strict=True):
        summary = ChannelSummary.of(info.name, image, space[-len(psf.fwhm) :], psf, noise)
        notes = tuple(dict.fromkeys(map(terminal.in_flags, notes)))
        channels.append(_ChannelEstimate(psf, summary, bool(reliable), notes))
    return channels


def _plain(image: Image, channels: list[_ChannelEstimate]) -> dict[str, Any]:
    described = [
        {
            "name": each.summary.name,
            "psf": psf_fields(each.psf),
            "fwhm_px": each.summary.fwhm,
            "fwhm": each.summary.lengths,
            "fwhm_range_px": width_range(each.varying or each.psf),
            "noise": each.summary.noise and noise_fields(each.summary.noise),
            "reliable": each.reliable,
            "notes": each.notes,
        }
        for each in channels
    ]
    return {
        "series": number_of(image),
        "name": image.name,
        "axes": image.axes,
        "unit": image.unit if image.spacing else None,
        "channels": described,
    }


def _lines(title: str, channels: list[_ChannelEstimate]) -> Iterator[str]:
    for number, each in enumerate(channels):
        summary, noise = each.summary, each.summary.noise
        yield f"{title}, channel {number} {summary.name}".strip() if len(channels) > 1 else title
        if isinstance(each.psf, Beads):
            used, left = len(each.psf.positions), len(each.psf.rejected)
            yield f"  PSF       the mean of {used} source(s); {left} left out"
        elif isinstance(at_centre(each.psf), Measured):
            yield "  PSF       measured; save it with -o"
        else:
            yield f"  PSF       {_as_flag(at_centre(each.psf))}"
        yield f"  FWHM      {summary.widths()} along {''.join(summary.fwhm)}"
        if varying := each.varying:
            yield f"  Range     {range_text(varying)} px"
        if noise:
            names = ("sigma", "gain", "offset") if noise.gain else ("sigma",)
            yield "  Noise     " + ",".join(f"{key}={getattr(noise, key):.5g}" for key in names)
        yield f"  Reliable  {'yes' if each.reliable else 'NO'}"
        yield from (f"  {note}" for note in each.notes)


def _as_flag(psf: PSF) -> str:
    """A model as ``--psf`` takes it."""
    fields = psf_fields(psf)
    family = fields.pop("family")
    lists = {k: v if isinstance(v, list) else [v] for k, v in fields.items() if v is not False}
    pairs = (f"{key}={','.join(f'{v:.4g}' for v in values)}" for key, values in lists.items())
    return f"{family}:{','.join(pairs)}"

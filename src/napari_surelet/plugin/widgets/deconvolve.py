"""The Deconvolve widget: a panel with a live preview, recipes and streaming to disk."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image
from qtpy.QtWidgets import QCheckBox

from napari_surelet.errors import InputError
from napari_surelet.options import SHOWING
from napari_surelet.plugin import pyramid, tasks
from napari_surelet.plugin.request import LayerCall, LayerFit, LayerRequest
from napari_surelet.plugin.widgets import dialogs
from napari_surelet.plugin.widgets.comparison import FlipButton
from napari_surelet.plugin.widgets.controls import PlainLabel, button
from napari_surelet.plugin.widgets.forms.offers import Offers, are_channels
from napari_surelet.plugin.widgets.forms.sliders import ValueSlider, WidthSlider
from napari_surelet.plugin.widgets.job import BackgroundJob, Task
from napari_surelet.plugin.widgets.panel import Panel
from napari_surelet.plugin.widgets.preview import Preview
from napari_surelet.plugin.wording import Summary
from napari_surelet.recipe import Recipe
from napari_surelet.recipe.channel import recipe_of
from napari_surelet.recipe.recipe import channel_by_channel
from napari_surelet.recipe.stored import read_text

ACTION = "Deconvolve"
RECIPE_SUFFIX = ".json"
CROPPED = "The preview covers the middle of the view. Pan to move it."
TOO_LARGE = (
    "The result takes {}, too much for memory. It will be written to an OME-Zarr store that you "
    "choose. The preview needs no disk."
)
# The tooltips of two sliders.
SHARPNESS = (
    "Drag to the right for a sharper result. The figure is the FWHM of the result's own "
    "PSF. Empty Sharpness under Options to return to the automatic one."
)
DENOISE = (
    "Drag to the left to keep some of the noise. At 0 the result is sharpened and has the "
    "input's own noise, which is what source finders expect."
)


class DeconvolveWidget(Panel):
    """Restores layers, with a live preview of the visible region."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer, ACTION, estimating=False)
        self._stores: dict[str, Path] = {}
        self._restored: list[tuple[Image, Any]] = []
        self.offers = Offers(self.settings, self._load_beads)
        self._above_options.addWidget(self.offers)
        self.preview = Preview(self._viewer, self.calls, self.native)
        self.preview_box = QCheckBox("Live preview")
        self.preview_box.setToolTip("Restore only what is in view, as you pan and change settings.")
        self.width_slider, self.flip_button = WidthSlider(), FlipButton(self._viewer)
        self.disk_notice, self.crop_notice = PlainLabel(), PlainLabel()
        self.save_button = button(
            "Save recipe…",
            "Keep this PSF, noise and fit, to treat other images alike.",
            self._save_recipe,
        )
        self.load_button = button(
            "Load recipe…", "Restore with a saved recipe, and estimate nothing.", self._load_recipe
        )
        self.sharpness_slider = ValueSlider("Sharpness {:.1f} px", 0.1, SHARPNESS, inverted=True)
        self.denoise_slider = ValueSlider("Denoise {:.2f}", 0.05, DENOISE)
        self._sliders = self.sharpness_slider, self.denoise_slider, self.width_slider
        self._showing = [self.settings[name].value for name in SHOWING]
        for widget in (self.disk_notice, self.preview_box, *self._sliders, self.crop_notice):
            self._below_button.addWidget(widget)
        self._actions.addWidget(self.flip_button, 0, 1)
        self._actions.addWidget(self.save_button, 1, 1)
        self.settings.native.layout().addWidget(self.load_button)
        self.save_button.hide()
        self.preview_box.toggled.connect(self._switch_preview)
        self.width_slider.dragged.connect(self._try_width)
        self.sharpness_slider.dragged.connect(partial(self._set_option, "resolution", "{:.1f}"))
        self.denoise_slider.dragged.connect(partial(self._set_option, "denoise", "{:g}"))
        self.preview.started.connect(partial(self.progress.follow, patient=True))
        self.preview.fitted.connect(self._preview_fitted)
        self.preview.shown.connect(self._preview_shown)
        self.preview.failed.connect(self._show_error)
        self._attach(True)

    def calls(self) -> list[LayerCall]:
        calls, sources = super().calls(), self._sources()
        if (recipe := self.psf.recipe) and are_channels(sources):
            pairs = zip(calls, channel_by_channel(recipe, len(calls)), strict=True)
            calls = [replace(call, psf=own) for call, own in pairs]
        return self.offers.completed(calls, sources)

    def tasks(self, requests: list[LayerRequest]) -> list[Task] | None:
        self._stores, names = {}, [request.source.name for request in requests]
        if self._to_disk():
            proposal = f"{names[0]} restored" if len(names) == 1 else "restored"
            path = dialogs.save_path(self.native, "Write the result to", proposal, pyramid.SUFFIX)
            if path is None:
                return None
            paths = dialogs.one_each(path, names, pyramid.SUFFIX)
            self._stores = dict(zip(names, paths, strict=True))
        self.preview_box.setChecked(False)
        return [partial(tasks.restore, it, self._stores.get(it.source.name)) for it in requests]

    def _to_disk(self) -> bool:
        return self.settings.lazy.value or not tasks.fits_in_memory(self._result_bytes())

    def _result_bytes(self) -> int:
        images = 1 + self.settings.uncertainty.value + self.settings.remove_haze.value
        return int(images * sum(source.result_bytes for source in self._sources()))

    def _follow_forms(self) -> None:
        super()._follow_forms()
        self.offers.describe(self._sources(), self.psf.recipe is not None)
        size = self._result_bytes()
        self.run_button.setText(f"{ACTION} to disk…" if self._to_disk() else ACTION)
        too_large = not tasks.fits_in_memory(size)
        self.disk_notice.say(TOO_LARGE.format(tasks.size_text(size)) if too_large else "")
        before, self._showing = self._showing, [self.settings[name].value for name in SHOWING]
        if before == self._showing:
            self.preview.invalidate()
        else:
            self.preview.refocus()

    def _forget_removed(self) -> None:
        super()._forget_removed()
        self.flip_button.refresh()
        self._restored = [pair for pair in self._restored if pair[1] in self._viewer.layers]
        if any(layer not in self._viewer.layers for pair in self.preview.pairs for layer in pair):
            self.preview_box.setChecked(False)

    def _set_job(self, job: BackgroundJob | None) -> None:
        super()._set_job(job)
        for widget in (self.preview_box, self.offers):
            widget.setEnabled(not self.running)

    def _close(self) -> None:
        super()._close()
        self.preview_box.setChecked(False)
        self.flip_button.compare([])

    def _delivered(self, pairs: list[tuple[Image, Any]]) -> None:
        self._restored = pairs
        self.flip_button.compare(pairs)
        for call, fitted in zip(self._last_calls, self._fits, strict=True):
            if store := self._stores.get(fitted.source.name):
                # No store is ever replaced, so the script writes beside this one.
                call.options["store"] = dialogs.unused(store, pyramid.SUFFIX)

    def _set_result(self, calls: Sequence[LayerCall], fits: Sequence[LayerFit]) -> None:
        super()._set_result(calls, fits)
        self.save_button.setVisible(bool(fits))

    def _switch_preview(self, on: bool) -> None:
        self.preview.switch(on)
        if not on:
            self.flip_button.compare(self._restored)
            for widget in (*self._sliders, self.crop_notice):
                widget.hide()

    def _try_width(self, width: float) -> None:
        self.psf.use_model(self.width_slider.psf_at(width))

    def _set_option(self, option: str, template: str, value: float) -> None:
        self.settings[option].value = template.format(value)

    def _preview_fitted(self, fits: list[LayerFit]) -> None:
        self.report.show_summaries([Summary.of(fitted) for fitted in fits])
        channel = fits[0].result.channels[0]
        self.width_slider.follow(None if self.psf.recipe else channel.psf)
        self.sharpness_slider.show_value(recipe_of(channel).resolution[-1], 0, channel.psf.fwhm[-1])
        self.denoise_slider.show_value(channel.denoise, 0, 1)
        self._set_result(self.calls(), fits)

    def _preview_shown(self) -> None:
        self.flip_button.compare(self.preview.pairs)
        self.crop_notice.say(CROPPED if self.preview.cropped else "")

    def _save_recipe(self) -> None:
        names = [fitted.source.name for fitted in self._fits]
        recipes = [fitted.result.recipe for fitted in self._fits]
        if together := _as_one_recipe(self._fits):
            names, recipes = names[:1], [together]
        proposal = f"{names[0]} recipe" if len(names) == 1 else "recipe"
        if path := dialogs.save_path(self.native, "Save the recipe", proposal, RECIPE_SUFFIX):
            paths = dialogs.one_each(path, names, RECIPE_SUFFIX)
            try:
                for recipe, each in zip(recipes, paths, strict=True):
                    each.write_text(recipe.to_json(), "utf-8")
            except OSError as error:
                self._show_error(error)
            else:
                self.report.confirmation.say(f"Saved {', '.join(each.name for each in paths)}.")

    def _load_recipe(self) -> None:
        self._open_recipe("Load a recipe", self.psf.use_recipe)

    def _load_beads(self) -> None:
        self._open_recipe("Choose the recipe of aligned beads", self.offers.use_beads)
        self.preview.invalidate()

    def _open_recipe(self, title: str, use: Callable[[str, Recipe], None]) -> None:
        if path := dialogs.open_path(self.native, title, RECIPE_SUFFIX):
            try:
                use(path.name, Recipe.from_json(read_text(path)))
            except (InputError, OSError) as error:
                self._show_error(error)


def _as_one_recipe(fits: Sequence[LayerFit]) -> Recipe | None:
    """That of layers which were aligned as the channels of one image."""
    recipes: list[Recipe] = [fitted.result.recipe for fitted in fits]
    channels = tuple(channel for recipe in recipes for channel in recipe.channels)
    alike = len({it.space for it in recipes}) == 1 and are_channels([it.source for it in fits])
    if not alike or not any(recipe_of(channel).alignment for channel in channels):
        return None
    return replace(recipes[0], axes="C" + recipes[0].axes.replace("C", ""), channels=channels)

"""The visible region, restored in the background whenever the view or the settings change."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer
from qtpy.QtCore import QObject, Signal

from napari_surelet.errors import InputError
from napari_surelet.numerics.arrays import Region
from napari_surelet.numerics.progress import Progress
from napari_surelet.options import SHOWING, Options
from napari_surelet.plugin.layers.contrast import SAME, STRETCH_KEY, match_contrast
from napari_surelet.plugin.layers.geometry import middle_of, visible_box
from napari_surelet.plugin.layers.results import (
    SEE_THROUGH,
    NewLayer,
    add_layer,
    preview_layer,
    results_of,
)
from napari_surelet.plugin.request import LayerCall, LayerFit, LayerRequest
from napari_surelet.plugin.sharpening import SharpestPart
from napari_surelet.plugin.snapshot import LayerSnapshot
from napari_surelet.plugin.versions import camera_of, remove_layer, resize_events
from napari_surelet.plugin.widgets.controls import single_shot
from napari_surelet.plugin.widgets.job import BackgroundJob, CancelledError
from napari_surelet.recipe.channel import recipe_of

# The longest side of a preview, for a plane and for what is restored or shown in 3-D.
PLANE_SIDE, STACK_SIDE = 1024, 256
# A plane of a stack needs its neighbours anyway, so this many are restored at once.
SLAB = 16
# Changes that come this close together, as those of one gesture do, make one request.
GATHER_MS = 15
# Work on old settings may run on for this long, so that a slider shows its effect as it moves.
GRACE_MS = 600
STAGE = "Restoring the view"
# What a preview layer takes over from its source whenever it changes there.
LOOKS = ("contrast_limits", "gamma", "colormap")


class _View(NamedTuple):
    box: Region | None
    showing: Options


class _Restored(NamedTuple):
    """The fit as it was made, the fit at the view's sharpness and noise, and the view's pixels."""

    fitted: LayerFit
    focused: LayerFit
    sharpest: SharpestPart | None
    layer: NewLayer | None


@dataclass(eq=False)
class _PreviewState:
    """One source's preview under the present settings."""

    source: Image
    request: LayerRequest
    """It leaves out the options in `SHOWING`, so that one fit serves for any."""
    showing: Options
    fitted: LayerFit | None = None
    sharpest: SharpestPart | None = None
    view: _View | None = None
    """What the layer shows."""
    cropped: bool = False


class Preview(QObject):
    """One job runs at a time. When it ends, only the latest view and settings are taken up."""

    started = Signal(object)  # type: ignore[call-arg]
    """Emitted with a job that has to fit before it can restore."""
    fitted = Signal(object)  # type: ignore[call-arg]
    """Emitted with a `LayerFit` for each source, once they are there for the present settings."""
    failed = Signal(object)  # type: ignore[call-arg]
    shown = Signal()  # type: ignore[call-arg]

    def __init__(self, viewer: ViewerModel, calls: Callable[[], list[LayerCall]], parent: QObject):
        super().__init__()
        QObject.setParent(self, parent)
        self._viewer, self._calls, self._on = viewer, calls, False
        self._items: list[_PreviewState] | None = None
        self._job: BackgroundJob | None = None
        self._layers = _PreviewLayers(viewer)
        # The events of the layers on which the present fits depend.
        self._watched: list[Any] = []
        self._gather, self._grace = single_shot(self, self._update), single_shot(self, self._cancel)

    @property
    def pairs(self) -> list[tuple[Image, Image]]:
        """Each source with its preview layer."""
        return list(self._layers.previews.items())

    @property
    def busy(self) -> bool:
        """Whether the layers lag behind the view or the settings."""
        return self._job is not None or self._gather.isActive()

    @property
    def cropped(self) -> bool:
        """Whether the view is larger than a preview may be."""
        return any(item.cropped for item in self._items or ())

    def switch(self, on: bool) -> None:
        """Start, or else end the work and take the layers away."""
        self._on = on
        camera, dims = camera_of(self._viewer).events, self._viewer.dims.events
        moves = camera.center, camera.zoom, dims.point, dims.order, dims.ndisplay
        for emitter in (*moves, *resize_events(self._viewer)):
            (emitter.connect if on else emitter.disconnect)(self._schedule)
        if on:
            self.invalidate()
        else:
            self._forget()
            self._gather.stop()
            self._cancel()
            self._layers.keep_only([])

    def invalidate(self) -> None:
        """The settings or the pixels have changed, so the fit no longer holds."""
        if self._on:
            self._forget()
            if self._job is not None and not self._grace.isActive():
                self._grace.start(GRACE_MS)
            self._schedule()

    def refocus(self) -> None:
        """Only options in `SHOWING` have changed, so the fit and the restored pixels still hold."""
        try:
            for item, call in zip(self._items or (), self._calls(), strict=True):
                item.showing = {name: call.options.get(name) for name in SHOWING}
        except ValueError:
            self.invalidate()
        else:
            self._schedule()

    def _forget(self) -> None:
        for emitter in self._watched:
            emitter.disconnect(self.invalidate)
        self._items, self._watched = None, []

    def _schedule(self) -> None:
        if not self._gather.isActive():
            self._gather.start(GATHER_MS)

    def _cancel(self) -> None:
        if self._job is not None:
            self._job.cancel()

    def _update(self) -> None:
        """Start a job if any layer lags behind the view or the settings."""
        if self._job is not None or not self._on:
            return
        if self._items is None:
            try:
                self._items = [self._watch(call) for call in self._calls()]
            except InputError as error:
                self._fail(error)
                return
            self._layers.keep_only([item.source for item in self._items])
        items = self._items
        requests = [(item, _View(self._box(item), item.showing)) for item in items]
        if any(item.view != view for item, view in requests):
            fitting = any(item.fitted is None for item in items)
            end = partial(self._end, items, [view for _, view in requests])
            self._job = BackgroundJob(partial(_restore, requests), self, end)
            if fitting:
                self.started.emit(self._job)

    def _watch(self, call: LayerCall) -> _PreviewState:
        request = LayerRequest.place(call)
        showing = {name: request.options.pop(name, None) for name in SHOWING}
        for emitter in _edits(call):
            emitter.connect(self.invalidate)
            self._watched.append(emitter)
        return _PreviewState(call.layer, request, showing)

    def _box(self, item: _PreviewState) -> Region | None:
        box = visible_box(self._viewer, item.source)
        if box is None:
            return None
        deep = len(item.request.space) == 3 or self._viewer.dims.ndisplay == 3
        middle = middle_of(box, STACK_SIDE if deep else PLANE_SIDE)
        item.cropped = middle != box
        return _slab(middle, item.request.source) if len(item.request.space) == 3 else middle

    def _end(self, items: list[_PreviewState], views: list[_View], ending: Any) -> None:
        self._job, current = None, items is self._items
        self._grace.stop()
        if not self._on:
            return
        if not isinstance(ending, Exception):
            changed = False
            for item, view, done in zip(items, views, ending, strict=True):
                changed |= item.view is None or item.view.showing != view.showing
                item.fitted, item.sharpest, item.view = done.fitted, done.sharpest, view
                if done.layer and self._on and item.source in self._viewer.layers:
                    self._layers.show(item.source, done.layer)
            if current and changed:
                self.fitted.emit([done.focused for done in ending])
            self.shown.emit()
        elif current and not isinstance(ending, CancelledError):
            self._fail(ending)
        self._schedule()

    def _fail(self, error: Exception) -> None:
        """Show nothing, and wait for other settings."""
        self._forget()
        self._items = []
        self._layers.keep_only([])
        self.failed.emit(error)


class _PreviewLayers:
    """The preview layer of each source, and the layers that are hidden while it is there."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self.previews: dict[Image, Image] = {}
        self._hidden: dict[Image, list[Layer]] = {}

    def show(self, source: Image, new: NewLayer) -> None:
        layers, layer = self._viewer.layers, self.previews.get(source)
        if layer is not None and layer.data.ndim == new.data.ndim:
            layer.data = new.data
            for name in ("scale", "rotate", "shear", "affine", "translate"):
                setattr(layer, name, new.options[name])
            # Panning keeps the contrast, unless the kind of PSF has changed.
            stretch = new.options["metadata"][STRETCH_KEY]
            if (stretch == SAME) != (layer.metadata[STRETCH_KEY] == SAME):
                layer.metadata[STRETCH_KEY] = stretch
                match_contrast(source, layer)
            return
        if layer is not None:
            self._remove(source)
        selected = list(layers.selection)
        self.previews[source] = layer = add_layer(self._viewer, new, source)
        layers.selection = selected
        match_contrast(source, layer)
        for name in LOOKS:
            getattr(source.events, name).connect(self._follow_contrast)
        covered = results_of(source, self._viewer)
        if layer.blending in SEE_THROUGH:
            covered.append(source)
        self._hidden[source] = [other for other in covered if other.visible]
        for other in self._hidden[source]:
            other.visible = False

    def keep_only(self, sources: Sequence[Image]) -> None:
        for source in list(self.previews):
            if source not in sources:
                self._remove(source)

    def _follow_contrast(self, event: Any) -> None:
        if layer := self.previews.get(event.source):
            match_contrast(event.source, layer)

    def _remove(self, source: Image) -> None:
        layer = self.previews.pop(source)
        for name in LOOKS:
            getattr(source.events, name).disconnect(self._follow_contrast)
        if layer in self._viewer.layers:
            remove_layer(self._viewer, layer)
        for other in self._hidden.pop(source):
            other.visible = True


def _restore(requests: list[tuple[_PreviewState, _View]], progress: Progress) -> list[_Restored]:
    restored = []
    for item, view in requests:
        fitted, sharpest, layer = item.fitted or item.request.fit(progress), item.sharpest, None
        focused = fitted.at(view.showing)
        progress(STAGE, 0, 1)
        if view.box is not None and view != item.view:
            recipe = recipe_of(fitted.result.channels[0])
            if recipe.colour_filter.spacing > 1 or recipe.options["nonnegative"]:
                # Smoothing the sharpest part would mix its colours, or leave negative pixels.
                pixels = focused.result.part(view.box)
            else:
                sharpest = SharpestPart.around(focused, view.box, sharpest)
                pixels = sharpest.shown(focused, view.box)
            pixels = pixels * np.float32(focused.factor)
            layer = preview_layer(fitted.source, pixels, view.box, fitted.stretch(pixels, view.box))
        restored.append(_Restored(fitted, focused, sharpest, layer))
    return restored


def _slab(box: Region, source: LayerSnapshot) -> Region:
    """The box with its one plane widened to the slab of the stack that it lies in."""
    z = source.axes.index("Z")
    if box[z].stop - box[z].start > 1:
        return box
    first = box[z].start // SLAB * SLAB
    return (*box[:z], slice(first, min(first + SLAB, source.sizes["Z"])), *box[z + 1 :])


def _edits(call: LayerCall) -> Iterator[Any]:
    """The events by which a call's layers announce other pixels or another place."""
    for layer in (call.layer, call.psf, *call.options.values()):
        for name in ("data", "paint", "scale", "translate", "affine", "units"):
            if isinstance(layer, Layer) and name in layer.events.emitters:
                yield layer.events.emitters[name]

"""The visible region, restored in the background whenever the view or the settings change."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer
from qtpy.QtCore import QObject, QTimer, Signal

from napari_surelet.errors import InputError
from napari_surelet.evidence.subject import is_raw
from napari_surelet.numerics.arrays import Region
from napari_surelet.numerics.progress import Progress
from napari_surelet.options import SHOWING, Options
from napari_surelet.plugin.layers.contrast import SAME
from napari_surelet.plugin.layers.geometry import central, visible_box
from napari_surelet.plugin.layers.results import (
    SEE_THROUGH,
    STRETCH_KEY,
    NewLayer,
    add_layer,
    preview_layer,
    results_of,
)
from napari_surelet.plugin.request import LayerCall, LayerFit, LayerRequest
from napari_surelet.plugin.sharpening import SharpestPart
from napari_surelet.plugin.snapshot import LayerSnapshot
from napari_surelet.plugin.versions import camera_of, remove_layer, resize_events
from napari_surelet.plugin.widgets.comparison import CONTRAST, match_contrast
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


class _View(NamedTuple):
    box: Region | None
    showing: Options


class _Restored(NamedTuple):
    """The fit as it was made, the same as the view shows it, and the view's pixels."""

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
    watched: list[Any] = field(default_factory=list)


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
        self._layers: dict[Image, Image] = {}
        self._hidden: dict[Image, list[Layer]] = {}
        self._gather, self._grace = QTimer(self), QTimer(self)
        for timer, slot in ((self._gather, self._request), (self._grace, self._abandon)):
            timer.setSingleShot(True)
            timer.timeout.connect(slot)

    @property
    def pairs(self) -> list[tuple[Image, Image]]:
        """Each source with its preview layer."""
        return list(self._layers.items())

    @property
    def busy(self) -> bool:
        """Whether the layers lag behind the view or the settings."""
        return self._job is not None or self._gather.isActive()

    @property
    def cropped(self) -> bool:
        """Whether the view is larger than a preview may be."""
        return any(item.cropped for item in self._items or ())

    def start(self) -> None:
        if not self._on:
            self._on = True
            for emitter in self._view_events():
                emitter.connect(self._look)
            self.invalidate()

    def stop(self) -> None:
        """End the work, take the layers away, and show those that they stood in for."""
        if self._on:
            self._on = False
            for emitter in self._view_events():
                emitter.disconnect(self._look)
            self._forget()
            self._gather.stop()
            self._abandon()
            self._drop(list(self._layers))

    def invalidate(self) -> None:
        """The settings or the pixels have changed, so the fit no longer holds."""
        if self._on:
            self._forget()
            if self._job is not None and not self._grace.isActive():
                self._grace.start(GRACE_MS)
            self._look()

    def refocus(self) -> None:
        """Only options in `SHOWING` have changed, so the fit and the restored pixels still hold."""
        try:
            for item, call in zip(self._items or (), self._calls(), strict=True):
                item.showing = {name: call.options.get(name) for name in SHOWING}
        except ValueError:
            self.invalidate()
        else:
            self._look()

    def _view_events(self) -> list[Any]:
        camera, dims = camera_of(self._viewer).events, self._viewer.dims.events
        sizes = resize_events(self._viewer)
        return [camera.center, camera.zoom, dims.point, dims.order, dims.ndisplay, *sizes]

    def _forget(self) -> None:
        for item in self._items or ():
            for emitter in item.watched:
                emitter.disconnect(self.invalidate)
        self._items = None

    def _look(self) -> None:
        if not self._gather.isActive():
            self._gather.start(GATHER_MS)

    def _abandon(self) -> None:
        if self._job is not None:
            self._job.cancel()

    def _request(self) -> None:
        if self._job is not None or not self._on:
            return
        if self._items is None:
            try:
                self._items = [self._item(call) for call in self._calls()]
            except InputError as error:
                self._fail(error)
                return
            self._drop([it for it in self._layers if it not in [i.source for i in self._items]])
        items, boxes = self._items, [self._box(item) for item in self._items]
        views = [_View(box, it.showing) for it, box in zip(items, boxes, strict=True)]
        if any(it.view != view for it, view in zip(items, views, strict=True)):
            self._job = BackgroundJob(partial(_restore, list(zip(items, views, strict=True))), self)
            self._job.ended.connect(partial(self._end, items, views))
            if any(item.fitted is None for item in items):
                self.started.emit(self._job)
            self._job.start()

    def _item(self, call: LayerCall) -> _PreviewState:
        request = LayerRequest.place(call)
        showing = {name: request.options.pop(name, None) for name in SHOWING}
        item = _PreviewState(call.layer, request, showing, watched=list(_edits(call)))
        for emitter in item.watched:
            emitter.connect(self.invalidate)
        return item

    def _box(self, item: _PreviewState) -> Region | None:
        box = visible_box(self._viewer, item.source)
        if box is None:
            return None
        deep = len(item.request.space) == 3 or self._viewer.dims.ndisplay == 3
        middle = central(box, STACK_SIDE if deep else PLANE_SIDE)
        item.cropped = middle != box
        return _slab(middle, item.request.source) if len(item.request.space) == 3 else middle

    def _end(self, items: list[_PreviewState], views: list[_View], ending: Any) -> None:
        self._job, current = None, items is self._items
        self._grace.stop()
        if not self._on:
            return
        if not isinstance(ending, Exception):
            news = False
            for item, view, done in zip(items, views, ending, strict=True):
                news |= item.view is None or item.view.showing != view.showing
                item.fitted, item.sharpest, item.view = done.fitted, done.sharpest, view
                if done.layer and self._on and item.source in self._viewer.layers:
                    self._show(item.source, done.layer)
            if current and news:
                self.fitted.emit([done.focused for done in ending])
            self.shown.emit()
        elif current and not isinstance(ending, CancelledError):
            self._fail(ending)
        self._look()

    def _fail(self, error: Exception) -> None:
        """Show nothing, and wait for other settings."""
        self._forget()
        self._items = []
        self._drop(list(self._layers))
        self.failed.emit(error)

    def _show(self, source: Image, new: NewLayer) -> None:
        layers, layer = self._viewer.layers, self._layers.get(source)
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
        self._drop([source] if layer else [])
        selected = list(layers.selection)
        self._layers[source] = layer = add_layer(self._viewer, new, source)
        layers.selection = selected
        match_contrast(source, layer)
        for name in CONTRAST:
            getattr(source.events, name).connect(self._follow_contrast)
        rivals = results_of(source, self._viewer) + [source] * (layer.blending in SEE_THROUGH)
        self._hidden[source] = [rival for rival in rivals if rival.visible]
        for rival in self._hidden[source]:
            rival.visible = False

    def _follow_contrast(self, event: Any) -> None:
        if layer := self._layers.get(event.source):
            match_contrast(event.source, layer)

    def _drop(self, sources: Sequence[Image]) -> None:
        for source in sources:
            layer = self._layers.pop(source)
            for name in CONTRAST:
                getattr(source.events, name).disconnect(self._follow_contrast)
            if layer in self._viewer.layers:
                remove_layer(self._viewer, layer)
            for rival in self._hidden.pop(source):
                rival.visible = True


def _restore(requests: list[tuple[_PreviewState, _View]], progress: Progress) -> list[_Restored]:
    restored = []
    for item, view in requests:
        fitted, sharpest, layer = item.fitted or item.request.fit(progress), item.sharpest, None
        focused = fitted.at(view.showing)
        progress(STAGE, 0, 1)
        if view.box is not None and view != item.view:
            recipe = recipe_of(fitted.result.channels[0])
            if is_raw(fitted.result) or recipe.options["nonnegative"]:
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

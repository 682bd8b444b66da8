"""A device of array-api-strict, which refuses numpy's arrays and all beyond the array API."""

import array_api_strict as xp

from napari_surelet.numerics.devices import Device

STRICT = Device(xp, xp.Device("device1"), xp.Device("CPU_DEVICE"))

import base64
import json
import zlib

import numpy as np
import pytest

from napari_surelet import STED, LightSheet, SpinningDisk, TwoPhoton
from napari_surelet.errors import InputError
from napari_surelet.psf.airy import Airy
from napari_surelet.psf.anisotropic import Anisotropic
from napari_surelet.psf.confocal import Confocal
from napari_surelet.psf.defocus import Defocus
from napari_surelet.psf.families import FAMILIES
from napari_surelet.psf.gaussian import Gaussian
from napari_surelet.psf.jinc import Jinc
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.moffat import EllipticalMoffat, Moffat
from napari_surelet.psf.motion import Motion
from napari_surelet.psf.stored import psf_from_dict, psf_to_dict
from napari_surelet.psf.widefield import Widefield

VOXEL = [0.3, 0.13, 0.13]
QUARTERS = {
    "shape": [3],
    "dtype": "float32",
    "encoding": "shuffle+zlib+base64",
    # 0.25 is 0x3E800000 and 0.5 is 0x3F000000.
    "data": base64.b64encode(zlib.compress(bytes.fromhex("000000 000000 800080 3e3f3e"))).decode(),
}
STORED = [
    ({"family": "gaussian", "fwhm": 3}, Gaussian(3)),
    ({"family": "jinc", "fwhm": [2, 3]}, Jinc((2, 3))),
    ({"family": "anisotropic", "major": 4, "minor": 2, "angle": 30}, Anisotropic(4, 2, 30)),
    ({"family": "moffat", "fwhm": 3, "beta": 2.5}, Moffat(3, 2.5)),
    (
        {"family": "elliptical-moffat", "major": 4, "minor": 2, "angle": 30, "beta": 4},
        EllipticalMoffat(4, 2, 30, 4),
    ),
    ({"family": "defocus", "diameter": 7, "softness": 1}, Defocus(7, 1)),
    ({"family": "motion", "length": 9, "angle": 30, "softness": 2}, Motion(9, 30, 2)),
    ({"family": "airy", "fwhm": [3, 3], "obstruction": 0.3}, Airy((3, 3), 0.3)),
    (
        {"family": "airy", "aperture": 2.4, "wavelength": 1, "pixel_size": [0.06, 0.06]},
        Airy(aperture=2.4, wavelength=1, pixel_size=0.06),
    ),
    ({"family": "widefield", "fwhm": [1.5, 2, 2]}, Widefield(fwhm=(1.5, 2, 2))),
    (
        {"family": "widefield", "na": 1.2, "wavelength": 0.5, "pixel_size": VOXEL}
        | {"immersion_index": 1.5, "sample_index": 1.4, "depth": 3, "refine": False},
        Widefield(1.2, 0.5, immersion_index=1.5, sample_index=1.4, depth=3, pixel_size=VOXEL),
    ),
    (
        {"family": "confocal", "na": 1.2, "wavelength": 0.5, "pixel_size": VOXEL}
        | {"excitation": 0.4, "pinhole": 0.7},
        Confocal(1.2, 0.5, excitation=0.4, pinhole=0.7, pixel_size=VOXEL),
    ),
    (
        {"family": "widefield", "fwhm": [2, 2, 2], "spherical": 0.1, "reach": 40},
        Widefield(fwhm=(2, 2, 2), spherical=0.1, reach=40),
    ),
    (
        {
            "family": "spinning-disk",
            "na": 1.2,
            "wavelength": 0.5,
            "pixel_size": VOXEL,
            "spacing": 4,
        },
        SpinningDisk(1.2, 0.5, spacing=4, pixel_size=VOXEL),
    ),
    (
        {"family": "two-photon", "na": 1.0, "excitation": 0.9, "pixel_size": VOXEL},
        TwoPhoton(1.0, 0.9, pixel_size=VOXEL),
    ),
    (
        {
            "family": "light-sheet",
            "na": 1.0,
            "wavelength": 0.5,
            "pixel_size": VOXEL,
            "thickness": 2,
        },
        LightSheet(1.0, 0.5, 2, pixel_size=VOXEL),
    ),
    (
        {"family": "sted", "na": 1.4, "wavelength": 0.6, "pixel_size": VOXEL, "saturation": 3},
        STED(1.4, 0.6, 3, pixel_size=VOXEL),
    ),
    ({"family": "measured", "kernel": QUARTERS, "pixel_size": [2]}, Measured([1, 2, 1], 2)),
]


def through_json(psf):
    return psf_from_dict(json.loads(json.dumps(psf_to_dict(psf), allow_nan=False)))


def test_every_family_has_a_stored_example():
    assert {stored["family"] for stored, _ in STORED} == {*FAMILIES, "measured"}


@pytest.mark.parametrize(("stored", "psf"), STORED)
def test_the_stored_form_keeps_its_meaning(stored, psf):
    assert psf_from_dict(stored) == psf
    assert through_json(psf) == psf
    np.testing.assert_array_equal(through_json(psf).kernel(), psf.kernel())


@pytest.mark.parametrize(("shape", "most"), [((9, 11), 14), ((31, 101, 101), 5)])
def test_a_measured_kernel_is_stored_exactly_in_a_few_bytes_a_value(shape, most):
    psf = Measured(np.random.default_rng(0).random(shape), background=0)
    np.testing.assert_array_equal(through_json(psf).kernel(), psf.kernel())
    assert len(json.dumps(psf_to_dict(psf))) < most * psf.kernel().size


@pytest.mark.parametrize(
    ("stored", "words"),
    [
        ("gaussian", "valid dictionary"),
        ({"family": "bessel"}, "unknown family"),
        ({"family": "gaussian"}, "has the fields"),
        ({"family": "gaussian", "fwhm": 3, "skew": 1}, "has the fields"),
        ({"family": "gaussian", "fwhm": "3"}, "pass a number"),
        ({"family": "widefield", "na": 1.2, "wavelength": 0.5}, "no pixels"),
        ({"family": "airy"}, "no width"),
        ({"family": "measured", "kernel": None}, "None as psf.kernel"),
        ({"family": "measured", "kernel": QUARTERS | {"shape": [5]}}, "damaged"),
        ({"family": "measured", "kernel": QUARTERS | {"shape": [1]}}, "damaged"),
        ({"family": "measured", "kernel": QUARTERS | {"shape": [-3, -1]}}, "-3 as psf.kernel"),
        ({"family": "measured", "kernel": QUARTERS | {"shape": [10**6] * 2}}, "over the limit"),
        ({"family": "measured", "kernel": QUARTERS | {"data": QUARTERS["data"][:-4]}}, "damaged"),
        ({"family": "measured", "kernel": QUARTERS | {"encoding": "zstd"}}, "psf.kernel.encoding"),
    ],
)
def test_a_damaged_record_is_refused(stored, words):
    with pytest.raises(InputError, match=words):
        psf_from_dict(stored)

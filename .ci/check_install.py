"""Run on a screen, in an empty folder and a clean environment: the installed package works.

The arguments are the lowest release of napari to accept, and `czi` where that extra is installed.
"""

import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

import napari
import numpy as np
import tifffile
from astropy.io import fits
from packaging.version import Version
from PIL import Image
from qtpy.QtWidgets import QApplication

import napari_surelet as sl
from napari_surelet import io, samples

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import instruments
import nights

FRAME = samples.filaments().observed[:96, :112].clip(0).astype(np.uint16)
WRITTEN = ("a.tif", "b.ome.tif", "c.ome.zarr", "d.fits", "e.fits.gz", "f.xisf")


def surelet(words):
    subprocess.run([Path(sys.executable).with_name("surelet"), *words.split()], check=True)


def write_each_format(folder):
    for name in WRITTEN:
        io.write(folder / name, io.Image(FRAME, "YX", spacing={"Y": 0.065, "X": 0.065}))
    fits.CompImageHDU(FRAME).writeto(folder / "g.fits.fz")
    Image.fromarray(FRAME).save(folder / "h.png")
    instruments.write_xisf(folder / "i.xisf", FRAME[None], block={"codec": "zstd+sh"})
    instruments.write_lif(folder / "j.lif", FRAME[None])
    instruments.write_legacy_nd2(folder / "k.nd2", FRAME)
    instruments.write_micro_manager(folder / "l.ome.tif", FRAME[None, None, None])
    instruments.write_metaseries(folder / "m.tif", FRAME[None], [0])
    instruments.write_stk(folder / "n.stk", np.stack([FRAME] * 2), 0)
    instruments.write_scanimage(folder / "o.tif", [FRAME] * 2)
    instruments.write_lsm(folder / "p.lsm", np.tile(FRAME, (2, 1, 3, 1, 1)))
    if "czi" in sys.argv:
        from pylibCZIrw import czi

        with czi.create_czi(str(folder / "q.czi")) as file:
            file.write(FRAME[..., None])


def check_formats():
    (folder := Path("in")).mkdir()
    write_each_format(folder)
    surelet("restore in -o out --psf gaussian:fwhm=3 --method wiener --quiet")
    expected = sl.deconvolve(FRAME, sl.Gaussian(3), method="wiener").image
    for path in folder.iterdir():
        assert (np.asarray(io.read(path).data) == FRAME).all(), path
        (output,) = Path("out").glob(f"{path.name[0]}.*")
        assert abs(io.read(output).data - expected).mean() < 0.1 * abs(FRAME - expected).mean(), (
            path
        )


def check_large_tiffs():
    """These are too large to be read at once."""
    large = np.tile(FRAME, (62, 52))
    for name, layout in {"tiles.tif": {"tile": (256, 256)}, "strips.tif": {}}.items():
        tifffile.imwrite(name, large, compression="zstd", **layout)
        data, part = io.read(name).data, np.s_[3000:3200, 4000:4300]
        assert not isinstance(data, np.ndarray)
        found, expected = (
            sl.deconvolve(it[part], sl.Gaussian(3), method="wiener").compute().image
            for it in (data, large)
        )
        np.testing.assert_allclose(found, expected, rtol=1e-4)


def check_command():
    surelet("restore in/d.fits -o blind.ome.tif --report --quiet")
    surelet("restore in/b.ome.tif -o optics.fits --psf widefield --quiet")
    for name in ("blind.ome.tif", "optics.fits"):
        assert np.isclose(io.read(name).data.mean(), FRAME.mean(), rtol=0.01), name


def check_combination():
    """Without stars, so that the WCS is tried too."""
    shots = nights.DITHERED[:3]
    nights.save(Path("night"), shots, nights.frames(shots, nights.surface))
    surelet("combine night -o deep.fits --no-restore --quiet")
    assert nights.misplacement(io.read("deep.fits"), shots) < 0.2


def check_panel():
    def wait_for(condition):
        deadline = time.monotonic() + 300
        while not condition():
            assert not faults, faults
            assert time.monotonic() < deadline, "it took too long"
            QApplication.processEvents()
            time.sleep(0.01)

    viewer, faults = napari.Viewer(), []
    sys.excepthook = lambda _, error, __: faults.append(error)
    try:
        (layer,) = viewer.open_sample("napari-surelet", "filaments")
        panel = viewer.window.add_plugin_dock_widget("napari-surelet", "Deconvolve")[1]
        panel.preview_box.setChecked(True)
        wait_for(lambda: len(viewer.layers) > 1)
        panel.preview_box.setChecked(False)
        panel.run_button.click()
        wait_for(lambda: "filaments restored" in viewer.layers and not panel.running)
        viewer.layers["filaments restored"].save("saved.tif", plugin="napari-surelet")
        (restored,) = viewer.open("saved.tif", plugin="napari-surelet")
    finally:
        sys.excepthook = sys.__excepthook__
    assert not faults, faults
    assert io.read("saved.tif").record.reliable
    truth = samples.filaments().truth
    assert np.std(restored.data - truth) < np.std(layer.data - truth)
    viewer.close()


package = Path(sl.__file__).resolve().parent
assert package.is_relative_to(Path(sys.prefix).resolve()), f"imported from {package}"
assert (package / "py.typed").exists()
assert Version(version("napari")) >= Version(sys.argv[1]), version("napari")
for check in (check_formats, check_large_tiffs, check_command, check_combination, check_panel):
    check()
libraries = [f"{name} {version(name)}" for name in ("napari", "numba", "numpy", "tifffile", "zarr")]
print("It works with Python", sys.version.split()[0], *libraries, sep="\n  ")

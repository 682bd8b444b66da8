"""The flags for haze and for alignment."""

import re

import numpy as np

from napari_surelet import io

KNOWN = "--psf gaussian:fwhm=3"


def test_the_haze_is_saved_beside_its_image_and_is_no_input(surelet, save):
    image = save("in/a.tif")
    for more in ("", "--resume"):
        surelet(f"restore in -o out {KNOWN} --remove-haze --save-haze {more}")
    sharp, haze = io.read("out/a.tif"), io.read("out/a.haze.tif")
    np.testing.assert_allclose(np.mean(sharp.data + haze.data), image.mean(), rtol=0.01)
    assert haze.spacing == sharp.spacing
    assert io.reading.is_output(haze._origin.files[0])
    surelet("restore in -o again --recipe out/a.tif --save-haze")
    np.testing.assert_array_equal(io.read("again/a.haze.tif").data, haze.data)


def test_there_is_no_haze_to_save_unless_it_is_removed(surelet, save):
    save("a.tif")
    assert "add --remove-haze" in surelet("restore a.tif -o b.tif --save-haze", status=2).stderr


def test_the_alignment_of_beads_goes_to_the_samples(surelet, save, scene):
    beads = scene(96, 96, share=0.005)
    save("beads.tif", np.array([beads, np.roll(beads, (2, -1), (0, 1))]), "CYX")
    save("cells.tif", scene(2, 96, 96, seed=1), "CYX")
    printed = surelet(f"restore beads.tif -o aligned.tif {KNOWN} --align-channels").output
    (stated,) = re.findall(r"A shift of (\S+), (\S+) px \((\S+), (\S+) µm\) along Y, X", printed)
    np.testing.assert_allclose(np.array(stated, float), (2, -1, 0.2, -0.1), rtol=0.02)
    surelet(f"restore cells.tif -o sharp.tif {KNOWN} --alignment aligned.tif")
    record = io.read("sharp.tif").record
    np.testing.assert_allclose(record.recipe.channels[1].shift, (2, -1), atol=0.02)
    alone = surelet(f"restore cells.tif -o other.tif {KNOWN} --align-channels")
    assert "pass its output as --alignment" in alone.output
    both = "restore cells.tif -o x.tif --alignment aligned.tif --recipe aligned.tif"
    assert "--recipe settles --alignment" in surelet(both, status=2).stderr

"""What the network for planes says: the blur, the noise, and what was done to the image."""

import numpy as np
from scipy import special

from napari_surelet.estimate.inspection import summary
from napari_surelet.estimate.inspection.detail import Detail
from napari_surelet.estimate.inspection.windows import Inspector, Outputs
from napari_surelet.noise import PhotonTransfer, colour
from napari_surelet.numerics.arrays import Floats, Pixels

FAMILIES = ("gaussian", "jinc", "moffat", "defocus", "motion")
TREATMENTS = ("linear", "stretched", "sharpened", "compressed")
SIDE, KNOTS = summary.LARGEST[2][0], summary.QUIET_SIDE // 2 + 1
# "wings" is a Moffat's 2 / beta. "variance" is that of each group of levels over its finest detail,
# and "colour" the noise's spectrum, both as logarithms.
OUTPUTS = {
    "family": 5, "size": 5, "size_error": 5, "shear": 2, "shear_error": 1, "wings": 1,
    "wings_error": 1, "variance": 4, "variance_error": 4, "correlated": 1, "treatment": 4,
    "colour": KNOTS**2,
}  # fmt: skip
# The probability from which an image counts as stretched, sharpened or compressed.
TREATED = 0.8


def _summary(detail: Detail) -> tuple[Pixels, Outputs]:
    levels = summary.Levels.of(detail)
    means, fine = detail.level + detail.unit * levels.means, levels.fine + 2 * np.log(detail.unit)
    return summary.of_plane(detail, levels), {"level": means, "fine": fine}


INSPECTOR = Inspector("plane-trunk-1", "plane-head-1", OUTPUTS, _summary)


def photon_transfer(said: Outputs) -> PhotonTransfer:
    """The noise variance of each group of levels in each window."""
    order = np.argsort(said["level"], axis=None)
    curve = said["level"], np.exp(said["variance"] + said["fine"]), 2 / said["variance_error"] ** 2
    return PhotonTransfer(*(each.take(order) for each in curve))


def noise_spectrum(said: Outputs) -> colour.Table:
    """Empty if the noise is more likely white."""
    weights = _clarity(said)
    if np.average(said["correlated"][:, 0], weights=weights) < 0:
        return ()
    logs = np.average(said["colour"], 0, weights).reshape(KNOTS, KNOTS)
    return colour.rounded(np.exp(logs))[0]


def treatment(said: Outputs) -> str:
    """One of the `TREATMENTS`."""
    odds = special.softmax(said["treatment"], axis=1).mean(axis=0)
    return TREATMENTS[odds.argmax() if odds.max() > TREATED else 0]


def _clarity(said: Outputs) -> Floats:
    """How well each window shows its noise."""
    return np.asarray(np.maximum(said["variance_error"][:, 0], 0.03) ** -2)

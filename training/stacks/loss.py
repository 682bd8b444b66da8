"""What a restored stack is judged by."""

from torch import Tensor

from filters import Batch, dilated, eroded, gaussian, smoothed

WEIGHTS = {"squared": 1.0, "fine": 0.25, "relative": 0.7, "flux": 0.2, "false": 0.08}


def losses(scene: Tensor, batch: Batch) -> dict[str, Tensor]:
    """Each of the `WEIGHTS`' terms, for each example."""
    counted = batch["counted"]
    fine, shown, wide = (
        gaussian(share * batch["shown"], scene.shape[2:], periodic=False) for share in (0.5, 1, 3)
    )
    truth, difference = smoothed(batch["truth"], shown), scene - batch["truth"]
    error, around = smoothed(difference, shown), smoothed(truth, wide).clamp(min=0)
    # A restored stack is so smooth that an error of this size shows.
    visible = (0.3 * batch["deviation"]) ** 2 + 1e-6
    doubt = visible + (0.3 * around) ** 2
    # What lies above or below all that the truth has near by is a speck or a moat.
    false = (truth + error - dilated(truth, 1)).relu() + (eroded(truth, 1) - truth - error).relu()

    def mean(maps: Tensor) -> Tensor:
        return (maps * counted).sum((1, 2, 3, 4)) / counted.sum((1, 2, 3, 4))

    least = 0.02 * mean(visible)
    return {
        "squared": (mean(error**2) + least).log(),
        "fine": (mean(smoothed(difference, fine) ** 2) + least).log(),
        "relative": mean((error**2 / doubt + 0.002).sqrt()).log(),
        "flux": (mean(smoothed(error, wide) ** 2) + least / 4).log(),
        "false": (mean(false**2 / doubt) + 0.003).log(),
    }

"""Evidence that a result can be trusted: figures, the residual and a report."""

from napari_surelet.evidence.examination import Evidence, examine
from napari_surelet.evidence.plots import PLOTS, figures

__all__ = ["PLOTS", "Evidence", "examine", "figures"]

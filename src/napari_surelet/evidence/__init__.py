"""Evidence that a result can be trusted: figures, the residual and a report."""

from napari_surelet.evidence.examination import Evidence, examine
from napari_surelet.evidence.page import report
from napari_surelet.evidence.plots import PLOTS, figures
from napari_surelet.evidence.residuals import Residual, residual

__all__ = ["PLOTS", "Evidence", "Residual", "examine", "figures", "report", "residual"]

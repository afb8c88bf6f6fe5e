"""flowPeaks (Ge and Sealfon, 2012): many k-means clusters, grouped by the peaks of a density that they make."""

from .model import FlowPeaks, PeakLabels, fit_flowpeaks

__all__ = ["FlowPeaks", "PeakLabels", "fit_flowpeaks"]

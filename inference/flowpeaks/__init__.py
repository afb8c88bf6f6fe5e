"""flowPeaks (Ge and Sealfon, 2012): many k-means clusters, grouped by the peaks of a density that they make."""

from .model import FlowPeaks as FlowPeaks
from .model import fit_flowpeaks as fit_flowpeaks

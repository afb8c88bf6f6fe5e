"""The intervals that a fit must give when no event's cluster is in doubt."""

import numpy as np
from scipy.stats import beta


def assert_exact_intervals(counts, tolerance):
    """Clusters this far apart leave only the multinomial error."""
    events, total = counts["events"], counts.groupby("sample")["events"].transform("sum")
    for end, level in (("low", 0.025), ("high", 0.975)):
        np.testing.assert_allclose(counts[end], beta.ppf(level, events + 0.5, total - events + 0.5), atol=tolerance)

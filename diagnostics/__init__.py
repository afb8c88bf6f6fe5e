"""Whether the draws can be trusted: convergence, relabeling, partitions, predictive checks and scores."""

from .scores import Scores, bootstrap_interval, limited_f, score_labels

__all__ = ["Scores", "bootstrap_interval", "limited_f", "score_labels"]

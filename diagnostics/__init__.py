"""What the draws say: relabeling, populations, convergence, scores and plots."""

from .scores import Scores, bootstrap_interval, limited_f, score_labels

__all__ = ["Scores", "bootstrap_interval", "limited_f", "score_labels"]

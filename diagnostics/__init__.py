"""What the draws say: relabeling, populations, convergence, scores and plots."""

from .scores import Scores, score_labels

__all__ = ["Scores", "score_labels"]

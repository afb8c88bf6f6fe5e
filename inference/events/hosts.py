"""The hosts of a run, and the little that they tell each other outside the kernels."""

from typing import Any

import numpy as np


class Hosts:
    """One host alone. `cluster.Cluster` is several, each of which must make the same calls in the same order.

    Attributes:
        count: How many there are.
        index: This one's place among them, from 0.
    """

    count, index = 1, 0

    def exchange(self, array: np.ndarray, to_first: bool = False) -> list[np.ndarray]:
        """Every host's array, in order. With `to_first`, the other hosts get only their own."""
        return [array]

    def give_up(self, error: BaseException) -> None:
        """Tell the other hosts why this one stops."""

    def summed(self, array: Any) -> np.ndarray:
        """The sum of every host's array."""
        return np.sum(self.exchange(np.asarray(array)), 0)

    def joined(self, array: np.ndarray) -> np.ndarray:
        """Every host's rows, one host after another."""
        return array if self.count == 1 else np.concatenate(self.exchange(array))

    def own_part(self, rows: np.ndarray, held: int) -> np.ndarray:
        """Which of this host's `held` rows are among these rows of what was `joined`, in their order."""
        first = int(self.joined(np.array([held]))[: self.index].sum())
        return rows[(rows >= first) & (rows < first + held)] - first

    def lowest(self, score: np.ndarray, most: int) -> np.ndarray:
        """The rows that this host must show, so that the `most` lowest scores of all hosts are seen."""
        return np.argpartition(score, most)[:most] if len(score) > most else np.arange(len(score))


ALONE = Hosts()

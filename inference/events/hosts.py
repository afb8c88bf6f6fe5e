"""The hosts of a run, and the NumPy arrays that they exchange outside the kernels."""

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
        """Send an array to the other hosts, and receive theirs.

        Args:
            array: This host's array.
            to_first: Send only to host 0. Every other host then gets back only the array that it sent.

        Returns:
            The hosts' arrays, in the order of the hosts.
        """
        return [array]

    def give_up(self, error: BaseException) -> None:
        """Tell the other hosts why this one stops."""

    def summed(self, array: Any) -> np.ndarray:
        """The sum of every host's array."""
        return np.sum(self.exchange(np.asarray(array)), 0)

    def joined(self, array: np.ndarray) -> np.ndarray:
        """The hosts' arrays concatenated along the first axis, in the order of the hosts."""
        return array if self.count == 1 else np.concatenate(self.exchange(array))

    def local_rows(self, rows: np.ndarray, held: int) -> np.ndarray:
        """Translate row numbers of a `joined` array back to this host's rows.

        Args:
            rows: Row numbers in the joined array.
            held: How many rows this host contributed to it.

        Returns:
            Those of the rows that came from this host, in their order, numbered within its contribution.
        """
        first = int(self.joined(np.array([held]))[: self.index].sum())
        return rows[(rows >= first) & (rows < first + held)] - first

    def lowest(self, score: np.ndarray, most: int) -> np.ndarray:
        """The indices of this host's `most` lowest scores. The hosts' together include the `most` lowest overall."""
        return np.argpartition(score, most)[:most] if len(score) > most else np.arange(len(score))


ALONE = Hosts()

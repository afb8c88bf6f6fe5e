"""The groups that several partitions of the same events agree on."""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from .merging import FEWEST_EVENTS

_MOST_PATTERNS = 300
_LEAST_REPEATS = 3  # a pattern that fewer events have starts no group


class Ballots:
    """Several searches' labels of m events. Events with the same pattern of labels are taken together.

    Args:
        labels: (searches, m), each from 0 to 255.
    """

    def __init__(self, labels: Int[np.ndarray, "searches m"]) -> None:
        as_bytes = np.ascontiguousarray(labels.T, np.uint8).view(f"V{len(labels)}")[:, 0]
        _, examples, self._pattern, self._repeats = np.unique(
            as_bytes, return_index=True, return_inverse=True, return_counts=True
        )
        groups = labels.max(1) + 1
        self._search = np.repeat(np.arange(len(labels)), groups)
        columns = labels.T[examples] + groups.cumsum() - groups
        # A row for each pattern, and a column for each group of each search.
        self._member = sparse.csr_array(
            (np.ones(columns.size, np.float32), columns.ravel(), np.arange(0, columns.size + 1, len(labels)))
        )
        common = min(_MOST_PATTERNS, max(1, int(np.count_nonzero(self._repeats >= _LEAST_REPEATS))))
        self._common = np.argsort(-self._repeats, kind="stable")[:common]

    def consensus(self, say: Float[np.ndarray, "searches"], least_agreement: float) -> Int[np.ndarray, "m"]:
        """Join the commonest patterns by average linkage, and give each event to the group that it agrees with most.

        Args:
            say: The weight of each search. They sum to 1.
            least_agreement: Two groups join if at least this much of the say puts their events together.

        Returns:
            Each event's group, from 0.
        """
        column_say = say[self._search].astype(np.float32)
        profiles, sizes = self._member[self._common].toarray(), self._repeats[self._common].astype(float)
        agreement = profiles * column_say @ profiles.T
        np.fill_diagonal(agreement, -np.inf)
        while True:
            kept, gone = divmod(int(agreement.argmax()), len(sizes))
            if agreement[kept, gone] < least_agreement - 1e-6:
                break
            share = sizes[kept] / (sizes[kept] + sizes[gone])
            profiles[kept] = share * profiles[kept] + (1 - share) * profiles[gone]
            agreement[kept] = agreement[:, kept] = share * agreement[kept] + (1 - share) * agreement[gone]
            agreement[gone] = agreement[:, gone] = -np.inf
            sizes[kept], sizes[gone] = sizes[kept] + sizes[gone], 0
        votes = self._member @ (profiles[sizes > 0] * column_say).T
        won = np.bincount(votes.argmax(1), self._repeats, votes.shape[1])
        return votes[:, won >= min(FEWEST_EVENTS, won.max())].argmax(1)[self._pattern]

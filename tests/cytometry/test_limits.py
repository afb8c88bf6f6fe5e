import gzip
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from cytobayes.cytometry import InputError, limits, read, read_study

ROWS = np.ones((3, 2))


def test_the_most_channels_are_read_and_one_more_is_refused(fcs_file, save):
    assert read(fcs_file(np.ones((1, 2000))), raw=True).events.shape == (1, 2000)
    wide = np.ones((2, 2001))
    text = save(",".join(f"c{n}" for n in range(2001)) + "\n" + ",".join("2" * 2001))
    for source in (fcs_file(wide), text, wide, pd.DataFrame(wide), sparse.csr_array(wide)):
        with pytest.raises(InputError, match="2,001 channels are more than the limit of 2,000"):
            read(source)


def test_too_many_samples_are_refused():
    with pytest.raises(InputError, match="limit of 2,000"):
        read_study([ROWS] * 2001)
    with pytest.raises(InputError, match="limit of 2,000 samples"):
        read_study(pd.DataFrame({"a": np.arange(2001.0), "b": 1}), sample_column="a")


@pytest.mark.parametrize(("piece", "count"), [(b"k/v/", 100_001), (b"x", 16_000_000)])
def test_too_many_keywords_are_refused(fcs_file, piece, count):
    with pytest.raises(InputError, match="keywords are past the limit"):
        read(fcs_file(ROWS, extra=piece * count))


@pytest.mark.parametrize("keyword", ["$TOT", "$PAR", "$P1B"])
def test_a_huge_claim_is_refused_without_allocating_for_it(fcs_file, keyword):
    path = fcs_file(ROWS, keywords={keyword: 10**9})
    tracemalloc.start()
    try:
        with pytest.raises(InputError):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_what_cannot_fit_in_memory_is_refused(monkeypatch, save):
    assert 0 < limits.free_memory() < np.inf
    monkeypatch.setattr(limits, "free_memory", lambda: 5e5)
    monkeypatch.setattr(limits, "_ALWAYS_FITS", 0)
    assert read(save("a\n" + "1\n" * 100)).events.shape == (100, 1)
    for source in (
        save(bytes(10**6), "large.fcs"),
        save(gzip.compress(bytes(10**6)), "packed.csv.gz"),
        save("a\n" + "1\n" * 30_000, "long.csv"),
        save(pd.DataFrame({"a": np.zeros(10**5)}).to_parquet(), "long.parquet"),
        sparse.coo_array((10**9, 100)),
    ):
        with pytest.raises(InputError, match=r"GB of memory.*export fewer events"):
            read(source)

import numpy as np
import pandas as pd
import pytest

from cytobayes.cytometry import InputError, Preprocessing, read_study


def table(samples):
    return pd.DataFrame({"CD3": np.random.default_rng(0).normal(size=len(samples)), "tube": samples})


def sizes(source, **options):
    return {sample.name: len(sample.events) for sample in read_study(source, sample_column="tube", **options).samples}


@pytest.mark.parametrize(("size", "decimals"), [(300, 0), (300, 5), (30_000, 0)])
def test_an_id_with_noise_gives_its_bands(size, decimals):
    noise = np.random.default_rng(0).normal(0, 100, 3 * size)
    assert sizes(table((np.repeat([1e4, 2e4, 9e4], size) + noise).round(decimals))) == dict.fromkeys("123", size)


def test_noise_that_cannot_be_undone_is_an_error():
    rng = np.random.default_rng(0)
    for values in (
        rng.integers(1, 4, 900) + rng.normal(0, 0.01, 900),
        np.repeat([1, 2, 3], 300) + rng.normal(0, 0.4, 900),
    ):
        with pytest.raises(InputError, match="noise added"):
            sizes(table(values))


def test_wells_numbered_by_plate_are_not_noise():
    wells = np.repeat([*range(1001, 1025), *range(2001, 2025)], 10)
    for values in (wells, np.random.default_rng(0).permutation(wells)):
        assert list(sizes(table(values)).values()) == [10] * 48


def test_odd_spaces_make_no_sample_and_case_and_totals_get_a_notice(save):
    path = save(
        table(["donor one", "donor\xa0one", "donor  one", "Donor One", "Donor One", "Total"]).to_csv(index=False)
    )
    assert sizes(path) == {"donor one": 3, "Donor One_2": 2}
    notices = " ".join(read_study(path, sample_column="tube").notices)
    assert "differ only in letter case" in notices
    assert "Total, which sums up the others" in notices


def test_an_old_run_keeps_the_samples_that_it_had():
    frame = table(["a b", "a\xa0b", "a b"])
    record = read_study(frame, sample_column="tube").preprocessing.to_dict() | {"version": 1}
    assert list(sizes(frame, preprocessing=Preprocessing.from_dict(record)).values()) == [2, 1]

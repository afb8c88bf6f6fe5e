import dataclasses
import json
import struct

import flowio
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cytobayes.cytometry import InputError, describe_sample, read, read_study, write_fcs
from cytobayes.cytometry.fcs import writer
from cytobayes.cytometry.readers.dispatch import load
from cytobayes.gating.storage import fcs_copies

ROWS = np.array([[10, 200], [np.nan, 400], [50, -600], [70, 800]], np.float32)


def labels(count, top=3):
    return pd.DataFrame({"population": np.arange(count) % (top + 1), "probability": np.linspace(0, 1, count)})


def copy(folder, sources, **options):
    samples = read_study(sources, **options).samples
    folder.mkdir(exist_ok=True)
    tables = {sample.name: labels(len(sample.events)) for sample in samples}
    return fcs_copies.write(folder, list(map(describe_sample, samples)), tables)


def by_flowio(path):
    return flowio.FlowData(path).as_array(preprocess=False)


def keywords_of(path, **options):
    return load(path, "copy", raw=True, **options).keywords


def linear(path, **options):
    return read(path, transform="none", **options).events


@pytest.fixture
def tube(tmp_path):
    write_fcs(tmp_path / "tube.fcs", ROWS, ["A", "B"], ["LIVE/DEAD", "5 µm"], spillover=[[1, 0.25], [0, 1]])
    return tmp_path / "tube.fcs"


@pytest.fixture
def by_hand(tmp_path):
    """Two events on two channels, with any keywords."""

    def write(data, keywords):
        words = {"$BYTEORD": "4,3,2,1", "$DATATYPE": "I", "$PAR": 2, "$TOT": 2}
        for n in (1, 2):
            words |= {f"$P{n}N": f"FL{n}", f"$P{n}B": 16, f"$P{n}R": 1024}
        text = "".join(f"/{key}/{value}" for key, value in (words | keywords).items()).encode() + b"/"
        offsets = (58, 57 + len(text), 58 + len(text), 57 + len(text) + len(data), 0, 0)
        (tmp_path / "old.fcs").write_bytes(b"FCS2.0    " + b"%8d" * 6 % offsets + text + data)
        return tmp_path / "old.fcs"

    return write


def test_copies_of_real_files_hold_what_the_originals_do(data_dir, tmp_path):
    expected = json.loads((data_dir / "fcs" / "expected.json").read_text())
    assert len(expected) == 18
    for name, data_sets in expected.items():
        for dataset, truth in enumerate(data_sets):
            source = data_dir / "fcs" / name
            [path] = copy(tmp_path / f"{name}{dataset}", source, dataset=dataset)
            theirs, table = by_flowio(path), labels(truth["events"])
            assert_array_equal(theirs[:, :-2], read(source, raw=True, dataset=dataset).events, name)
            assert_allclose(theirs[:, :-2].mean(axis=0), truth["stored_column_means"], 1e-5, err_msg=name)
            assert_array_equal(theirs[:, -2], table["population"], name)

            ours, original = read(path, transform="none"), read(source, transform="none", dataset=dataset)
            assert ours.markers == (*original.markers, "population", "probability"), name
            assert_allclose(ours.events[:, :-2], original.events, 1e-6, err_msg=name)
            assert_allclose(ours.events[:, -2:], table, atol=1e-4, err_msg=name)
            before, after = keywords_of(source, dataset=dataset), keywords_of(path)
            assert all(after.get(key) == before.get(key) for key in ("SPILL", "$SPILLOVER", "$CYT", "$DATE")), name


def test_every_event_and_channel_is_copied_whatever_was_gated(tube, tmp_path):
    [path] = copy(tmp_path, tube, channels=["A"])
    assert path == tmp_path / "fcs" / "tube.fcs"
    assert_array_equal(by_flowio(path), np.column_stack([ROWS, labels(4)]).astype(np.float32))
    assert flowio.FlowData(path).pns_labels == ["LIVE/DEAD", "5 µm", "population", "probability"]
    assert linear(path)[0, :2].tolist() == [10, 197.5]


def test_gain_and_log_amplification_apply_once_however_often_a_file_is_copied(by_hand, tmp_path):
    path = by_hand(struct.pack(">4H", 512, 100, 0xFC00 + 256, 50), {"$P1E": "4,0", "$P2G": 2})
    for folder in ("once", "twice"):
        [path] = copy(tmp_path / folder, path)
        assert by_flowio(path)[:, :2].tolist() == [[512, 100], [256, 50]]
        for events in (linear(path), flowio.FlowData(path).as_array()):
            assert_allclose(events[:, :4], [[100, 50, 0, 0], [10, 25, 1, 1]], 1e-6)
    assert read(path).channels[2:] == ("population", "probability", "population_2", "probability_2")
    assert read_study(path).channels == ("FL1", "FL2")


@pytest.mark.parametrize(
    ("data", "keywords", "expected"),
    [
        (struct.pack(">IHIH", 2**32 - 1, 1, 5, 2), {"$P1B": 32, "$P1R": 2**32}, [[2**32 - 1, 1], [5, 2]]),
        (struct.pack(">4H", 60_000, 1, 5, 2), {"$P1R": 1}, [[60_000, 1], [5, 2]]),
        (
            struct.pack(">HdHd", 512, 0.1, 256, 0.2),
            {"$P1E": "4,0", "$P2DATATYPE": "D", "$P2B": 64, "$P2E": "4,0"},
            [[100, 0.1], [10, 0.2]],
        ),
        (struct.pack(">4H", 100, 30, 200, 90), {"$COMP": "2,1,0.25,0,1"}, [[100, 5], [200, 40]]),
        (struct.pack(">4H", 1, 2, 3, 5), {"$P3E": "4,0", "$P4G": 9, "$P3DATATYPE": "D"}, [[1, 2], [3, 5]]),
    ],
    ids=["wide integers", "no range", "mixed types", "unnamed matrix", "stale keywords"],
)
def test_odd_files_keep_their_meaning(by_hand, tmp_path, data, keywords, expected):
    [path] = copy(tmp_path, by_hand(data, keywords))
    assert_allclose(linear(path), np.column_stack([expected, labels(2)]), 1e-12)
    assert_array_equal(by_flowio(path), read(path, raw=True).events)


def test_ranges_lie_just_above_the_values_and_are_shared(tube, by_hand, tmp_path):
    samples = [read(tube), read(by_hand(struct.pack(">4H", 1, 2, 3, 5), {}))]
    tables = {"tube": labels(4).assign(population=[256, 0, 1, 2], probability=[1, np.nan, 0.5, 0]), "old": labels(2)}
    floats, integers = fcs_copies.write(tmp_path, list(map(describe_sample, samples)), tables)
    assert [keywords_of(path)["$P3R"] for path in (floats, integers)] == ["257", "257"]
    assert [keywords_of(path)["$P4R"] for path in (floats, integers)] == ["1", "10001"]
    assert by_flowio(floats)[:, 2:].tolist() == [[256, 1], [0, 0], [1, 0.5], [2, 0]]
    assert by_flowio(integers)[:, 2:].tolist() == [[0, 0], [1, 10_000]]


def test_a_table_gives_a_file_for_each_sample_inside_the_folder(tmp_path):
    table = tmp_path / "all.csv"
    table.write_text("Comp-A :: CD4,id,B,note\n0.1,007,1,x\n0.2,../up,2,y\n0.3,007,4,z\n")
    first, second = copy(tmp_path / "out", table, sample_column="id")
    assert sorted((tmp_path / "out" / "fcs").iterdir()) == [first, second]
    assert (first.name, read(first).markers[:2]) == ("007.fcs", ("CD4", "B"))
    assert by_flowio(first)[:, :2].tolist() == [[0.1, 1], [0.3, 4]]
    assert by_flowio(second)[:, :2].tolist() == [[0.2, 2]]


def test_a_concatenated_file_is_split_by_its_amplified_sample_channel(by_hand, tmp_path):
    paths = copy(tmp_path, by_hand(struct.pack(">4H", 7, 4, 9, 2), {"$P2G": 2}), sample_column="FL2")
    assert {path.name: by_flowio(path)[:, :2].tolist() for path in paths} == {"2.fcs": [[7, 4]], "1.fcs": [[9, 2]]}


def test_offsets_that_do_not_fit_the_header_stand_in_text_alone(tube, tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_LAST_HEADER_OFFSET", 100)
    monkeypatch.setattr(writer, "_CHUNK", 3)
    [path] = copy(tmp_path, tube)
    assert path.read_bytes()[26:42].split() == [b"0", b"0"]
    assert_array_equal(read(path, raw=True).events[:, :2], ROWS)


def test_a_copy_is_sound_fcs_3_1_and_keeps_r_s_spelling(by_hand, tmp_path):
    keywords = {"$P1E": "4,0", "$FIL": "old.fcs", "$ORIGINALITY": "Original", "transformation": "custom"}
    path = by_hand(struct.pack(">4H", 1, 2, 3, 5), keywords | {"flowCore_$P1Rmax": 9910})
    first, second = copy(tmp_path, {"x": path, "y": path})
    assert [keywords_of(written)["$FIL"] for written in (first, second)] == ["x.fcs", "y.fcs"]
    for pair in (b"$P1E/4,1", b"$ORIGINALITY/Appended", b"transformation/custom", b"flowCore_$P1Rmax/9910"):
        assert b"/" + pair + b"/" in first.read_bytes()
    assert b"/flowCore_$P3Rmax/2/" in first.read_bytes()


def test_the_samples_of_an_older_run_are_copied_as_it_told_them_apart(tmp_path):
    table = tmp_path / "all.csv"
    table.write_text("A,id\n1,a b\n2,a\xa0b\n3,a b\n", "utf-8")
    older = dataclasses.replace(read_study(table, sample_column="id").preprocessing, version=1)
    for options, expected in (({}, [[1, 2, 3]]), ({"preprocessing": older}, [[1, 3], [2]])):
        paths = copy(tmp_path / str(len(options)), table, sample_column="id", **options)
        assert [by_flowio(path)[:, 0].tolist() for path in paths] == expected


def test_what_cannot_be_copied_is_refused_and_nothing_is_replaced(tube, tmp_path):
    inputs = [describe_sample(read(tube))]
    with pytest.raises(InputError, match="came from memory"):
        fcs_copies.check([describe_sample(read(ROWS))])
    with pytest.raises(InputError, match="4 events but 3 labels"):
        fcs_copies.write(tmp_path, inputs, {"tube": labels(3)})
    [path] = fcs_copies.write(tmp_path, inputs, {"tube": labels(4)})
    with pytest.raises(InputError, match="exists"):
        fcs_copies.write(tmp_path, inputs, {"tube": labels(4)})
    assert list(path.parent.iterdir()) == [path]
    tube.write_bytes(tube.read_bytes() + b" ")
    with pytest.raises(InputError, match="has changed"):
        fcs_copies.write(tmp_path, inputs, {"tube": labels(4)})
    tube.unlink()
    with pytest.raises(InputError, match="no longer a file"):
        fcs_copies.check(inputs)

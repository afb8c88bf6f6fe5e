import gzip
import hashlib
import json
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cytobayes.cytometry import InputError, read, read_column, read_study
from cytobayes.cytometry.fcs.text import parse_keywords

ROWS = np.array([[1.0, 20], [3, 40], [5, 60]])
SHORTS = {"$DATATYPE": "I", "$P1B": 16, "$P2B": 16, "$P1R": 1024, "$P2R": 1024}


def stored(path, **options):
    return read(path, raw=True, **options).events


def linear(path, **options):
    return read(path, transform="none", **options).events


def test_real_files_give_the_expected_values_and_need_no_options(data_dir):
    expected = json.loads((data_dir / "fcs" / "expected.json").read_text())
    assert len(expected) == 18
    for name, data_sets in expected.items():
        path = data_dir / "fcs" / name
        for number, truth in enumerate(data_sets):
            events = stored(path, dataset=number)
            assert events.shape == (truth["events"], truth["channels"]), name
            assert_allclose(events.mean(axis=0, dtype=float), truth["stored_column_means"], 1e-5, err_msg=name)
        study = read_study(path)
        assert np.isfinite(study.samples[0].events).all(), name
        assert ("arcsinh" in study.preprocessing.describe()) == name.startswith("cytof_"), name


def test_compensation_matches_published_values(data_dir):
    ours = read(data_dir / "fcs" / "bd_diva_flowsom_68983.fcs", transform="arcsinh")
    theirs = read(data_dir / "labelled" / "flowsom_68983" / "68983.csv.gz")
    for marker in ("CD3", "CD4", "CD8", "CD19"):
        assert_allclose(ours.events[:, ours.index(marker)], theirs.events[:, theirs.index(marker)], atol=1e-3)


def late(start, end):
    return start, end + 1


@pytest.mark.parametrize(
    "fault",
    [
        {"header": late, "text": late},
        {"text": late, "tail": b"x"},
        {"header": lambda start, end: (0, 0)},
        {"keywords": {"$BEGINDATA": None, "$ENDDATA": None}},
        {"keywords": {"$TOT": None}},
        {"keywords": {"$NEXTDATA": 99999}},
        {"keywords": {"$BYTEORD": "4,3,2,1"}, "data": ROWS.astype(">f4").tobytes()},
        {"data": ROWS.astype("<f4").tobytes() + bytes(40)},
        {"name": "tube.001"},
    ],
)
def test_harmless_faults_are_read_in_silence(fcs_file, fault):
    sample = read(fcs_file(ROWS, **fault), raw=True)
    assert_array_equal(sample.events, ROWS)
    assert sample.notices == ()


@pytest.mark.parametrize(("wrong", "right"), [("header", "TEXT"), ("text", "HEADER")])
@pytest.mark.parametrize("shift", [-12, -4, 1, 4, 12, 4000])
def test_disagreeing_offsets_are_settled_by_the_events(fcs_file, wrong, right, shift):
    rows = np.random.default_rng(0).normal([100, 5000], 10, (50, 2)).astype(np.float32)
    moved = {wrong: lambda start, end: (start + shift, end + shift)}
    sample = read(fcs_file(rows, gap=b" " * 16, tail=b"another segment follows", **moved), raw=True)
    assert_array_equal(sample.events, rows)
    assert f"used the {right} offsets" in sample.notices[0]


def test_offsets_that_are_equally_sound_need_a_choice(fcs_file):
    rows = np.tile(ROWS, (5, 1))
    path = fcs_file(rows, text=lambda start, end: (start + 8, end + 8), tail=struct.pack("<2f", 2, 30))
    with pytest.raises(InputError, match="--offsets header or text"):
        read(path)
    assert_array_equal(stored(path, offsets="header"), rows)
    assert_array_equal(stored(path, offsets="text")[-1], [2, 30])


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"keywords": {"$TOT": 9}}, "TOT is 9 but DATA holds 3"),
        ({"keywords": {"$TOT": 2}}, "TOT is 2 but DATA holds 3"),
        ({"keywords": {"$TOT": 0}}, "TOT is 0 but DATA holds 3"),
        ({"data": b""}, "DATA segment is empty"),
        ({"data": b"", "keywords": {"$TOT": 0}}, "no events"),
        ({"keywords": {"$PAR": None}}, "PAR is missing"),
        ({"keywords": {"$MODE": "U"}}, "histograms"),
        ({"keywords": {"$DATATYPE": "A"}}, "data type"),
        ({"keywords": {"$BYTEORD": "3,4,1,2"}}, "byte order"),
        ({"keywords": {"$DATATYPE": "I", "$P1B": 10}}, "10 bits"),
        ({"keywords": {"$P1G": "high"}}, "P1G is 'high'"),
        ({"keywords": {"SPILL": "2,FL1-A,FL2-A,1,1,1,1"}}, "singular"),
        ({"keywords": {"SPILL": "2,FL1-A,PE-A,1,0.1,0,1"}}, "names 'PE-A'"),
        ({"keywords": {"SPILL": "2,FL1-A,FL2-A,1,0.1,0"}}, "square matrix"),
    ],
)
def test_faults_are_errors_that_name_the_file(fcs_file, fault, message):
    with pytest.raises(InputError, match=rf"tube\.fcs: .*{message}"):
        read(fcs_file(ROWS, **fault))


def test_a_file_cut_anywhere_is_an_error(fcs_bytes, save):
    content = fcs_bytes(ROWS)
    for length in range(len(content)):
        with pytest.raises(InputError, match="cut off" if length >= 58 else None):
            read(save(content[:length], "cut.fcs"))


def test_damage_raises_nothing_but_input_errors(fcs_bytes, save):
    content = fcs_bytes(ROWS, keywords={"SPILL": "2,FL1-A,FL2-A,1,0.1,0,1"})
    rng = np.random.default_rng(0)
    refused = 0
    for position in range(len(content) - 24):
        damaged = bytearray(content)
        damaged[position] = rng.choice(list(b"/09-, x\0\xff"))
        try:
            assert read(save(bytes(damaged), "bad.fcs")).events.shape == (3, 2)
        except InputError:
            refused += 1
    assert refused > 20


@pytest.mark.parametrize("order", ["little", "big"])
def test_integers_of_mixed_widths_are_masked_to_their_range(fcs_file, order):
    data = b"".join(value.to_bytes(size, order) for value, size in [(0xF12345, 3), (0xFC05, 2), (2**32 - 1, 4)])
    keywords = {"$DATATYPE": "I", "$BYTEORD": "1,2,3,4" if order == "little" else "4,3,2,1"}
    keywords |= {"$P1B": 24, "$P1R": 2**20, "$P2B": 16, "$P2R": 1000, "$P3R": 2**32}
    assert stored(fcs_file([[0, 0, 0]], keywords=keywords, data=data)).tolist() == [[0x12345, 5, 2**32 - 1]]


@pytest.mark.parametrize("unknown", [0, 1, None])
def test_integers_without_a_range_keep_all_their_bits(fcs_file, unknown):
    options = {"rows": [[0, 0]], "data": struct.pack("<2H", 50_000, 7)}
    assert stored(fcs_file(keywords=SHORTS | {"$P1R": unknown}, **options)).tolist() == [[50_000, 7]]
    with pytest.raises(InputError, match="log channel no range"):
        read(fcs_file(keywords=SHORTS | {"$P1R": unknown, "$P1E": "4,0"}, **options))


def test_a_file_of_over_100_mb_has_its_offsets_in_text_alone(fcs_bytes, tmp_path):
    start, path = 10**8, tmp_path / "large.fcs"
    with path.open("wb") as file:
        file.write(fcs_bytes(ROWS, data=b"", header=lambda *_: (0, 0), text=lambda *_: (start, start + 23)))
        file.seek(start)
        file.write(ROWS.astype("<f4").tobytes())
    assert_array_equal(stored(path), ROWS)


def test_an_empty_value_does_not_swallow_the_next_keyword(fcs_file):
    path = fcs_file(ROWS, extra=b"$OP//$P1G/2/")
    assert_array_equal(linear(path), ROWS / [2, 1])


def test_each_channel_may_have_its_own_type(fcs_file):
    keywords = {"$P1DATATYPE": "I", "$P3DATATYPE": "D", "$P3B": 64}
    path = fcs_file([[0, 0, 0]], keywords=keywords, data=struct.pack("<Ifd", 7, 2.5, 0.1))
    assert stored(path).tolist() == [[7, 2.5, 0.1]]


def test_several_data_sets(fcs_bytes, save):
    length = len(fcs_bytes(ROWS, keywords={"$NEXTDATA": "0000"}))
    first = fcs_bytes(ROWS, keywords={"$NEXTDATA": f"{length:04}"})
    assert read(save(first, "one.lmd"), raw=True).notices == ()
    path = save(first + fcs_bytes(ROWS * 2), "two.lmd")
    assert "--dataset" in read(path).notices[0]
    assert_array_equal(stored(path), ROWS)
    assert_array_equal(stored(path, dataset=1), ROWS * 2)
    with pytest.raises(InputError, match="--dataset 0 to 1"):
        read(path, dataset=2)


def test_log_amplification_applies_to_integers_only(fcs_file):
    keywords = {"$P1E": "4,0", "$P2E": "4,0.1"}
    path = fcs_file([[0, 0]], keywords=SHORTS | keywords, data=struct.pack("<2H", 512, 512))
    assert_allclose(linear(path), [[100, 10]])
    assert [scale.top for scale in read(path).preprocessing.transforms] == [10_000, 1000]
    assert_array_equal(linear(fcs_file(ROWS, keywords=keywords)), ROWS)


def test_gain_divides_all_but_time(fcs_file):
    path = fcs_file(ROWS, ["FL1-A", "Time"], {"$P1G": 2, "$P2G": 0.01})
    assert_array_equal(linear(path), ROWS / [2, 1])
    assert_array_equal(read_column(path, "fl1-a"), ROWS[:, 0])


@pytest.mark.parametrize("keyword", ["SPILL", "$SPILL", "$SPILLOVER"])
@pytest.mark.parametrize("names", ["FL3-A,FL1-A", "3,1"])
def test_spillover_may_name_some_channels_in_another_order(fcs_file, keyword, names):
    # The dyes are 100 on FL1 and 1000 on FL3; a fifth of FL3 spills into FL1, and a tenth the other way.
    path = fcs_file([[300, 7, 1010]], keywords={keyword: f"2,{names},1,0.2,0.1,1"})
    assert_allclose(linear(path), [[100, 7, 1000]], rtol=1e-6)
    assert read(path).preprocessing.compensated
    assert_array_equal(linear(path, compensate=False), [[300, 7, 1010]])


@pytest.mark.parametrize(("names", "spill"), [(["A", "B"], "2,A,B"), (["Comp-A", "Comp-B"], "2,A,B,1,0.5,0,1")])
def test_a_matrix_that_does_not_apply_is_reported(fcs_file, names, spill):
    sample = read(fcs_file(ROWS, names, {"SPILL": spill}), transform="none")
    assert_array_equal(sample.events, ROWS)
    assert "SPILL" in sample.notices[0]


def test_non_finite_values_stay_so_and_spread_no_further_than_spillover(fcs_file):
    rows = [[np.nan, 50, 50], [50, 50, np.inf], [50, 50, 50]]
    events = read(fcs_file(rows, keywords={"SPILL": "3,1,2,3,1,0.1,0,0,1,0,0,0,1"})).events
    assert np.isfinite(events).tolist() == [[False, False, True], [True, True, False], [True, True, True]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("transform", ["logicle", "arcsinh"])
def test_a_signalling_nan_is_a_missing_value_like_any_other(fcs_file, transform):
    path = fcs_file(ROWS, data=struct.pack("<I", 0x7F800001) + ROWS.astype("<f4").tobytes()[4:])
    assert np.isnan(read_study(path, transform=transform).samples[0].events).sum() == 1


def test_names_become_unique_and_readable(fcs_file):
    names = ["FL1", "FL1", "FL2", "FL3", "FL4", "FL5", "PE-H", "PE-A", "FL6"]
    stains = [" ", "LIVE/DEAD", "CD4", "CD4", None, "$x_$", "CD8", "CD8", "FL4"]
    keywords = {f"$P{number}S": stain for number, stain in enumerate(stains, 1)}
    sample = read(fcs_file(np.ones((2, 9)), names, keywords, extra=b"$P5S/5 \xb5m/"))
    assert sample.channels[:3] == ("FL1", "FL1_2", "FL2")
    assert sample.markers[:5] == ("FL1", "LIVE/DEAD", "CD4 (FL2)", "CD4 (FL3)", "5 µm")
    assert sample.markers[5:] == ("$x_$", "CD8 (PE-H)", "CD8", "FL4 (FL6)")
    with pytest.raises(InputError, match=r"CD4 \(FL2\), CD4 \(FL3\)"):
        sample.index("cd4")


@pytest.mark.parametrize(
    ("segment", "expected"),
    [
        (b"/$OP//$CYT/X/", {"$OP": "", "$CYT": "X"}),
        (b"/a//b//c/1/", {"a": "", "b": "", "c": "1"}),
        (b"/$P1S/LIVE/DEAD/$P1B/32/", {"$P1S": "LIVE/DEAD", "$P1B": "32"}),
        (b"/$FIL/data//$TOT/3", {"$FIL": "data/", "$TOT": "3"}),
        (b"\\$tot\\ 3 \\   ", {"$tot": "3", "": ""}),
    ],
)
def test_keywords_survive_broken_escapes(segment, expected):
    assert parse_keywords(segment) == expected


@settings(max_examples=60, derandomize=True, database=None, deadline=None)
@given(st.lists(st.text("ab/$µ", max_size=6).filter(lambda text: text.strip("/") or not text), max_size=5))
def test_escaped_values_round_trip(values):
    expected = {f"KEY{number}": value for number, value in enumerate(values)}
    segment = "/" + "".join(f"{key}/{value.replace('/', '//')}/" for key, value in expected.items())
    assert parse_keywords(segment.encode()) == expected


def test_name_and_checksum_come_from_the_file(fcs_bytes, save):
    path = save(gzip.compress(fcs_bytes(ROWS)), "Well_A1.001.FCS.gz")
    sample = read(path)
    assert (sample.name, sample.path) == ("Well_A1.001", path)
    assert sample.checksum == hashlib.sha256(path.read_bytes()).hexdigest()


def test_ten_bits_are_read_from_the_word_that_holds_them(fcs_file):
    keywords = SHORTS | {"$P1B": 10, "$P2B": 10}
    assert_array_equal(stored(fcs_file(ROWS, keywords=keywords, data=(ROWS.astype("<u2") | 0x400).tobytes())), ROWS)


@pytest.mark.parametrize("shift", [-1, 1, 3])
@pytest.mark.parametrize("stored_as", ["<f4", ">f4", "<u2"])
def test_offsets_that_agree_but_are_wrong_are_an_error(fcs_file, shift, stored_as):
    def moved(start, end):
        return start + shift, end + shift

    rows = np.random.default_rng(0).uniform(1, 1000, (200, 2)).astype(stored_as)
    keywords = {"<u2": SHORTS, ">f4": {"$BYTEORD": "4,3,2,1"}}.get(stored_as)
    options = {"keywords": keywords, "data": rows.tobytes(), "gap": b"    ", "tail": b"0000"}
    assert_array_equal(stored(fcs_file(rows, **options)), rows)
    with pytest.raises(InputError, match="not sound"):
        read(fcs_file(rows, header=moved, text=moved, **options))

"""Seeded properties: what is written is read back, and damage gives nothing but an `InputError`."""

import contextlib
import csv
import io

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from cytobayes.cytometry import InputError, read, read_study, write_fcs
from cytobayes.cytometry.fcs.annotated_copy import Parameter, from_data_set, write_copy
from cytobayes.cytometry.fcs.reader import choose_data_set
from cytobayes.cytometry.metadata.codes import read_codes
from cytobayes.cytometry.metadata.sample_sheet import read_sheet
from cytobayes.cytometry.metadata.spillover_table import as_matrix

seeded = settings(max_examples=40, derandomize=True, database=None, deadline=None, suppress_health_check=HealthCheck)
shapes = st.tuples(st.integers(1, 6), st.integers(2, 4))
names = st.text("ab/$µ-<=|\\", max_size=5)


@seeded
@given(arrays(np.float32, shapes), names)
def test_written_floats_and_names_come_back(tmp_path, events, name):
    channels = tuple(f"FL{name}{at}" for at in range(events.shape[1]))
    markers = tuple(f"CD{at}{name}" for at in range(events.shape[1]))
    path = tmp_path / "out.fcs"
    path.unlink(missing_ok=True)
    write_fcs(path, events, channels, markers)
    sample = read(path, transform="none")
    assert (sample.channels, sample.markers) == (channels, markers)
    assert_array_equal(sample.events, events)


@seeded
@given(st.data(), st.lists(st.integers(1, 6), min_size=1, max_size=4), st.sampled_from(["little", "big"]), names)
def test_integers_of_any_width_are_read_and_copied(fcs_file, data, sizes, order, name):
    bits = [data.draw(st.integers(1, 8 * size)) for size in sizes]
    rows = data.draw(st.lists(st.tuples(*(st.integers(0, 256**size - 1) for size in sizes)), min_size=1, max_size=4))
    keywords = {"$DATATYPE": "I", "$BYTEORD": "1,2,3,4" if order == "little" else "4,3,2,1", "$P1S": f"CD{name}"}
    for number, (size, used) in enumerate(zip(sizes, bits, strict=True), 1):
        keywords |= {f"$P{number}B": 8 * size, f"$P{number}R": 2**used}
    content = b"".join(value.to_bytes(size, order) for row in rows for value, size in zip(row, sizes, strict=True))
    path = fcs_file(rows, keywords=keywords, data=content)
    expected = np.array(rows, np.int64) % 2 ** np.array(bits, np.int64)
    assert_array_equal(read(path, raw=True).events, expected)

    copy, labels = path.with_name("copy.fcs"), np.arange(len(rows))
    copy.unlink(missing_ok=True)
    original = from_data_set(choose_data_set(path.read_bytes(), "tube", 0)[0], None)
    write_copy(copy, original, [Parameter("population", labels, len(rows))])
    sample = read(copy, raw=True)
    assert sample.markers[0] == f"CD{name}"
    assert_array_equal(sample.events, np.column_stack([expected, labels]))


@seeded
@given(
    arrays(np.float64, shapes, elements=st.floats(allow_nan=False)),
    st.sampled_from([",.", ";.", ";,", "\t."]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    names,
)
def test_tables_come_back_to_the_last_digit(save, events, marks, encoding, line_end, name):
    text, header = io.StringIO(), tuple(f"CD{at}{name}" for at in range(events.shape[1]))
    rows = [[repr(value).replace(".", marks[1]) for value in row] for row in events.tolist()]
    csv.writer(text, delimiter=marks[0], lineterminator=line_end).writerows([header, *rows])
    sample = read(save(text.getvalue().encode(encoding)), raw=True)
    assert sample.channels == header
    assert_array_equal(sample.events, events)


@pytest.mark.parametrize(
    ("reader", "content"),
    [
        (read_study, "a,b,note\n1.5,2,x\n3,4,y\n5,7,z\n"),
        (read_sheet, "file,sample,visit\na.fcs,x,1\nb.fcs,y,2\n"),
        (as_matrix, ",a,b\na,1,0.1\nb,0.2,1\n"),
        (read_codes, "name,a,b\nx,1,0\ny,1,1\n"),
    ],
    ids=["events", "sheet", "spillover", "codes"],
)
@seeded
@given(st.lists(st.tuples(st.integers(0, 40), st.integers(0, 9), st.text(',;\t"\n\r \0%1.e-²', max_size=3))))
def test_damaged_tables_raise_nothing_but_input_errors(save, reader, content, edits):
    for start, length, piece in edits:
        content = content[:start] + piece + content[start + length :]
    with contextlib.suppress(InputError):
        reader(save(content))

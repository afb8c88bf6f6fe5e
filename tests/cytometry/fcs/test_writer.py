import flowio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cytobayes.cytometry import InputError, read, write_fcs


def test_round_trip_applies_no_gain_twice(tmp_path, stained):
    path = tmp_path / "out.fcs"
    write_fcs(path, stained(), ["BL 530/30-A", "PE-A"], ["LIVE/DEAD", "5 µm"], keywords={"$P1G": 2, "$OP": ""})
    sample = read(path, transform="none")
    assert (sample.channels, sample.markers) == (("BL 530/30-A", "PE-A"), ("LIVE/DEAD", "5 µm"))
    assert_array_equal(sample.events, stained())
    assert_array_equal(flowio.FlowData(path).as_array(), stained())


@pytest.mark.parametrize("named", [True, False])
def test_spillover_is_stored(tmp_path, stained, named):
    matrix = np.array([[1, 0.2], [0.05, 1]])
    spillover = (["B", "A"], matrix[::-1, ::-1]) if named else matrix
    write_fcs(tmp_path / "out.fcs", stained() @ matrix, ["A", "B"], spillover=spillover)
    assert_allclose(read(tmp_path / "out.fcs", transform="none").events, stained(), atol=0.02)


def test_nothing_is_overwritten_or_left_behind(save):
    path = save("precious", "out.fcs")
    with pytest.raises(InputError, match="exists"):
        write_fcs(path, [[1.0]], ["A"])
    with pytest.raises(InputError, match="one name for each column"):
        write_fcs(path.with_name("other.fcs"), [[1.0, 2.0]], ["A"])
    assert path.read_text() == "precious"
    assert list(path.parent.iterdir()) == [path]


def test_keywords_keep_their_spelling_and_no_delimiter_is_escaped(tmp_path):
    keywords = {"$COMP": "1,1", "$P1TYPE": "Mass", "transformation": "applied", "cyt": "Aria", "$TOT": 9}
    write_fcs(tmp_path / "out.fcs", [[1.0]], ["A"], ["LIVE/DEAD"], keywords=keywords)
    content = (tmp_path / "out.fcs").read_bytes()
    for pair in (b"$COMP|1,1", b"$P1TYPE|Mass", b"transformation|applied", b"$CYT|Aria", b"$TOT|1", b"$P1S|LIVE/DEAD"):
        assert b"|" + pair + b"|" in content
    assert b"||" not in content

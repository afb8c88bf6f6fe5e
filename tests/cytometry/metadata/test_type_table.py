"""Tables of cell types, as people, Scyan and ACDC write them."""

import numpy as np
import pandas as pd
import pytest

from cytobayes.cytometry import InputError
from cytobayes.cytometry.metadata.type_table import STARTERS, TypeTable, read_types

NA = np.nan
SIGNS = [[1, 1, NA], [1, -1, NA], [-1, NA, 0]]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "types.csv").write_bytes(text.encode(encoding))
        return read_types(tmp_path / "types.csv")[0]

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("type,parent,CD3,CD4,CD14\nhelper,T,+,+,\nkiller,T,+,-,\nmono,,-,,mid\n", "utf-8"),
        (
            "My types;;;;\r\n\r\nName;Parent;CD3;CD4;CD14;Notes\r\n"
            "helper;T;'+;pos;;see x\r\nkiller;t;+;\u2013;any\r\nmono;;neg;;dim",
            "cp1252",
        ),
        ("cell\tparent\tCD3\tCD4\tCD14\nhelper\tT\t+\thi\t\nkiller\tT\t+\t\u2212\t\nmono\tNA\t-\tNA\tint\n", "utf-16"),
        (",type,parent,CD3,CD4,CD14\n0,helper,T,1.0,1.0,\n1,killer,T,1.0,-1.0,\n2,mono,,-1.0,,mid\n", "utf-8-sig"),
        ('"parent","CD3","CD4","CD14"\n"helper","T",1,1,NA\n"killer","T",1,-1,NA\n"mono",NA,-1,NA,"mid"\n', "utf-8"),
    ],
)
def test_one_table_in_many_spellings(read, text, encoding):
    table = read(text, encoding)
    assert (table.names, table.markers) == (("helper", "killer", "mono"), ("CD3", "CD4", "CD14"))
    assert table.parents == {"helper": "T", "killer": "T"}
    np.testing.assert_array_equal(table.signs, SIGNS)


def test_scyan_and_acdc(read):
    scyan = read("Population,level,CD3,CD14\nT4,T,1,NA\nNK,NK,-1,-0.5")
    assert scyan.parents == {"T4": "T"}
    np.testing.assert_array_equal(scyan.signs, [[1, NA], [-1, -0.5]])
    np.testing.assert_array_equal(read(",CD3,CD19\nT,1,0\nB,-1,1\n").signs, [[1, NA], [-1, 1]])
    frame = pd.DataFrame(
        {"CD3": [1, -1]}, pd.MultiIndex.from_tuples([("T4", "T"), ("NK", "NK")], names=["pop", "level"])
    )
    assert read_types(frame)[0][1:3] == (("T4", "NK"), {"T4": "T"})
    assert read_types(frame.droplevel(1).rename_axis(None))[0].names == ("T4", "NK")


@pytest.mark.parametrize(("name", "types", "parents"), [("poised", 24, 7), ("levine_32dim_280", 14, 0)])
def test_scyans_own_tables(data_dir, name, types, parents):
    table = read_types(data_dir / "labelled" / name / "scyan_table.csv")[0]
    table = table.on_panel(table.markers, table.markers)[0]
    assert (len(table.names), len(table.families())) == (types, parents)


def test_a_type_inherits_the_signs_of_its_parents_rows(read):
    table = read("type,parent,CD3,CD4,CCR7\nall,,,,\nnaive,CD4 T,,,+\nCD4 T,T,,+,\nT,all,+,,\n")
    table = table.on_panel(table.markers, table.markers)[0]
    np.testing.assert_array_equal(table.signs, [[1, 1, 1], [1, 1, NA], [1, NA, NA]])
    assert {name: family.sum() for name, family in table.families().items()} == {"all": 3, "T": 3, "CD4 T": 2}
    np.testing.assert_array_equal(TypeTable.from_dict(table.to_dict()).signs, table.signs)


def test_markers_are_found_in_any_spelling_and_a_missing_one_is_ignored(read):
    markers = ("CD45RO", "142Nd_CD3", "HLA.DR", "CD4 FITC")
    table, notices = read("type,CD3,hla-dr,CD4,CD45RA\nT,+,-,+,+\n").on_panel(("a", "b", "c", "d"), markers)
    np.testing.assert_array_equal(table.signs, [[NA, 1, -1, 1]])
    assert len(notices) == 1
    assert "CD45RA is ignored" in notices[0]
    assert "nearest names are CD45RO" in notices[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "type,CD3,CD8\nA,+,+\nB,+,-\n",
            "'A' and 'B' have the same signs on every measured marker, since the run lacks CD8",
        ),
        ("type,parent,CD3\nA,B,+\nB,C,-\nC,A,mid\n", "circle .'A' is in 'B' is in 'C' is in 'A'"),
        ("type,CD3\nA,+\na,-\n", "line 3 names 'a' a second time"),
        ("type,CD3,CD4\nA,+,-\nB,+,maybe\n", "line 3 has 'maybe' under CD4"),
        ("type,CD3,CD4\nA,+,-\n,+,+\n", "line 3 has signs but no name"),
        ("type,CD3,cd3\nA,+,-\n", "two columns are called CD3"),
        ("type,CD3,CD4\nA,1,0\nB,0,1\n", "0 could mean negative or any"),
        ("type,CD3,CD8\nA,+,\nB,,+\n", "'B' has no sign on a gated channel"),
        ("type,CD8\nA,+\n", "none of its markers"),
        ("type,CD3\n", "not a table of types"),
        ("A,+,-\nB,-,+\n", "not a table of types"),
        ("", "types.csv"),
    ],
)
def test_bad_tables(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text).on_panel(("CD3", "CD4"), ("CD3", "CD4"))


@pytest.mark.parametrize("name", STARTERS)
def test_a_starter_table_keeps_the_types_that_a_panel_can_tell(name):
    table = read_types(name)[0]
    assert table.on_panel(table.markers, table.markers)[0].names == table.names
    markers = ("CD3", "CD4", "CD8a")
    few, (notice,) = table.on_panel(markers, markers)
    assert set(few.names) - {"T cells"} == {"CD4 T cells", "CD8 T cells"}
    assert table.names[-1] in notice

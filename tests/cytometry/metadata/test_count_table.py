"""Tables of counts, as people save them."""

import pandas as pd
import pytest

from cytobayes.cytometry import InputError
from cytobayes.cytometry.metadata.count_table import read_counts

COUNTS = [[1200, 35, 0], [104_500, 7, 12]]
SAME = {
    "clean": "sample,T,B,NK\na,1200,35,0\nb,104500,7,12\n",
    "a title and empty rows": "Counts\r\n\r\nSample ID;T;B;NK;\r\na;1200;35;0;\r\n;;;\r\nb; 104500 ;7;12;\r\n",
    "commas between thousands": 'sample,T,B,NK\na,"1,200",35,0\nb,"104,500",7,12\n',
    "points between thousands": "sample;T;B;NK\na;1.200;35;0\nb;104.500;7;12\n",
    "floats": "sample,T,B,NK\na,1200.0,35.000,0.0\nb,1.045e5,7.000,12.0\n",
    "an index": ",sample,T,B,NK\n0,a,1200,35,0\n1,b,104500,7,12\n",
    "R's row names": "T\tB\tNK\na\t1200\t35\t0\nb\t104500\t7\t12\n",
    "FlowJo": ",T,T | Freq. of Parent,B,NK,\na,1200,97.2,35,0,\nb,104500,99.9,7,12,\nMean,5.2,9,2,6,\nSD,7.3,1,9,8,\n",
    "totals": "sample,T,B,NK,Sum of all\na,1200,35,0,1235\nb,104500,7,12,104519\nTotal,105700,42,12,105754\n",
    "columns about the samples": "sample,donor,arm,T,B,NK\na,1,x,1200,35,0\nb,2,y,104500,7,12\n",
    "a row for each count": "sample,population,events\na,T,1200\na,B,35\nb,T,104500\nb,B,7\nb,NK,12\n",
}


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "counts.csv").write_bytes(text.encode(encoding))
    return read_counts(tmp_path / "counts.csv", **options)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_counts(form, encoding, tmp_path):
    table = read(tmp_path, SAME[form], encoding)
    assert (table.samples, table.populations, table.counts.tolist()) == (["a", "b"], ["T", "B", "NK"], COUNTS)
    assert table.totals.tolist() == [1235, 104_519]


def test_a_data_frame_may_have_its_samples_as_its_index():
    table = read_counts(pd.DataFrame(COUNTS, index=["a", "b"], columns=[1, 2, 3]))
    assert (table.samples, table.populations, table.counts.tolist()) == (["a", "b"], ["1", "2", "3"], COUNTS)


def test_a_total_and_a_named_column_are_not_populations(tmp_path):
    table = read(tmp_path, "sample,Events,T,B,titre\na,900,200,30,4\nb,800,100,70,8\n", annotations=["Titre"])
    assert (table.populations, table.totals.tolist(), table.annotations) == (
        ["T", "B"],
        [900, 800],
        {"titre": ["4", "8"]},
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sample,T,B\na,61.5,38.5\nb,70,30\n", "line 2 has '61.5' for T, which is a percentage"),
        ("sample,T,B\na,61.512,8.488\nb,70.250,3.125\n", "percentage"),
        ("sample,T,B\na,0.6,0.4\nb,0.7,0.3\n", "proportion"),
        ("sample,T,B\na,61%,39%\nb,70%,30%\n", "percentage"),
        ("sample,T,B,NK\na,61,30,10\nb,70,20,10\n", "adds up to about 100"),
        ("sample,T (%),B (%)\na,61,12\nb,70,20\n", "holds percentages"),
        ("sample,T,B\na,10,5\nb,,7\nc,3,3\n", "line 3 has nothing for T"),
        ("sample,T,B\na,10,5\nb,n.d.,7\nc,3,3\n", "line 3 has 'n.d.' for T"),
        ("sample,T,B\na,10,5\nb,-4,7\n", "line 3 has '-4' for T"),
        ("sample,T,B\na,10,5\nA,4,7\n", "lines 2 and 3 are both for A"),
        ("population,a,b\nT,10,5\nB,4,7\n", "no column is called sample"),
        ("sample,T,B\na,10,5,8\nb,1,2\nc,1,2\n", "line 2 has 4 cells"),
        ("sample,T,B\n", "lists no samples"),
        ("sample,group\na,x\n", "no column holds counts"),
    ],
)
def test_what_is_not_a_count_is_refused(text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)

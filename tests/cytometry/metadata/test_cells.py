"""What all the tables that people type have in common."""

import pytest

from cytobayes.cytometry import read
from cytobayes.cytometry.metadata.codes import read_codes
from cytobayes.cytometry.metadata.count_table import read_counts
from cytobayes.cytometry.metadata.panel_table import as_panel
from cytobayes.cytometry.metadata.sample_sheet import read_sheet
from cytobayes.cytometry.metadata.spillover_table import as_matrix

TABLES = {
    "file,group\na.fcs,A\nb.fcs,B": lambda path: [(row.file, row.annotations) for row in read_sheet(path).entries],
    "channel,marker\nFITC-A,CD4\nPE-A,-": lambda path: as_panel(path)[0],
    "name,PE,APC\nCMV,+,-\nEBV,-,+": lambda path: (read_codes(path).names, read_codes(path).bright.tolist()),
    ",FITC-A,PE-A\nFITC-A,1,0.2\nPE-A,0,1": as_matrix,
    "sample,T,B\na,500,30\nb,700,10": lambda path: (read_counts(path).samples, read_counts(path).counts.tolist()),
    "CD3,CD4\n1.5,-2\n3,4.5\n0,1": lambda path: (read(path).channels, read(path).events.tolist()),
}


def with_pipes(table):
    header, *rows = (f"| {line.replace(',', ' | ')} |" for line in table.splitlines())
    return "\n".join([header, "|:---" * (header.count("|") - 1) + "|", *rows])


@pytest.mark.parametrize("copied", ["```csv\n{}\n```\n".format, "```\r\n{}\r\n```".format, with_pipes])
@pytest.mark.parametrize(("table", "reader"), TABLES.items(), ids=range(len(TABLES)))
def test_a_table_that_was_copied_from_markdown_is_the_same(save, copied, table, reader):
    assert reader(save(copied(table), "copied.csv")) == reader(save(table))


def test_accents_that_are_stored_apart_make_no_other_donor(save):
    sheet = read_sheet(save("file,donor\na.fcs,Jos\xe9\nb.fcs,Jose\u0301\n"))
    assert [entry.annotations["donor"] for entry in sheet.entries] == ["Jos\xe9"] * 2

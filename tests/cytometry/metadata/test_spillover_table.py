import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cytobayes.cytometry import InputError, Preprocessing, read, read_study

# The dyes are 100 on FL1 and 1000 on FL3; a fifth of FL3 spills into FL1, and a tenth the other way.
SEEN, DYES = [[300, 7, 1010]], [[100, 7, 1000]]
PLAIN = "FL3-A,FL1-A\n1,0.2\n0.1,1\n"
NAMED = ",FL3-A,FL1-A\nFL3-A,1,0.2\nFL1-A,0.1,1\n"


@pytest.fixture
def tube(fcs_file):
    """Its own matrix is singular, so it can only be read with another."""
    return fcs_file(SEEN, keywords={"$P1S": "CD4", "SPILL": "2,1,2,1,1,1,1"})


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        NAMED,
        NAMED.encode("utf-16"),
        NAMED.removeprefix(","),
        NAMED.replace(",", ";").replace(".", ","),
        NAMED.replace(",", "\t").replace("\n", "\r\n\r\n"),
        "Matrix of Monday\n" + NAMED,
        "# " + PLAIN,
        "fl3-a,cd4\n100,20\n10,100\n",
        "FL3-A,FL1-A\n100%,20%\n10%,100%\n",
        ",FL3-A,FL1-A\nFL1-A,0.1,1\nFL3-A,1,0.2\n",
        '"","FL3-A","FL1-A"\n"1",1,0.2\n"2",0.1,1\n',
        ",FL3-A :: CD8,FL1-A :: CD4\nComp-FL3-A :: CD8,1,0.2\nComp-FL1-A :: CD4,0.1,1\n",
    ],
    ids=lambda content: ascii(content[:30]),
)
def test_every_spelling_replaces_the_matrix_of_the_file(tube, save, content):
    assert_allclose(read(tube, spillover=save(content), transform="none").events, DYES, rtol=1e-6)


@pytest.mark.parametrize("index", [None, ["FL3-A", "FL1-A"]])
def test_a_frame_compensates_a_table(index):
    matrix = pd.DataFrame([[1, 0.2], [0.1, 1]], index, ["FL3-A", "FL1-A"])
    assert_allclose(read(pd.DataFrame(SEEN, columns=["FL1-A", "FL2-A", "FL3-A"]), spillover=matrix).events, DYES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,0.2\n0.1,1\n", "with names"),
        ("FL3-A,FL1-A\n1,0.2\n0.1,1\n0,0\n", "3 rows but 2 names"),
        ("FL3-A,FL1-A\n1,0.2\n0.1\n", "line 3 has 1 cells"),
        ("FL3-A,FL1-A\n1,0.2\nn/a,1\n", "line 3, column 'FL3-A': 'n/a'"),
        ("FL3-A,FL1-A\n%,%\n1,0.2\n0.1,1\n", "line 2, above the numbers"),
        ("FL3-A,FL1-A\n0.1,1\n1,0.2\n", "diagonal"),
        ("FL3-A,FL1-A\n1.02,-0.204\n-0.102,1.02\n", "not its inverse"),
        ("FL3-A,FL1-A\n1,1\n1,1\n", "singular"),
        ("FL4-A,FL1-A\n1,0.2\n0.1,1\n", r"tube\.fcs: .*no channel 'FL4-A'"),
        ("CD4,FL1-A\n1,0.2\n0.1,1\n", "FL1-A twice"),
    ],
)
def test_faults_say_what_is_wrong(tube, save, content, message):
    with pytest.raises(InputError, match=message):
        read(tube, spillover=save(content))


def test_nothing_is_compensated_twice_or_against_an_option(tube, save):
    matrix = save(PLAIN)
    with pytest.raises(InputError, match="compensated already"):
        read(pd.DataFrame(DYES, columns=["Comp-FL1-A", "FL2-A", "Comp-FL3-A"]), spillover=matrix)
    with pytest.raises(InputError, match="cannot be combined"):
        read(tube, spillover=matrix, compensate=False)
    with pytest.raises(InputError, match="stored values"):
        read(tube, spillover=matrix, raw=True)


def test_the_matrix_is_saved_and_new_files_may_bring_their_own(fcs_file, stained, save):
    dyes = stained(3)
    spilled = fcs_file(dyes @ np.array([[1, 0, 0.1], [0, 1, 0], [0.2, 0, 1]]))
    # FL3 is not clustered, but its spill has to be taken out of FL1.
    study = read_study(spilled, channels=["FL1-A"], spillover=save(PLAIN), transform="none")
    saved = Preprocessing.from_dict(json.loads(json.dumps(study.preprocessing.to_dict())))
    assert saved.describe().startswith("compensated by the given matrix")
    later = fcs_file(dyes @ np.array([[1, 0, 0.1], [0, 1, 0], [0.4, 0, 1]]), name="later.fcs")
    for again in (
        study,
        read_study(spilled, preprocessing=saved),
        read_study(later, preprocessing=saved, spillover=save(PLAIN.replace("0.2", "0.4"))),
    ):
        assert_allclose(again.samples[0].events, dyes[:, :1], atol=0.02)
    with pytest.raises(InputError, match="another `spillover`"):
        read_study([read(spilled), later], spillover=save(PLAIN))

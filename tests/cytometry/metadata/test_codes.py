import pandas as pd
import pytest

from cytobayes.cytometry import InputError, limits
from cytobayes.cytometry.metadata.codes import read_codes

CLEAN = "name,PE,APC,BV421\nCMV µ,1,1,0\nEBV,1,0,1\n"
FRAME = pd.DataFrame({"name": ["CMV µ", "EBV"], "PE": [1, 1], "APC": [1, 0], "BV421": [0, 1]})
EXPECTED = (["CMV µ", "EBV"], ["PE", "APC", "BV421"], [[True, True, False], [True, False, True]])


def parts(source):
    codes = read_codes(source)
    return codes.names, codes.colours, codes.bright.tolist()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "cp1252")),
        CLEAN.replace(",", ";").replace(";1", ";1,0"),
        CLEAN.replace(",", "\t").replace("\n", "\r"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n\n,,,\n"),
        CLEAN.replace(",1", ",TRUE").replace(",0", ",no"),
        CLEAN.replace(",1", ",1E+00"),
        CLEAN.replace(",1", ",+").replace(",0", ",-"),
        CLEAN.removeprefix("name"),
        "Panel 3\n" + CLEAN,
        "Panel 3, made on Monday\n\n" + CLEAN,
        FRAME.to_csv(),
        FRAME.assign(peptide=["NLVPMVATV", ""]).to_csv(index=False),
    ],
    ids=lambda content: ascii(content[:30]),
)
def test_every_spelling_gives_the_same_codes(save, content):
    assert parts(save(content)) == EXPECTED


@pytest.mark.parametrize(
    "source",
    [FRAME, FRAME.set_index("name").astype(bool), {"CMV µ": ["PE", "APC"], "EBV": ("PE", "BV421")}],
)
def test_objects_give_the_same_codes(source):
    assert parts(source) == EXPECTED


def test_guesses_are_reported(save):
    assert read_codes(save(CLEAN)).notices == ()
    assert "Windows-1252" in read_codes(save(CLEAN.encode("cp1252"))).notices[0]
    assert "left out text columns: allele" in read_codes(FRAME.assign(allele="A*02:01")).notices[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "Flu,1,1,0\n", "'CMV µ' and 'Flu' have the same code"),
        (CLEAN + "Flu,0,0,0\n", "'Flu' has no colour"),
        (CLEAN + "ebv,0,1,1\n", "the name 'ebv' is there twice"),
        (CLEAN + ",0,1,1\n", "name 3 is blank"),
        (CLEAN + "Flu,0,2,1\n", "'Flu' has '2' for APC"),
        (CLEAN + "Flu,0,1\n", "'Flu' has nothing for BV421"),
        (CLEAN + "Flu,0,1,1,1\n", "'Flu' has more cells than the header"),
        (CLEAN.replace("APC", "pe"), "the colour 'pe' is there twice"),
        (CLEAN.replace("APC", ""), "colour 2 is blank"),
        ("name,PE,APC\nCMV,1,x\nEBV,1,\n", "'CMV' has 'x' for APC"),
        ("PE,APC\n1,1\n0,1\n", "put the names of the codes there"),
        ("CMV,1,0\nEBV,0,1\n", "give a header"),
        ("name,PE,APC\n", "give a header"),
        ("name,PE\n" + "a,1\n" * 2000, "more than there can be codes"),
        ("", "empty"),
        (b"PK\x03\x04", "Excel"),
    ],
    ids=lambda value: ascii(value[-30:]),
)
def test_faults_name_the_file_and_the_cause(save, content, message):
    with pytest.raises(InputError, match=rf"table\.csv: .*{message}"):
        read_codes(save(content))


def test_the_limit_on_colours_is_that_of_the_model():
    from cytobayes.models.multimer_priors import MOST_COLOURS

    assert limits.MOST_COLOURS == MOST_COLOURS
    assert read_codes({f"code{n}": f"colour{n}" for n in range(10)}).bright.shape == (10, 10)
    with pytest.raises(InputError, match="11 colours are more than the limit of 10"):
        read_codes({f"code{n}": f"colour{n}" for n in range(11)})


@pytest.mark.parametrize("source", [None, [["CMV", 1]], {"CMV": [1, 0]}, {}, pd.DataFrame(), "missing.csv"])
def test_other_sources_are_refused(source):
    with pytest.raises(InputError):
        read_codes(source)


def test_a_total_is_no_code(save):
    path = save(CLEAN + "Total,1,1,1\n")
    assert parts(path) == EXPECTED
    assert "left out the row 'Total'" in read_codes(path).notices[0]

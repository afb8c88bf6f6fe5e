"""Arrays, AnnData and labels as they come in a notebook."""

import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
from sklearn.utils import get_tags

import cytobayes as cb
from cytobayes.diagnostics import score_labels
from cytobayes.gating.fitting import parent_gate

Y = np.repeat([0, 1, 2], [500, 300, 200])
X = np.random.default_rng(0).normal(np.array([[0, 0], [12, 0], [24, 24]])[Y])


def gate(data, **options):
    return cb.gate(data, model="flowpeaks", progress=False, **options)


def annotated(rows=slice(None)):
    obs = pd.DataFrame({"truth": np.array(list("TBN"))[Y], "donor": np.tile(["x", "y"], 500)}).rename(index=str)
    return anndata.AnnData(X[rows].copy(), obs.iloc[rows])


@pytest.fixture(scope="module")
def result():
    return gate(X)


def test_predict_on_another_width_gives_both(result):
    with pytest.raises(cb.InputError, match="has 3 columns without names, but the run was fitted on 2"):
        result.predict(np.column_stack([X, Y]))


def test_predict_on_another_panel_advises_no_option_that_it_lacks():
    run = gate(pd.DataFrame(X, columns=["CD3", "CD4"]))
    with pytest.raises(cb.InputError, match="no channel 'CD4'") as refusal:
        run.predict(pd.DataFrame(X, columns=["CD3", "CD8"]))
    assert "--" not in str(refusal.value)


def test_a_label_of_0_that_decides_a_score_is_told(result):
    with pytest.warns(UserWarning, match="500 of the 1,000 scored events were found to be 0.*add 1"):
        assert score_labels(Y + 1, Y).f == 0.5
    with pytest.warns(cb.CytobayesWarning, match="500 of the 1,000 events have the true label 0.*add 1"):
        result.score(Y)
    with pytest.warns(cb.CytobayesWarning, match="200 of the 1,000 events have the true label 0"):
        result.score(2 - Y)
    is_stray = np.arange(len(Y)) % 10 == 0
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert score_labels(np.where(is_stray, 0, Y + 1), np.where(np.roll(is_stray, 1), 0, Y + 1)).f > 0.9


def test_an_anndata_or_a_frame_is_scored_by_its_column(result):
    assert result.score(annotated(), column="truth")["f"].tolist() == [1]
    assert result.score(annotated().obs, column="truth")["f"].tolist() == [1]
    assert gate(annotated(), sample_column="donor").score(annotated(), column="truth")["f"].tolist() == [1, 1]
    with pytest.raises(cb.InputError, match="name the column"):
        result.score(annotated())
    with pytest.raises(cb.InputError, match="truth"):
        result.score(annotated(), column="trueth")


@pytest.mark.parametrize("sample_column", [None, "donor"])
def test_each_of_several_anndata_is_annotated(sample_column):
    several = [annotated(), annotated(np.s_[::-3]), annotated()]
    gate(several, key_added="k", sample_column=sample_column)
    for adata in several:
        assert (
            adata.obs["k"].astype(str).tolist() == adata.obs["truth"].map(dict(zip("TBN", "123", strict=True))).tolist()
        )


def test_a_view_of_a_backed_anndata_keeps_its_result(tmp_path):
    annotated().write_h5ad(tmp_path / "cells.h5ad")
    with pytest.warns(cb.CytobayesWarning, match="to_memory"):
        found = gate(anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")[:800], key_added="k")
    assert found.populations["events"].tolist() == [500, 300]


def test_the_estimator_says_that_it_takes_sparse_input():
    assert get_tags(cb.GatingMixture()).input_tags.sparse


@pytest.mark.parametrize(("parent", "share"), [("CD8+", 0), ("CD8-", 1)])
def test_the_cut_advised_for_a_marker_that_is_all_negative_calls_it_negative(parent, share):
    values = np.random.default_rng(0).normal(size=(5000, 1))
    with pytest.raises(cb.InputError, match="single peak") as refusal:
        parent_gate.with_cuts(parent_gate.parse(parent), values, values, np.zeros(5000, bool), "tube")
    advised = parent_gate.parse(str(refusal.value).rpartition("as in ")[2])
    assert parent_gate.holds(advised, values).mean() == pytest.approx(share, abs=0.002)

"""Automatic names are short, unique and true."""

import numpy as np
import pandas as pd
import pytest

from cytobayes.populations.hierarchy import nodes_of
from cytobayes.populations.merge_tree import Tree
from cytobayes.populations.naming import Subsets, name_nodes, name_populations, omitted_signs
from cytobayes.populations.signs import find_cuts, summarize


def names_of(markers, values, subset, population=None, zero=np.nan):
    """The names of the populations, of the subsets, and of the other nodes. Subsets are merged in their order."""
    count = subset.max()
    population = np.arange(1, count + 1) if population is None else np.array(population)
    labels, is_stain = np.append(0, population)[subset], np.array([not name.startswith("FSC") for name in markers])
    cuts = find_cuts(markers, values, labels, np.full(len(markers), zero), is_stain)
    subsets = summarize(values, subset, count)
    names = name_populations(cuts, summarize(values, labels, population.max()), Subsets(subsets, population))
    merges = np.column_stack([np.zeros(count - 1, int), np.arange(1, count)])
    nodes = nodes_of(Tree(merges, subsets.sizes), np.arange(1, count + 1), population)
    found = np.array(name_nodes(nodes, names, cuts, subsets), object)
    assert len(set(found)) == len(found)
    is_other = (nodes.subset == 0) & (nodes.population == 0)
    return names, found[np.argsort(nodes.subset)[-count:]].tolist(), found[is_other].tolist()


def clusters(centres, sizes, spread=0.3):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    return np.random.default_rng(0).normal(np.array(centres, float)[labels], spread), labels + 1


def test_names_are_unique_and_leave_out_markers_that_separate_nothing():
    events = clusters([[5, 0, 1], [5, 5, 1.1], [0, 0, 0.9], [0, 0.1, 1]], [500, 400, 300, 200])
    assert names_of(["CD3", "CD4", "CD45"], *events)[0] == ["CD3+ CD4-", "CD3+ CD4+", "CD3- CD4- (3)", "CD3- CD4- (4)"]


def test_populations_with_the_same_signs_are_told_apart_in_words():
    events = clusters([[9, 0], [6.5, 0], [0, 0]], [500, 400, 300])
    assert names_of(["CD8", "CD4"], *events)[0] == ["CD8+; CD8 high", "CD8+; CD8 low", "CD8-"]


@pytest.mark.parametrize("offset", [0, 10], ids=["on a scale with a zero", "on a scale without"])
def test_on_one_lineage_a_brighter_group_makes_no_other_negative(offset):
    values, labels = clusters([[4, 5, 0], [4, 0, 5], [5.5, 0, 0]], [3000, 2000, 100])
    assert names_of(["CD3", "CD4", "CD8"], values + offset, labels)[0] == ["CD4+ CD8-", "CD4- CD8+", "CD4- CD8-"]


def test_two_levels_far_above_a_known_zero_are_high_and_low():
    events = clusters([[6], [4]], [1000, 1000], 0.2)
    assert names_of(["CD45"], *events, zero=0)[0] == ["CD45 high", "CD45 low"]


def test_one_level_takes_signs_only_where_the_scale_shows_what_is_negative():
    values = np.random.default_rng(0).exponential(size=(5000, 1)) - 0.1
    labels = 1 + (values[:, 0] > 2)
    assert names_of(["CD69"], values, labels, zero=0)[0] == ["CD69-", "CD69+"]
    assert names_of(["CD69"], values + 10, labels)[0] == ["CD69 low", "CD69 high"]


def test_wild_outliers_turn_no_sign_and_scatter_has_none():
    values, labels = clusters([[0, 0], [5, 5], [-900, -900]], [4000, 4000, 7])
    assert names_of(["CD3", "CD4"], values, labels)[0][1] == "CD3+ CD4+"
    assert names_of(["CD3", "CD4"], values, labels)[0][0].startswith("CD3- CD4-")
    assert not {"+", "-"} & set(
        "".join(names_of(["FSC", "CD4"], values, labels)[0]).replace("CD4-", "").replace("CD4+", "")
    )


def test_a_sign_that_a_sizeable_subset_contradicts_goes_to_the_subsets():
    centres = [[5, 0], [5, 5], [0, 5]]
    names, subsets, _ = names_of(["CD4", "Va2"], *clusters(centres, [3000, 100, 2000]), [1, 1, 2])
    assert (names[0], subsets[:2]) == ("CD4+", ["CD4+; Va2-", "CD4+; Va2+"])
    names, subsets, _ = names_of(["CD4", "Va2"], *clusters(centres, [3000, 12, 2000]), [1, 1, 2])
    assert (names[0], subsets[1]) == ("CD4+ Va2-", "CD4+ Va2+")


def test_a_sign_that_is_left_out_points_to_its_subset():
    values, subset = clusters([[5, 0], [5, 5], [0, 5]], [3000, 100, 2000])
    population = np.array([1, 1, 2])
    labels = population[subset - 1]
    cuts = find_cuts(["CD4", "Va2"], values, labels, np.full(2, np.nan), np.ones(2, bool))
    found = omitted_signs(cuts, summarize(values, labels, 2), Subsets(summarize(values, subset, 3), population))
    assert found == [{"population": 1, "subset": 2, "sign": "Va2+"}]


def test_a_lineage_has_the_signs_that_its_members_share():
    events = clusters([[5, 5, 0], [5, 5, 2], [5, 0, 0], [0, 0, 0]], [400, 100, 300, 200], 0.5)
    _, subsets, others = names_of(["CD3", "CD4", "CD69"], *events, [1, 1, 2, 3])
    assert others == ["all events", "CD3+"]
    assert [name.split("; ")[1][:4] for name in subsets[:2]] == ["CD69", "CD69"]


def test_on_a_wide_panel_a_name_has_the_few_markers_that_are_bright():
    centres = np.zeros((5, 40))
    centres[:, 39] = 4
    for row, bright in enumerate([[7, 20], [7, 3], [11], [12, 30], [15]]):
        centres[row, bright] = 4
    names = names_of([f"M{at}" for at in range(40)], *clusters(centres, [900, 600, 800, 500, 30]))[0]
    assert names == ["M7+ M20+", "M7+ M3+", "M11+", "M12+ M30+", "M15+"]


def named_gates(path, zero=np.nan):
    table, kinds = pd.read_csv(path), pd.read_csv(path.parent / "labels.csv").set_index("label")["name"]
    labels = table.pop("label").to_numpy()
    names = names_of(list(table), table.to_numpy(), labels, zero=zero)[0]
    return {kinds[number]: name.replace(";", "").replace(",", "").split() for number, name in enumerate(names, 1)}


@pytest.mark.parametrize("sample", ["Miami_P1A", "NHLBI_P1A", "Stanford_P3A", "Yale_P2B"])
def test_no_t_cell_is_called_cd3_negative(data_dir, sample):
    for kind, words in named_gates(data_dir / "labelled" / "hipc_tcell" / f"{sample}.csv.gz").items():
        lineage, other = ("CD4", "CD8") if kind.startswith("CD4") else ("CD8", "CD4")
        assert not {"CD3-", f"{lineage}-", f"{other}+"} & set(words)
        assert {f"{lineage}+", f"{other}-"} & set(words)


def test_the_cells_of_bone_marrow_can_be_recognised_among_39_markers(data_dir):
    names = named_gates(data_dir / "labelled" / "samusik" / "01.csv.gz")
    expected = {
        "CD4 T cells": "CD4+",
        "CD8 T cells": "CD8+",
        "IgDpos IgMpos B cells": "IgD+",
        "NK cells": "CD49b+",
        "Classical Monocytes": "Ly6C+",
        "Eosinophils": "SiglecF+",
        "pDCs": "120g8+",
    }
    assert {kind: names[kind] for kind, word in expected.items() if word not in names[kind]} == {}
    assert max(len(" ".join(words)) for words in names.values()) < 60


def test_the_largest_subset_is_named_too():
    dim = names_of(["CD8", "CD4"], *clusters([[6, 0], [3, 0], [0, 0]], [3000, 60, 2000], 0.8), [1, 1, 2])[1]
    assert dim[:2] == ["CD8+; CD8 high", "CD8+; CD8 low"]
    between = clusters([[6, 6], [6, 5], [6, 7], [0, 6]], [3000, 100, 100, 2000], 0.5)
    assert names_of(["CD8", "CD45"], *between, [1, 1, 1, 2])[1][0] == "CD8+; main subset"

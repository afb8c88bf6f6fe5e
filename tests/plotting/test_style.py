"""What all plots share."""

import itertools

import pytest

from cytobayes.plotting.style import grid, mark_channel


@pytest.mark.parametrize("top", [1024, 140_000, 262_144, 16_777_216])
def test_the_numbers_on_a_linear_axis_do_not_run_together(top):
    figure, (axes,) = grid(1, 1)
    axes.set_xlim(0, top)
    mark_channel(axes.xaxis, None, (0, top))
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in axes.get_xticklabels()]
    assert len(boxes) >= 3
    assert all(left.x1 + 4 < right.x0 for left, right in itertools.pairwise(boxes))

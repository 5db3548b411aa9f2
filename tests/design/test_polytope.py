import numpy as np
import pytest

from etes.design.errors import BadInput
from etes.design.polytope import check, distance, entrywise, scaled

from support.design_requests import H0, PAPER
from support.rigs import contains

MIXED = np.outer([1e-9, 1e6], [1e-9, 1e6])


def test_entries_that_are_known_add_no_vertices():
    vertices = entrywise(H0 - [[10, 2], [2, 0]], H0 + np.array([[10, 2], [2, 0]]))
    corners = [[[a, b], [b, 20]] for a in (90, 110) for b in (28, 32)]
    assert vertices.tolist() == corners
    assert entrywise(H0, H0).tolist() == scaled(H0, 0).tolist() == [H0.tolist()]


def test_too_many_vertices_are_refused_before_they_are_made():
    with pytest.raises(BadInput, match=r"2\^136 vertices, and the limit is 64 for 16 inputs"):
        entrywise(np.eye(16) - 0.01, np.eye(16) + 0.01)
    with pytest.raises(BadInput, match="203 vertices are past the limit of 202 for 12 inputs"):
        check(np.repeat(np.eye(12)[None], 203, axis=0), "minimize")


def test_crossed_bounds_name_the_entry():
    with pytest.raises(BadInput, match=r"curvature\.lower: row 2, column 2"):
        entrywise(H0, H0 - [[0, 0], [0, 1]])


@pytest.mark.parametrize("units", [1.0, MIXED])
@pytest.mark.parametrize(
    ("vertices", "goal", "message"),
    [
        (PAPER, "maximize", '^goal: .*Set goal = "minimize"'),
        (-PAPER, "minimize", '^goal: .*Set goal = "maximize"'),
        (scaled(H0, 1.0), "minimize", r"^curvature: .* singular matrix \(vertex 1\)"),
        (scaled(H0, 1.2), "minimize", r"singular matrix \(between vertices 1 and 2\)"),
        ([H0, [[100, 50], [50, 20]]], "minimize", "singular matrix"),
        ([[[4, 2], [2, 1]]], "minimize", "singular matrix"),
        ([[[1, 2], [2, 1]]], "minimize", "^curvature: .*saddle"),
    ],
)
def test_a_polytope_without_the_goals_optimum_is_refused(vertices, goal, message, units):
    with pytest.raises(BadInput, match=message):
        check(np.array(vertices) * units, goal)


@pytest.mark.parametrize("units", [1.0, -MIXED])
def test_distance_is_relative_to_the_nearest_member_in_any_units(units):
    check(PAPER * units, "minimize" if np.all(units > 0) else "maximize")
    distances = [distance(PAPER * units, size * H0 * units) for size in (0.2, 0.4, 1.3, 2.0, -0.4)]
    assert distances == pytest.approx([0.5, 0, 0, 0.25, 2.0], abs=1e-9)


def test_membership_is_of_the_hull_and_not_of_its_eigenvalues():
    box = entrywise(H0 - 2, H0 + 2)
    assert contains(box, H0 + np.array([[1, -2], [-2, 0.5]]))
    assert not contains(box, H0 + np.array([[0, 2.5], [2.5, 0]]))
    assert not contains(PAPER, H0 + np.diag([0, 1]))
    assert contains(PAPER, H0 + np.diag([0, 1]), slack=0.1)
    assert not contains(PAPER, np.nan * H0, slack=10)

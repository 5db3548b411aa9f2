import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given

from etes.design.parking import parking_matrix
from etes.design.polytope import entrywise
from etes.design.result import Lag
from etes.design.solve import solve

from support.design_checks import random_requests
from support.design_requests import H0, PAPER, paper


def distance_ratios(vertices, tolerance):
    """The true distance over the one that Q_park gives: by vertex, for its best and worst G."""
    root = np.linalg.cholesky(parking_matrix(vertices, tolerance))
    return 1 / np.linalg.svd(root.T @ vertices * tolerance, compute_uv=False)


@given(random_requests("deployed"))
def test_parking_never_underestimates_the_distance_at_a_vertex(asked):
    assert 0.99 < distance_ratios(asked.vertices, asked.inputs.tolerance).max() <= 1


def test_parking_is_exact_at_the_flattest_multiple_of_one_hessian():
    assert distance_ratios(PAPER, np.array([0.02, 0.5]))[0] == pytest.approx(1, rel=1e-3)


def test_parking_is_near_exact_in_every_direction_of_a_narrow_box():
    assert distance_ratios(entrywise(0.98 * H0, 1.02 * H0), np.full(2, 0.02)).min() > 0.75


@pytest.mark.parametrize(
    ("changes", "lag"),
    [
        ({}, Lag(0.025, 0.0, 0.024, 0.005, 0.001)),
        ({"mode": "host", "plant_lag": 0.002}, Lag(0.025, 0.002, 0.024, 0.0, 0.001)),
        ({"mode": "onboard", "estimator": "observer"}, Lag(0.0, 0.0, 0.0, 0.0, 0.001)),
    ],
)
def test_lag_is_summed_by_cause(changes, lag):
    assert vars(solve(paper(**changes)).lag) == pytest.approx(vars(lag))


@pytest.mark.parametrize("method", ["ideal", "deployed"])
@pytest.mark.parametrize("rate", [0.01, 0.3, 1.0, 2.0])
def test_a_lease_outlasts_two_round_trips_but_cannot_carry_the_input_farther_out(method, rate):
    design = solve(paper(method=method, decay_rate=rate))
    lease = design.lease_ticks / 1000
    assert lease > 2 * 0.030
    assert np.linalg.norm(np.eye(2) + lease * design.gains.K @ PAPER, 2, axis=(1, 2)).max() <= 1


def test_a_lease_that_the_link_cannot_renew_is_warned_of():
    design = solve(paper(method="ideal", max_latency=0.2))
    assert design.lease_ticks == 285
    assert "too soon to be renewed" in design.notes[-1]


def test_a_probe_has_no_gain_and_a_lease_that_a_slow_link_can_renew():
    probe = solve(paper(vertices=None))
    assert probe.certificate is None
    assert not np.any([probe.gains.K, probe.gains.Q_G, probe.gains.Q_e, probe.Q_park])
    assert probe.lease_ticks == 500
    assert solve(paper(vertices=None, max_latency=0.24)).lease_ticks == 1000


def test_solvers_are_loaded_only_when_needed():
    script = (
        "import sys\n"
        "from etes.design.solve import solve\n"
        "from support.design_requests import paper\n"
        "for asked in paper(vertices=None), paper(), paper(method='ideal'):\n"
        "    solve(asked)\n"
        "    print('scipy' in sys.modules, 'cvxpy' in sys.modules)\n"
    )
    tests = Path(__file__).parents[1]
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tests, text=True)
    assert output.splitlines() == ["False False", "True False", "True True"]

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from etes.design.dither import choose, clash, snap
from etes.design.errors import BadInput
from etes.design.request import Loop
from etes.design.result import Dither
from etes.design.solve import solve

from support.design_requests import H0, paper, request


def loop(plant_lag=0.0, tick_hz=1000.0):
    return Loop(tick_hz, "period", "stream", plant_lag, None)


def assert_demodulates(dither):
    """Over a window, each sine sees its own input's slope, and no constant or product of two."""
    S = np.sin(2 * np.pi * np.outer(dither.cycles, np.arange(dither.window)) / dither.window + 0.3)
    np.testing.assert_allclose(2 * S @ S.T / dither.window, np.eye(len(S)), atol=1e-9)
    np.testing.assert_allclose(np.einsum("it,jt,kt->ijk", S, S, S), 0, atol=1e-7)
    np.testing.assert_allclose(S.sum(axis=1), 0, atol=1e-7)


@pytest.mark.parametrize(
    ("asked", "dither", "told"),
    [
        ([100, 140], Dither((5, 7), 50), False),
        ([5, 35], Dither((1, 7), 200), False),
        ([100, 130], Dither((10, 13), 100), False),
        ([141, 100], Dither((7, 5), 50), True),
        (np.array([1, 7]) / (2 * np.pi), Dither((1, 7), 6283), True),
    ],
)
def test_frequencies_get_a_short_window_and_the_user_is_told_of_a_change(asked, dither, told):
    snapped, notes = snap(np.array(asked, dtype=float), 1000.0)
    assert snapped == dither
    assert any("snapped" in note for note in notes) == told


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ([100, 100], r"100 Hz \(input 1\) equals 100 Hz \(input 2\)"),
        ([50, 100], "equals"),
        ([30, 90], r"90 Hz \(input 2\) equals 30 Hz \(input 1\) plus twice 30 Hz"),
        ([70, 110, 180], "equals"),
        ([100, 130, 160], "equals"),
        ([290, 420], "is an alias of .* at 1000 ticks a second"),
        ([100, 500], "Nyquist"),
        ([0, 100], "above zero"),
        ([0.001, 0.007], "no common period within 60000 ticks"),
    ],
)
def test_frequencies_that_cannot_work_are_refused(asked, message):
    with pytest.raises(BadInput, match=f"^dither.frequency_hz: .*{message}"):
        snap(np.array(asked, dtype=float), 1000.0)


@given(st.lists(st.floats(1.0, 499.0), min_size=1, max_size=4))
def test_a_snapped_dither_is_near_and_demodulates(asked):
    try:
        dither, _ = snap(np.array(asked), 1000.0)
    except BadInput:
        assert clash(asked, 1000.0)
    else:
        assert dither.frequency_hz(1000.0) == pytest.approx(asked, rel=0.0151)
        assert_demodulates(dither)


@pytest.mark.parametrize("n", range(1, 17))
def test_a_chosen_dither_demodulates_within_one_octave(n):
    dither = choose(loop(), np.zeros(n))
    assert_demodulates(dither)
    assert max(dither.cycles) < 2 * min(dither.cycles)
    assert dither.window <= 325


@pytest.mark.parametrize("n", [1, 2, 3])
def test_no_window_is_shorter_than_the_chosen_one(n):
    for window in range(3, choose(loop(), np.zeros(n)).window):
        for cycles in itertools.combinations(range(1, (window + 1) // 2), n):
            assert clash(cycles, window)


def test_a_lagging_plant_passes_half_of_the_chosen_dither():
    dither = choose(loop(plant_lag=0.01), np.zeros(4))
    passed = 1 / np.hypot(1, 2 * np.pi * dither.frequency_hz(1000.0) * 0.01)
    assert 0.5 <= passed.min() < 0.51
    assert_demodulates(dither)


def test_with_a_lagging_plant_the_flattest_input_gets_the_slowest_dither():
    assert solve(paper(frequency_hz=None, plant_lag=0.01, decay_rate=0.3)).dither.cycles == (3, 2)
    swapped = request([H0[::-1, ::-1]], plant_lag=0.01, decay_rate=0.3)
    assert solve(swapped).dither.cycles == (2, 3)


def test_a_plant_too_slow_for_the_tick_names_a_tick_that_works():
    with pytest.raises(BadInput, match=r"^loop\.tick_hz: .*Lower loop\.tick_hz to 546 "):
        choose(loop(plant_lag=10.0), np.zeros(2))
    assert choose(loop(plant_lag=10.0, tick_hz=546), np.zeros(2)).window <= 60_000

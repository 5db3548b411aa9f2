import io
import sys
import threading

import numpy as np
import pytest

from etes.cli import live
from etes.cli.live import Lines, Panel, live_view
from etes.reports.readout import Readout
from etes.runtime.records import Notice, Start

from support.bench import Bench
from support.cli import etes
from support.rigs import design_of, paper_rig, write_rig


def watched(rig=None, duration=None, **options):
    """A run in virtual time, and its readout on the same clock."""
    rig = rig or paper_rig()
    readout = Readout(design_of(rig), clock=lambda: bench.now)
    bench = Bench(rig, duration, sink=readout.store, **options)
    return bench, readout


def shown(bench, view, until):
    text = ""
    while bench.now < until:
        bench.run(bench.now + 0.2)
        text += view.update()
    return text


def test_the_panel_shows_state_estimate_rates_and_health():
    bench, readout = watched(paper_rig(inputs__names=["x", "z"], inputs__units=["V", "A"]), 10)
    bench.run(5.0)
    frame = Panel(readout, 10).update()
    x, z = bench.device.theta_hat
    for expected in ("parked", f"x = {x:.6g} V", f"z = {z:.6g} A", "5.0 of 10 s", "ok, latency"):
        assert expected in frame
    assert f"{len(bench.session.event_ticks)}, now 0.0/s" in frame
    # Parked, the host sends a heartbeat of 7 bytes a second, and no more.
    assert "7 B/s in 1.0 frames/s" in frame
    received = float(readout.rates()[2].split()[0].replace(",", ""))
    assert received == pytest.approx(bench.session.channel.bytes_received / 5, rel=0.05)


def test_a_cut_cable_shows_before_the_link_is_given_up_and_until_it_is_back():
    bench, readout = watched(cut_at=1.0, cut_for=4.0, reconnect=True)
    panel = Panel(readout, None)
    before = shown(bench, panel, 3.0)
    assert "no data for 1 s" in before
    assert "link lost" not in before
    during = shown(bench, panel, 4.5)
    assert "link lost" in during
    assert during.count("the device has been silent") == 1
    assert "the run goes on" in shown(bench, panel, 7.0)
    assert "down" not in panel.update()


def test_the_panel_fits_a_small_terminal_and_names_cannot_drive_it(monkeypatch):
    bench, readout = watched(paper_rig(inputs__names=["\x1b]0;owned\x07", "two\nlines"]))
    bench.run(0.5)
    frame = Panel(readout, None).update()
    assert "?]0;owned? =" in frame
    assert "two lines =" in frame
    monkeypatch.setattr(live, "_terminal_size", lambda: (30, 5))
    frame = Panel(readout, None).update()
    assert frame.count("\n") == frame.count("\x1b[A") == 4


def test_plain_lines_have_no_escapes_and_thin_out():
    bench, readout = watched(paper_rig(loop__mode="onboard", loop__tick_hz=500))
    lines = shown(bench, Lines(readout), 60.0).splitlines()
    assert 15 < len(lines) < 25
    assert all(line.isprintable() and "parked; theta_1 = " in line for line in lines)


class PausedTerminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.blocked, self.resumed, self.writers = threading.Event(), threading.Event(), set()

    def isatty(self):
        return True

    def write(self, text):
        self.writers.add(threading.current_thread())
        self.blocked.set()
        assert self.resumed.wait(60)
        return super().write(text)


def test_a_paused_terminal_stops_neither_the_loop_nor_its_notices(monkeypatch):
    rig, terminal = paper_rig(), PausedTerminal()
    design = design_of(rig)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal)
    with live_view(design, 2.0) as sink:
        assert terminal.blocked.wait(60)
        result = Bench(rig, 2.0, sink=sink, reset_at=0.5, reconnect=True).finish()
        terminal.resumed.set()
    assert result.status == "parked"
    assert threading.current_thread() not in terminal.writers
    assert "\x1b[" in terminal.getvalue()
    assert terminal.getvalue().count("the device restarted") == 1


def test_a_closed_terminal_raises_nothing(monkeypatch):
    design, stream, failures = design_of(paper_rig()), io.StringIO(), []
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(threading, "excepthook", failures.append)
    with live_view(design, None) as sink:
        stream.close()
        sink(Start(0, 0, np.zeros(2)))
        sink(Notice(0, "latency", "slow"))
    assert not failures


def test_a_run_tells_of_faults_on_standard_error_alone(tmp_path):
    rig = write_rig(paper_rig(), tmp_path / "rig.toml")
    flags = ("--duration", 2.5, "--reset-at", 0.3, "--reconnect", "--json")
    result = etes("run", rig, "--port", "emu", *flags)
    assert "the device restarted" in result.stderr
    assert "\x1b" not in result.stderr
    assert len(result.stdout.splitlines()) == 1

"""What each released version stored still opens whole. The files are never regenerated."""

import json
from pathlib import Path

import numpy as np
import pytest

import etes
from etes.design.storage import hash_text

from support.cli import etes_json

VERSIONS = pytest.mark.parametrize(
    "folder", sorted(Path(__file__).parent.glob("version_*")), ids=lambda folder: folder.name
)


@VERSIONS
def test_a_saved_design_still_fits_its_rig_and_its_flashed_board(folder):
    stored = json.loads((folder / "design.json").read_text())
    assert hash_text(etes.load_design(folder / "design.json")) == stored["design_hash"]
    assert etes.simulate(folder / "rig.toml", 5, design=folder / "design.json").status == "parked"


@VERSIONS
def test_a_log_still_reads_and_replays(folder):
    stored, log = (
        json.loads((folder / "result.json").read_text()),
        etes.load_log(folder / "run.mcap"),
    )
    assert log.event_times.tolist() == stored["event_times"]
    assert np.isfinite(log.y).sum() == stored["ticks"] - stored["lost_samples"]
    replayed = etes.replay(folder / "run.mcap")
    assert (replayed.matches, replayed.complete) == (True, True)


@VERSIONS
def test_a_run_still_prints_every_field(folder):
    arguments = folder / "rig.toml", "--design", folder / "design.json"
    printed = etes_json("run", *arguments, "--port", "emu", "--duration", 0.2)
    assert set(json.loads((folder / "result.json").read_text())) <= set(printed)

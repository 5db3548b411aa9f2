"""`etes firmware`: what it keeps, what it refuses, and the tools that it calls."""

import sys
from types import SimpleNamespace

import pytest

from etes.design.errors import BadInput, LinkFault
from etes.firmware_gen import toolchain
from etes.firmware_gen.project import generate
from etes.firmware_gen.targets import arduino, avr_tools, stm32f4
from etes.firmware_gen.toolchain import Build

from support.boards import board_rig, wide_rig
from support.c_core import checked, needs
from support.cli import etes, etes_json
from support.rigs import design_of, write_rig

SLOW = {"dither__frequency_hz": [10, 14], "design__decay_rate": 0.1}
FINE = {"inputs__lower": [-500, 2], "inputs__upper": [500, 6]}


@pytest.fixture
def rig_file(tmp_path):
    return write_rig(board_rig(), tmp_path / "rig.toml")


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_generating_again_updates_the_design_and_keeps_edits(tmp_path):
    generate(design_of(board_rig()), "uno", tmp_path)
    sketch, readme = tmp_path / arduino.SKETCH, tmp_path / "README.md"
    sketch.write_text("mine")
    readme.write_text("my notes")
    (tmp_path / "README.md.new").write_text("more notes")
    warnings = generate(design_of(board_rig("onboard")), "uno", tmp_path).warnings

    assert (sketch.read_text(), readme.read_text()) == ("mine", "my notes")
    assert (tmp_path / "README.md.new").read_text() == "more notes"
    assert "from power-on" in (tmp_path / "README.md.new.new").read_text()
    assert sum("has your edits" in w for w in warnings) == 2 and not list(
        sketch.parent.glob("*.new")
    )
    header = (tmp_path / "libraries/Etes/src/etes_config.h").read_text()
    assert "ETES_MODE ETES_MODE_ONBOARD" in header


@pytest.mark.parametrize("name", ["etes/etes_config.h", "design.json"])
def test_an_edited_constant_stops_it_before_anything_changes(tmp_path, name):
    generate(design_of(board_rig()), "stm32f4", tmp_path)
    (tmp_path / name).write_text("edited")
    before = snapshot(tmp_path)
    with pytest.raises(BadInput, match="was edited"):
        generate(design_of(board_rig("onboard")), "stm32f4", tmp_path)
    assert snapshot(tmp_path) == before


def test_an_image_of_another_design_is_removed_if_etes_built_it(tmp_path, rig_file):
    needs("arduino-builder")
    other, image = write_rig(board_rig("onboard"), tmp_path / "b.toml"), tmp_path / "build/etes.hex"
    flags = ("--target", "uno", "-o", tmp_path)
    etes_json("firmware", rig_file, *flags, "--build")
    assert "Removed" not in etes("firmware", rig_file, *flags).stderr and image.exists()
    assert "Build again" in etes("firmware", other, *flags).stderr
    assert not snapshot(image.parent)


def test_any_other_stale_image_is_set_aside(tmp_path):
    generate(design_of(board_rig()), "stm32f4", tmp_path)
    (build := tmp_path / "build").mkdir()
    for name in ("etes.bin", "etes.bin.stale", "notes"):
        (build / name).write_text(name)
    *_, warning = generate(design_of(board_rig("onboard")), "stm32f4", tmp_path).warnings
    assert "etes.bin.stale.stale" in warning and not (build / "etes.bin").exists()
    assert sorted(snapshot(build).values()) == [b"etes.bin", b"etes.bin.stale", b"notes"]


@pytest.mark.parametrize(
    ("first", "second"), [("uno", "stm32f4"), ("stm32f4", "arduino"), ("uno", "header")]
)
def test_a_boards_folder_takes_no_other_target(tmp_path, first, second):
    generate(design_of(board_rig()), first, tmp_path)
    before = snapshot(tmp_path)
    with pytest.raises(BadInput, match="another `target`"):
        generate(design_of(board_rig("onboard")), second, tmp_path)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("first", ["header", "core"])
def test_a_board_may_follow_a_header_or_core_which_is_warned_of_once_stale(tmp_path, first):
    generate(design_of(board_rig()), first, tmp_path)
    assert generate(design_of(board_rig()), "arduino", tmp_path).warnings == ()
    (warning,) = generate(design_of(board_rig("onboard")), "arduino", tmp_path).warnings
    assert "etes_config.h is from another --target" in warning


def test_a_checkout_with_other_line_ends_is_no_edit(tmp_path):
    for path in generate(design_of(board_rig()), "core", tmp_path).files:
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert generate(design_of(board_rig("onboard")), "core", tmp_path).warnings == ()


@pytest.mark.parametrize(
    ("target", "rig", "key"),
    [
        ("uno", lambda: board_rig(inputs__upper=None), "inputs.upper"),
        ("arduino", lambda: board_rig(inputs__lower=None), "inputs.lower"),
        ("stm32f4", lambda: board_rig(sensor=None), "sensor.range"),
        ("uno", lambda: wide_rig(5), "inputs.start"),
        ("uno", lambda: board_rig("onboard", loop__tick_hz=2000), "loop.tick_hz"),
        ("stm32f4", lambda: board_rig("onboard", loop__tick_hz=50_000), "loop.tick_hz"),
        ("uno", lambda: board_rig("onboard", loop__tick_hz=500, **SLOW), "dither.frequency_hz"),
        ("uno", lambda: board_rig(link__baud=230_400), "link.baud"),
        ("stm32f4", lambda: board_rig(link__baud=4_000_000), "link.baud"),
        ("core", lambda: board_rig(link__baud=9600), "link.baud"),
        ("uno", lambda: board_rig(**FINE), "dither.amplitude"),
        ("core", lambda: board_rig("onboard", curvature=None), "[curvature]"),
        ("esp", board_rig, "--target"),
    ],
)
def test_what_a_board_cannot_serve_is_refused_by_its_key(tmp_path, target, rig, key):
    with pytest.raises(BadInput) as refusal:
        generate(design_of(rig()), target, tmp_path)
    assert refusal.value.args[0].startswith(key)
    assert not snapshot(tmp_path)


def test_coarse_converters_are_warned_of(tmp_path):
    rig = board_rig(inputs__lower=[-150, 2], inputs__upper=[150, 6], sensor__range=[0, 1000])
    path = write_rig(rig, tmp_path / "rig.toml")
    result = etes("firmware", path, "--target", "uno", "-o", tmp_path / "fw")
    assert result.exit_code == 0
    for key in ("dither.amplitude", "inputs.tolerance", "sensor.range"):
        assert f"warning: {key}" in result.stderr


def test_it_builds_in_any_folder_and_prints_the_sizes(tmp_path, rig_file):
    needs("arduino-builder")
    folder = tmp_path / "Léa's rig (2)"
    fields = etes_json("firmware", rig_file, "--target", "uno", "-o", folder, "--build")
    assert (folder / "build/etes.hex").read_text().startswith(":")
    sizes = checked(["avr-size", fields["build"]["elf"]]).stdout.splitlines()[1].split()
    text, data, bss = map(int, sizes[:3])
    assert (fields["build"]["flash_bytes"], fields["build"]["ram_bytes"]) == (
        text + data,
        data + bss,
    )


def test_a_compile_error_is_shown(tmp_path, rig_file):
    needs("arm-none-eabi-gcc")
    arguments = ("firmware", rig_file, "--target", "stm32f4", "-o", tmp_path)
    assert "README.md" in etes(*arguments).stdout
    (tmp_path / "src/mine.c").write_text("#error my mistake\n")
    result = etes(*arguments, "--build")
    assert result.exit_code == 2 and "my mistake" in result.stderr


@pytest.mark.parametrize(
    ("end", "told"), [("exit 7", "exited with 7"), ("kill -9 $$", "was ended by signal 9")]
)
def test_a_compiler_that_fails_in_silence_is_not_quoted(tmp_path, end, told):
    with pytest.raises(BadInput, match=f"sh {told}, and printed nothing"):
        toolchain.compile_with(["sh", "-c", end], tmp_path)


@pytest.mark.parametrize(
    ("target", "remedy"),
    [
        ("uno", "apt install arduino-builder"),
        ("stm32f4", "pip install ziglang"),
        ("core", "uno or stm32f4"),
    ],
)
def test_what_cannot_be_built_says_what_is_needed(tmp_path, rig_file, monkeypatch, target, remedy):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setitem(sys.modules, "ziglang", None)
    arguments = ("firmware", rig_file, "--target", target, "-o", tmp_path / "fw", "--build")
    assert remedy in etes_json(*arguments, exit_code=2)["error"]


def test_a_file_in_place_of_the_folder_is_left_alone(rig_file):
    before = rig_file.read_bytes()
    assert (
        "cannot be written" in etes_json("firmware", rig_file, "-o", rig_file, exit_code=2)["error"]
    )
    assert rig_file.read_bytes() == before


@pytest.fixture
def programmer(tmp_path, monkeypatch):
    """The only tool on PATH: it writes its arguments, one a line, to the file that is returned."""

    def install(name, exit_code=0):
        script = f'#!/bin/sh\nprintf "%s\\n" "$@" > called\necho no sync\nexit {exit_code}\n'
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o755)
        return tmp_path / "called"

    monkeypatch.setenv("PATH", str(tmp_path))
    return install


@pytest.fixture
def built(tmp_path):
    (tmp_path / "image").write_bytes(b"firmware")
    return Build(tmp_path / "elf", tmp_path / "image", 0, 0, 0, 0)


def test_an_uno_is_flashed_by_avrdude_with_the_port_as_one_word(programmer, built):
    with pytest.raises(BadInput, match="apt install avrdude"):
        avr_tools.flash(built, "COM3")
    called = programmer("avrdude")
    avr_tools.flash(built, "my port; ls")
    assert {"-Pmy port; ls", "-Uflash:w:image:i"} < set(called.read_text().splitlines())
    programmer("avrdude", exit_code=1)
    with pytest.raises(LinkFault, match="no sync"):
        avr_tools.flash(built, "COM3")


def test_a_nucleo_is_flashed_through_the_probe_behind_its_port(programmer, built, monkeypatch):
    ports = [SimpleNamespace(device=f"COM{n}", vid=0x0483, serial_number=f"AB{n}") for n in (3, 4)]
    monkeypatch.setattr(stm32f4.list_ports, "comports", lambda: ports)
    called = programmer("st-flash")
    stm32f4.flash(built, "COM4")
    assert " ".join(called.read_text().split()).endswith("--serial AB4 write image 0x8000000")
    with pytest.raises(LinkFault, match="not the serial port of an ST-LINK"):
        stm32f4.flash(built, "COM5")


def test_a_nucleo_is_flashed_through_its_drive_and_no_other_folder(tmp_path, built):
    drive = tmp_path / "NODE_F401RE"
    drive.mkdir()
    with pytest.raises(BadInput, match="not a Nucleo's drive"):
        stm32f4.flash(built, str(drive))
    (drive / "MBED.HTM").touch()
    stm32f4.flash(built, str(drive))
    assert (drive / "image").read_bytes() == b"firmware"

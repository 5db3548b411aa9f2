"""The manual's commands and snippets work, and its tables follow the code."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main

import etes
from etes.cli import app
from etes.rig.schema import TABLES

from support.cli import etes as command

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.M | re.S)
TOOLS = {
    "emu:stm32f4": ["qemu-system-arm", "arm-none-eabi-gcc"],
    "emu:mega": ["arduino-builder", "avr-gcc"],
    "emu:uno": ["arduino-builder", "avr-gcc"],
}


def text_of(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def blocks(page, *languages):
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [block for block in found if block[0] in languages]


def pages_with(*languages):
    chosen = [page for page in PAGES if blocks(page, *languages)]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


def run_shell(code):
    """A new process spends seconds on imports, so plain `etes` commands are run in this one."""
    lines = [shlex.split(line, comments=True) for line in code.replace("\\\n", " ").splitlines()]
    commands = list(filter(None, lines))
    if all(
        words[0] == "etes" and not re.search(r"[|<>$&;`*]", "".join(words)) for words in commands
    ):
        for words in commands:
            result = command(*words[1:])
            assert result.exit_code == 0, f"{shlex.join(words)}\n{result.stderr}"
            if words[1] == "run":  # in real time, a busy machine may keep it from parking
                ends = "parked" if "sim" in words else "parked|still moving"
                assert re.search(rf"^state +({ends})", result.stdout, re.M), result.stdout
    else:
        done = subprocess.run(["bash", "-ec", code], capture_output=True, timeout=600)
        assert done.returncode == 0, f"{code}\n{done.stderr.decode()}"


def run_python(code, name):
    exec(compile(code, name, "exec"), names := {"__name__": "__main__"})
    for result in names.values():
        if isinstance(result, etes.Outcome):
            assert result.status == "parked", result.warnings


@pytest.fixture
def users_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    yield tmp_path
    for path in tmp_path.glob("*.py"):
        if vars(sys.modules.get(path.stem, sys)).get("__file__") == str(path):
            del sys.modules[path.stem]


@pages_with("sh", "python")
def test_a_pages_commands_and_snippets_run(page, users_folder):
    for language, title, code in blocks(page, "sh", "python", "toml"):
        if title:
            (users_folder / title).write_text(code, encoding="utf-8")
            continue
        assert "/dev/" not in code, "a command for real hardware belongs in a console block"
        needed = ["bash", *(tool for port in TOOLS if port in code for tool in TOOLS[port])]
        if missing := [tool for tool in needed if not shutil.which(tool)]:
            pytest.skip(f"the rest of {page.name} needs {', '.join(missing)}")
        if language == "sh":
            run_shell(code)
        else:
            assert language == "python", "a toml block needs a title"
            run_python(code, page.name)


@pages_with("console")
def test_the_commands_that_need_hardware_parse(page):
    commands = typer.main.get_command(app).commands
    code = "".join(code for _, _, code in blocks(page, "console"))
    lines = re.findall(r"^[$>] etes (.+)", code, re.M)
    assert lines
    for name, *arguments in (shlex.split(line, comments=True) for line in lines):
        commands[name].make_context(name, arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.is_file(), file
        if anchor:
            headings = re.findall(r"^#+ (.+)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_rig_key_and_public_name_is_described():
    keys = [
        f"{name}.{key}" for name in TABLES if name.isalpha() for key in TABLES[name].model_fields
    ]
    assert not [key for key in keys if f"`{key}`" not in text_of("rig-file.md")]
    assert not [
        name for name in etes.__all__ if not re.search(rf"\b{name}\b", text_of("python.md"))
    ]

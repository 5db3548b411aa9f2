"""How `make test` shares two cores among four workers.

Tests that wait on the clock leave a core idle, but fail if they are kept from one. So two workers
take those, and the other two fill the gaps with the rest, at the lowest priority.
"""

import hashlib
import os
import re
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest

ON_THE_CLOCK = re.compile(
    r"""["' ]emu["':\s]|"local"|\bemulate\b|simulated_chip|_pty\b"""
    r"|_process\b|Popen|live_view|sleep\(|distributed"
)
# The simulated chips take a core each, so they share one of the two queues, with the manual.
FIRST_QUEUE = ("firmware_gen", "docs", "identify")
LONGEST_FIRST = ("firmware_gen", "runtime", "identify", "studies", "design", "hil")
# Each of these folders goes to one worker, which then builds each C program once.
SHARE_THEIR_BUILDS = ("firmware_gen", "chips")


@cache
def queue_of(path: Path, root: Path) -> tuple[int, str]:
    """A file's place in the order, and the name of the tests that one worker takes together."""
    folder = path.relative_to(root / "tests").parts[0]
    if folder == "docs" or ON_THE_CLOCK.search(path.read_text(encoding="utf-8")):
        return (-2, "clock-1") if folder in FIRST_QUEUE else (-1, "clock-2")
    name = path.parent.name
    group = name if name in SHARE_THEIR_BUILDS else f"{name}-{path.stem}"
    return (*LONGEST_FIRST, folder).index(folder), group


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if getattr(config.option, "loadgroup", False):
        items.sort(key=lambda item: queue_of(item.path, config.rootpath))
        for item in items:
            item.add_marker(pytest.mark.xdist_group(queue_of(item.path, config.rootpath)[1]))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    group = item.get_closest_marker("xdist_group")
    if group and not group.args[0].startswith("clock") and hasattr(os, "nice"):
        os.nice(19)


@pytest.fixture(scope="session", autouse=True)
def each_kernel_compiled_once(request, tmp_path_factory):
    """A worker waits for a kernel that another is compiling, and takes it from the cache."""
    if not hasattr(request.config, "workerinput") or os.name != "posix":
        yield
        return
    import fcntl

    from numba.core.dispatcher import Dispatcher
    from numba.core.types import Record

    from etes.runtime import compiling

    shared = tmp_path_factory.getbasetemp().parent
    compile_now, machine_code = Dispatcher.compile, compiling._machine_code

    @contextmanager
    def turn_at(*what):
        name = hashlib.sha256(str(what).encode()).hexdigest()
        with (shared / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    def compile_in_turn(function, signature):
        if function.stats.cache_path is None or signature in function.overloads:
            return compile_now(function, signature)
        with turn_at(function.__qualname__, signature):
            return compile_now(function, signature)

    @cache
    def machine_code_in_turn(field, dtype):
        with turn_at(dtype):
            return machine_code(field, dtype)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Dispatcher, "compile", compile_in_turn)
        # numba spells out every field of a record for each pass over each function.
        patch.setattr(Record, "__repr__", cache(Record.__repr__))
        patch.setattr(compiling, "_machine_code", machine_code_in_turn)
        yield

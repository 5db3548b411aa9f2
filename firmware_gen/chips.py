"""Simulated chips behind a real port, in a process that ends with the one that started it."""

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from etes.design.errors import BadInput, EtesError, LinkFault
from etes.design.result import Design
from etes.hil.emulator_process import EmulatorProcess
from etes.hil.faults import Faults
from etes.runtime.plant import PlantSpec

BOARDS = ("uno", "stm32f4")


class _ChipProcess(EmulatorProcess):
    def __init__(self, board: str) -> None:
        command = [sys.executable, "-P", "-m", __name__, board]
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
        )


@contextmanager
def simulated_chip(board: str, design: Design, plant: PlantSpec) -> Iterator[str]:
    """Build the design's firmware, run it against the plant, and yield the chip's serial port.

    The chip leaves reset when the host first speaks. It keeps to real time, or falls behind it
    with its plant on a busy machine.
    """
    if board not in BOARDS:
        ports = " and ".join(f"emu:{name}" for name in BOARDS)
        raise BadInput(f"--port: there is no emu:{board}. The simulated chips are {ports}")
    process, dead_link = _ChipProcess(board), None
    try:
        yield process.start(design, plant, Faults()).port
    except LinkFault as fault:
        dead_link = fault
    finally:
        cause = process.stop()
    # What ended the chip, such as an error in the user's plant, explains the dead link.
    if failure := cause or dead_link:
        failure.result = dead_link and dead_link.result
        raise failure


def _child(board: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers = os.dup(1)
    os.dup2(2, 1)  # neither simavr nor a plant may print into the answers

    def tell(answer: object) -> None:
        with suppress(OSError):
            os.write(answers, pickle.dumps(answer))

    from etes.firmware_gen.serving import serve

    try:
        design, plant, _ = pickle.load(sys.stdin.buffer)
        serve(board, design, plant, tell, lifeline=sys.stdin.fileno())
    except EtesError as error:
        tell(error)
    except EOFError:
        pass  # the parent has gone


if __name__ == "__main__":
    _child(sys.argv[1])

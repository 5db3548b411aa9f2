"""A serial port on which nothing blocks for ever, and every failure is a `LinkFault`."""

import errno
import os
import re
import selectors
import socket
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from urllib.parse import urlsplit

import serial

from etes.design.errors import LinkFault
from etes.hil.host import board_reset
from etes.hil.host.readiness import Waiter, poll, selector_for

# pyserial lets three unrelated kinds of error through when the far end goes.
_FAILURES: tuple[type[Exception], ...] = (serial.SerialException, OSError)
if sys.platform != "win32":
    import termios

    _FAILURES += (termios.error,)
_OPEN_FAILURES: tuple[type[Exception], ...] = (*_FAILURES, ValueError, OverflowError)

_CONNECT_TIMEOUT, _WRITE_TIMEOUT = 5.0, 0.5  # seconds
_READ_SIZE = 4096
_WINDOWS_BUFFER = 2**16  # bytes; the driver's 4,096 are a third of a second at 115200 baud
_PTY = re.compile(r"/dev/(pts/|ttys)\d+")
_PTY_BAUD = 115200
_GONE = "the port has gone (an unplugged cable, or no power)"


class Port:
    def __init__(self, name: str, baud: int) -> None:
        with ExitStack() as stack:
            try:
                self._line = _open(name, baud, stack)
            except _OPEN_FAILURES as error:
                raise LinkFault(_why_not_open(error, baud)) from error
            self._opened = stack.pop_all()

    def read(self, timeout: float) -> bytes:
        """What has arrived, as soon as there is anything; nothing after `timeout` seconds."""
        try:
            return self._line.read(timeout)
        except _FAILURES as error:
            raise LinkFault(_GONE) from error

    def write(self, data: bytes) -> None:
        try:
            self._line.write(data)
        except serial.SerialTimeoutException as error:
            raise LinkFault("the port takes no more bytes (the device has hung)") from error
        except _FAILURES as error:
            raise LinkFault(_GONE) from error

    def close(self) -> None:
        with suppress(*_FAILURES):
            self._opened.close()


class _Waited:
    """A descriptor that does not block. pyserial's own reads and writes fail above number 1,023."""

    def __init__(
        self,
        descriptor: int,
        receive: Callable[[int], bytes],
        send: Callable[[bytes], int],
        stack: ExitStack,
    ) -> None:
        self._receive, self._send = receive, send
        selector = stack.enter_context(selector_for(descriptor))
        selector.register(descriptor, selectors.EVENT_READ)
        self._waiter = Waiter(selector)

    def read(self, timeout: float) -> bytes:
        if not self._waiter.ready(timeout):
            return b""
        try:
            data = self._receive(_READ_SIZE)
        except BlockingIOError:
            return b""
        if not data:
            raise serial.SerialException("the far end has closed")
        return data

    def write(self, data: bytes) -> None:
        def all_sent() -> bool:
            nonlocal data
            try:  # noqa: SIM105  (this is on the way from a sample to its command)
                data = data[self._send(data) :]
            except BlockingIOError:
                pass
            return not data

        if not poll(all_sent, _WRITE_TIMEOUT):
            raise serial.SerialTimeoutException


class _Polled:
    """A port that cannot be waited on: Windows' COM ports, and most of pyserial's URLs."""

    def __init__(self, port: serial.Serial) -> None:
        self._port = port

    def read(self, timeout: float) -> bytes:
        return poll(partial(self._port.read, _READ_SIZE), timeout)

    def write(self, data: bytes) -> None:
        self._port.write(data)


def _open(name: str, baud: int, stack: ExitStack) -> _Waited | _Polled:
    if name.lower().startswith("socket://"):
        address = urlsplit(name)
        if not (address.hostname and address.port):
            raise ValueError("it should look like socket://HOST:PORT")
        far_end = (address.hostname, address.port)
        line = stack.enter_context(socket.create_connection(far_end, _CONNECT_TIMEOUT))
        line.setblocking(False)
        line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return _Waited(line.fileno(), line.recv, line.send, stack)
    try:
        port = _open_serial(name, baud)
    except _OPEN_FAILURES:
        # A pty has no baud rate, and a Mac's refuses the call that sets one above 230400.
        if baud == _PTY_BAUD or not _PTY.fullmatch(os.path.realpath(name)):
            raise
        port = _open_serial(name, _PTY_BAUD)
    stack.callback(_close_serial, port)
    if sys.platform == "win32" or type(port) is not serial.Serial:
        return _Polled(port)
    number = port.fileno()
    return _Waited(number, partial(os.read, number), partial(os.write, number), stack)


def _open_serial(name: str, baud: int) -> serial.Serial:
    # An RFC 2217 port refuses a timeout for writes, and has one of its own.
    patience = None if name.lower().startswith("rfc2217://") else _WRITE_TIMEOUT
    port = serial.serial_for_url(
        name, baud, timeout=0, write_timeout=patience, exclusive=True, do_not_open=True
    )
    board_reset.open_without_reset(port)
    with suppress(*_FAILURES, ValueError, AttributeError, NotImplementedError):
        if sys.platform == "win32":
            port.set_buffer_size(_WINDOWS_BUFFER, _READ_SIZE)
        else:
            port.set_low_latency_mode(True)  # takes an FTDI adapter's 16 ms down to 1 ms
    return port


def _close_serial(port: serial.Serial) -> None:
    # Closing a tty waits for up to 30 s for unsent bytes, so those of a hung port are dropped.
    with suppress(*_FAILURES):
        if getattr(port, "out_waiting", 0):
            port.reset_output_buffer()
    port.close()


def _why_not_open(error: Exception, baud: int) -> str:
    number, text = getattr(error, "errno", None), str(error)
    # On Windows, a port that is in use gives "Access is denied", and only as text.
    if number in (errno.EBUSY, errno.EAGAIN) or "PermissionError(13" in text:
        return "the port is in use. Close the serial monitor or the other run that has it"
    if number in (errno.EACCES, errno.EPERM):
        return (
            "no permission to open the port. On Linux, join its group with "
            "`sudo usermod -aG dialout $USER`, then log in again"
        )
    if number == errno.ENOENT or "FileNotFoundError" in text:
        return (
            "there is no such port. Check the cable; `etes doctor` lists the ports. "
            "With no board, use sim, emu or local"
        )
    if "baud" in text.lower():
        return f"the port cannot run at {baud} baud. Change link.baud"
    if number == errno.EISDIR or "Could not configure port" in text:
        return "this is not a serial port. `etes doctor` lists the ports"
    return f"the port cannot be opened: {text}"

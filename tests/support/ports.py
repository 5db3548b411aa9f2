"""Ports for tests to own: a counting relay, and a pty with a script at its far end."""

import os
import select
import threading
import time
from contextlib import contextmanager

import pytest

needs_pty = pytest.mark.skipif(not hasattr(os, "openpty"), reason="this system has no ptys")


@contextmanager
def scripted_pty(script=lambda fd, done: None):
    """Yields the name of a pty, while `script(fd, done)` runs on its other end."""
    import tty

    near, far = os.openpty()
    tty.setraw(far)
    done = threading.Event()
    thread = threading.Thread(target=script, args=(near, done))
    thread.start()
    try:
        yield os.ttyname(far)
    finally:
        done.set()
        thread.join()
        os.close(near)
        os.close(far)


@contextmanager
def relay(device_port):
    """Yields a port that leads to the device, and the bytes that have passed each way."""
    passed = {"down": bytearray(), "up": bytearray()}
    device = os.open(device_port, os.O_RDWR | os.O_NOCTTY)

    def forward(host, done):
        routes = {host: (device, passed["down"]), device: (host, passed["up"])}
        while not done.is_set():
            for source in select.select(list(routes), [], [], 0.02)[0]:
                data = os.read(source, 4096)
                routes[source][1].extend(data)
                os.write(routes[source][0], data)

    try:
        with scripted_pty(forward) as port:
            yield port, passed
    finally:
        os.close(device)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value

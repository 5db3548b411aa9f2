"""The command line, in this process or in one of its own."""

import json
import subprocess
import sys
from contextlib import contextmanager

from typer.testing import CliRunner

from etes.cli import app


def etes(*arguments):
    """A traceback fails the test: users are never to see one."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def etes_json(*arguments, exit_code=0):
    result = etes(*arguments, "--json")
    assert result.exit_code == exit_code, result.stderr
    return json.loads(result.stdout)


@contextmanager
def etes_process(*arguments):
    command = [sys.executable, "-P", "-m", "etes", *map(str, arguments)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, encoding="utf-8"
    ) as process:
        try:
            yield process
        finally:
            process.kill()

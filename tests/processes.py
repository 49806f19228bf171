import contextlib
import os
import re
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path
from unittest import mock

import pytest

from tsfast import cli

ROOT = Path(__file__).parents[1]


def python(code, **environment):
    """Runs `code` in a new process, which must succeed, and returns what it printed."""
    path = filter(None, [os.environ.get("PYTHONPATH"), str(ROOT / "testing")])
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(path)} | environment,
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=200,
    )
    if missing := re.search(r"ModuleNotFoundError: No module named '(\w+)'\n$", done.stderr):
        raise ModuleNotFoundError(done.stderr, name=missing[1])  # A missing peer skips.
    assert done.returncode == 0, done.stderr
    return done.stdout


def two_processes(*arguments):
    """Runs `python *arguments` under torchrun, which must succeed, and returns what was printed."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    done = subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *options, *arguments],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"},
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def command(*arguments):
    """Runs `tsfast` in this process. It must succeed."""
    with mock.patch("sys.argv", ["tsfast", *arguments]), pytest.raises(SystemExit, match=r"^0$"):
        cli.main()


@contextlib.contextmanager
def started(command, **options):
    """A process that hears Ctrl-C even in a background job, and is killed if it takes too long."""

    def hear_ctrl_c():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(command, preexec_fn=hear_ctrl_c, **options) as process:
        timer = threading.Timer(200, process.kill)
        timer.start()
        try:
            yield process
            process.wait()
        finally:
            timer.cancel()
            process.kill()

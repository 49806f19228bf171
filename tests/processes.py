import contextlib
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path


def python(code, **environment):
    """Runs `code` in a new process, which must succeed, and returns what it printed."""
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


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

import os
import subprocess
import sys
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

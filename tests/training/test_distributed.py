import sys

import pytest

from tests.processes import two_processes

# A thread of Gloo's that frees a tensor while the interpreter exits aborts the process.
THREADS = """
import os, time
import tsfast

series = tsfast.data.demo_series(400)  # Importing pandas may start a thread.

def threads():
    return set(os.listdir("/proc/self/task"))

def progress(*steps):
    during.update(threads())
    if {interrupted}:
        raise KeyboardInterrupt

before, during = threads(), set()
try:
    tsfast.fit(series, seq_len=16, pred_len=4, epochs=1, progress=progress)
except KeyboardInterrupt as error:
    kept = error  # Its traceback holds the trainer, as that of an uncaught error does.
assert during - before
for _ in range(100):  # The system lists a thread for a moment after it was joined.
    if not threads() - before:
        break
    time.sleep(0.05)
assert not threads() - before
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it lists threads as Linux does")
@pytest.mark.parametrize("interrupted", [False, True])
def test_a_fit_in_two_processes_leaves_no_thread_running(interrupted, tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    script = tmp_path / "script.py"
    script.write_text(THREADS.format(interrupted=interrupted))
    two_processes(script)

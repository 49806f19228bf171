"""The kernels run on PyTorch's own threads, and never wait for threads that are gone."""

import sys

import pytest
import torch

from cases import OPS
from cases.parity import assert_parity
from tests.processes import python
from tsfast import backends

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")


def test_no_thread_is_started_or_ended_and_no_runtime_is_added():
    python(
        "import os, re, torch\n"
        "def runtimes():\n"
        "    return set(re.findall(r'\\S*lib[gi]?omp\\S*', open('/proc/self/maps').read()))\n"
        "torch.set_num_threads(6)\n"
        "large = torch.zeros(1 << 19).add_(1)\n"
        "threads, before = set(os.listdir('/proc/self/task')), runtimes()\n"
        "import cases, tsfast\n"
        "assert tsfast.backends.extension.threaded and runtimes() == before\n"
        "tsfast.backends.extension.set_stress_mode(True)\n"
        "for op in cases.OPS.values():\n"
        "    for batch in (2, 3, 5):\n"
        "        call = op.build(batch, **op.small[0])\n"
        "        call(*[t.requires_grad_() for t in call.tensors])[0].sum().backward()\n"
        "        large.add_(1)\n"
        "        assert set(os.listdir('/proc/self/task')) == threads, op.build\n",
        OMP_WAIT_POLICY="passive",
    )


@pytest.mark.parametrize("name", OPS)
def test_barriers_hold_while_part_of_the_team_idles(name):
    threads = torch.get_num_threads()
    torch.set_num_threads(13)
    backends.extension.set_stress_mode(True)
    try:
        assert_parity(OPS[name].build(9, **OPS[name].small[-1]))
    finally:
        backends.extension.set_stress_mode(False)
        torch.set_num_threads(threads)


FORK = """
import multiprocessing
{before}

def work():
    import torch, tsfast
    torch.set_num_threads(2)
    tsfast.ops.decompose(torch.empty(64, 512, 64), 25)
    print(tsfast.backends.extension.threaded, flush=True)

child = multiprocessing.get_context("fork").Process(target=work)
child.start()
child.join(60)
child.kill()
assert child.exitcode == 0
"""
USE_POOL = "import torch; torch.set_num_threads(2); torch.ones(1 << 20).add_(1)"


@pytest.mark.parametrize(
    ("before", "threaded"),
    [(USE_POOL, False), (f"import tsfast; {USE_POOL}", False), ("import tsfast", True)],
)
def test_a_forked_worker_that_is_the_first_to_use_an_op(before, threaded):
    assert python(FORK.format(before=before)).split() == [str(threaded)]

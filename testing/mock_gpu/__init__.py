"""Two mock CUDA devices for a CPU build of torch. Import this before torch: `pytest -p mock_gpu`.

Their tensors are real `is_cuda` tensors in host memory, with autograd's thread for each device.
PyTorch's operators run their CPU kernels, and Triton's kernels run in the simulator. Like a GPU, it
refuses mixed devices, leaves new memory undefined, and cannot be read while a graph is captured.
"""

from mock_gpu import _native  # isort: skip

from mock_gpu import _operators, _runtime
from mock_gpu._queue import watched
from mock_gpu._runtime import selected
from mock_gpu._triton import MockDriver

__all__ = ["driver", "selected", "watched"]

_operators.install()
_runtime.install()
driver = MockDriver(_native.library)

"""Runs recorded from the authors' implementations, in float64."""

import json

import numpy as np
import torch

import tsfast

SCINETS = ["scinet_plain", "scinet_additive", "scinet_depthwise", "scinet_two_stacks"]
ADAWAVENETS = ["adawavenet_forecast", "adawavenet_even_kernel"]
S3S = ["s3_stack", "s3_softmax_stitch"]
# float64 runs the reference, and float32 the kernels.
PRECISIONS = {torch.float64: 1e-9, torch.float32: 2e-5}


class Golden:
    def __init__(self, shared, name):
        arrays = dict(np.load(shared / "golden" / f"{name}.npz"))
        self.config = json.loads(str(arrays.pop("config")))
        self.modules = json.loads(str(arrays.pop("modules")))
        self.tensors = {key: torch.from_numpy(array) for key, array in arrays.items()}
        self.state, self.grads = self._under("state/"), self._under("grad/")

    def _under(self, prefix):
        return {k.removeprefix(prefix): t for k, t in self.tensors.items() if k.startswith(prefix)}

    def check(self, module, dtype, grads=None, function=None):
        """The output and all recorded gradients. `grads` has them under the module's own names."""
        module.to(dtype).eval().zero_grad()
        x = self.tensors["input"].to(dtype).clone().requires_grad_()
        with tsfast.use_backend("cpu" if dtype == torch.float32 else "reference"):
            y = (function or module)(x)
        y.backward(self.tensors["grad_output"].to(dtype))
        pairs = {"output": (y, self.tensors["output"])}
        if "grad_input" in self.tensors:
            pairs["grad_input"] = (x.grad, self.tensors["grad_input"])
        grads = self.grads if grads is None else grads
        scale = max(grad.abs().max() for grad in grads.values())
        for name, grad in grads.items():
            pairs[name] = (module.get_parameter(name).grad, grad)
        for name, (got, expected) in pairs.items():
            # Some true gradients are zero, such as that of a bias before a normalisation.
            bound = PRECISIONS[dtype] * max(expected.abs().max(), scale / 10)
            assert (got - expected).abs().max() <= bound, name

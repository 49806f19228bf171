"""The one definition of parity, for tests and benchmarks. docs/ops.md states it in words."""

import torch

import tsfast

TIMES_REFERENCE_ERROR = 4
FLOOR_IN_EPS = 16


def poisoned(tensor):
    """So that a value which is read before it is written shows."""
    return tensor.fill_(torch.nan if tensor.is_floating_point() else -1)


def results(call, tensors, incoming=None, module=tsfast.ops):
    """The outputs and the gradient of every tensor, and the incoming gradients that were used."""
    leaves = [tensor.detach().requires_grad_() for tensor in tensors]
    outputs = call(*leaves, module=module)
    if incoming is None:
        incoming = [torch.randn(output.shape).to(output) for output in outputs]
    cast = [grad.to(output) for grad, output in zip(incoming, outputs, strict=True)]
    grads = torch.autograd.grad(outputs, leaves, cast, materialize_grads=True)
    return [tensor.detach().cpu() for tensor in (*outputs, *grads)], incoming


def _rms(tensor):
    return tensor.double().square().mean().sqrt().item() if tensor.numel() else 0.0


def _sensitivity(call, tensors, incoming, exact):
    """How far the exact results move when the input moves by float32's rounding.

    Where that flips a leaky ReLU or a sort, the gradient jumps, and either side is right.
    """
    worst = [0.0] * len(exact)
    for _ in range(8):
        nudged = [t.double() * (1 + 2**-23 * torch.randn(t.shape)) for t in tensors]
        moved, _ = results(call, nudged, incoming, tsfast.reference)
        worst = [max(w, _rms(m - e)) for w, m, e in zip(worst, moved, exact, strict=True)]
    return worst


def assert_parity(call, tensors=None, incoming=None):
    """The backend's error is at most a few times the float32 reference's, in each result."""
    tensors = call.tensors if tensors is None else tensors
    got, incoming = results(call, tensors, incoming)
    tensors = [tensor.cpu() for tensor in tensors]
    exact, _ = results(call, [t.double() for t in tensors], incoming, tsfast.reference)
    plain, _ = results(call, tensors, incoming, tsfast.reference)
    rounding = None
    for index, (mine, theirs, truth) in enumerate(zip(got, plain, exact, strict=True)):
        assert (mine.shape, mine.dtype) == (theirs.shape, theirs.dtype), f"result {index}"
        floor = FLOOR_IN_EPS * torch.finfo(torch.float32).eps * _rms(truth)
        error = _rms(mine - truth)
        if not error <= TIMES_REFERENCE_ERROR * _rms(theirs - truth) + floor:
            rounding = rounding or _sensitivity(call, tensors, incoming, exact)
            bound = TIMES_REFERENCE_ERROR * max(_rms(theirs - truth), rounding[index]) + floor
            assert error <= bound, f"result {index}: error {error:.3g} is above {bound:.3g}"

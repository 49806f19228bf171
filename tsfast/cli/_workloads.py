"""The ops' calls and the training steps that the commands time, at usual sizes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast import models, ops
from tsfast._runtime.fused import OPS
from tsfast._runtime.op import Probe

Work = Callable[[], object]
Wrap = Callable[[Any], Any]  # Such as `torch.compile`.

# Each model's batch, input, horizon and channels, and its settings.
STEPS: dict[str, tuple[Any, tuple[int, int, int, int], dict[str, Any]]] = {
    "SCINet": (models.SCINet, (32, 96, 96, 7), {}),
    "AdaWaveNet": (models.AdaWaveNet, (32, 96, 96, 7), {}),
    "SCA-Net": (models.SCANet, (32, 96, 96, 7), {}),
    "SCACD": (models.SCACD, (32, 96, 96, 7), {}),
}


def _encoder_layer(module: Any, x: Tensor, *tensors: Tensor) -> Any:
    first, *rest = (ops.Affine(*pair) for pair in zip(tensors[::2], tensors[1::2], strict=True))
    weights = ops.EncoderWeights((first,), *rest)
    return module.encoder_layer(x, weights, heads=8, dropout=0.1, training=True)


def _lifting(name: str, *series: tuple[int, ...]) -> Probe:
    filters = [(21, 1, 7), (21,), (21, 168), (21, 168), (42, 1, 7), (42,), (21, 2, 1), (21,)]
    return Probe([*series, *filters], OPS[name].probe.call)


def _plainly(name: str, *shapes: tuple[int, ...], **options: Any) -> Probe:
    return Probe([*shapes], lambda module, *tensors: getattr(module, name)(*tensors, **options))


def _resized(name: str, *shapes: tuple[int, ...]) -> Probe:
    return Probe([*shapes], OPS[name].probe.call)


_SERIES, _SQUARE, _ROW = (32, 336, 21), [(128, 128), (128,)], [(128,), (128,)]
_TREE = (7, 4, 28, 7, 5), (7, 4, 28), (7, 4, 7, 28, 3), (7, 4, 7)
# An op that is not here is timed on its probe. None has a seed, which would slow the reference.
CALLS = {
    "adaptive_decompose": _resized("adaptive_decompose", (32, 192, 32)),
    "cholesky_sample": _plainly("cholesky_sample", (32, 350), (32, 350, 4), (32, 5, 350)),
    "covariance_sample": Probe(
        [(224, 16), (224, 16, 64), (224, 5, 16)],
        lambda module, mean, root, noise: module.covariance_sample(
            mean, root @ root.mT, noise, check=False
        ),
    ),
    "decompose": _plainly("decompose", _SERIES, window=25),
    "dropout": _plainly("dropout", (32, 192, 128), p=0.1, gelu=True),
    "encoder_layer": Probe(
        [(32, 7, 128), (384, 128), (384,), *_SQUARE, *_ROW, *_SQUARE, *_SQUARE, *_ROW],
        _encoder_layer,
    ),
    "instance_norm": _resized("instance_norm", _SERIES),
    "lifting_merge": _lifting("lifting_merge", (16, 168, 21), (16, 168, 21)),
    "lifting_split": _lifting("lifting_split", (16, 336, 21)),
    "mlp": _resized("mlp", (32, 2, 100), (128, 100), (128,), (16, 128)),
    "parity_spectral_mix": _plainly(
        "parity_spectral_mix", (224, 12, 32), (3, 4, 8, 8, 4, 2), (3, 4, 8, 4, 2)
    ),
    "sci_tree": _plainly("sci_tree", (16, 96, 7), *_TREE, dropout=0.25, training=True),
    "segment_shuffle": _plainly("segment_shuffle", (32, 96, 7), (28,), (3, 3), segments=(4, 8, 16)),
    "step_attention": _resized(
        "step_attention", (32, 1, 100), (32, 1, 100), (2, 8, 1), (8, 96), (8, 100), ()
    ),
    "time_convolution": _resized("time_convolution", (32, 192, 32), (32, 32, 3), (32,)),
    "time_linear": _resized("time_linear", (32, 96, 7), (96, 96), (96,), (32, 1, 7)),
}


def both_passes(probe: Probe, device: torch.device, module: Any, wrap: Wrap) -> Work:
    """Of `tsfast.ops` or of `tsfast.reference`. All but the first tensor are scaled as weights."""
    generator = torch.Generator().manual_seed(0)
    leaves = [
        (torch.randn(shape, generator=generator) / (math.prod(shape[-2:]) ** 0.5 if i else 1))
        .to(device)
        .requires_grad_()
        for i, shape in enumerate(probe.shapes)
    ]
    forward = wrap(partial(probe.call, module))
    with torch.no_grad():
        first = probe.call(module, *leaves)
    incoming = [torch.randn_like(y) for y in ([first] if isinstance(first, Tensor) else first)]
    return lambda: torch.autograd.grad(forward(*leaves), leaves, incoming)


def training_step(name: str, device: torch.device, wrap: Wrap) -> Work:
    kind, (batch, seq_len, pred_len, channels), settings = STEPS[name]
    model = kind(seq_len, pred_len, channels, **settings).to(device)
    x, y = (torch.randn(batch, steps, channels, device=device) for steps in (seq_len, pred_len))
    is_gpu, forward = device.type == "cuda", wrap(model)
    optimizer = torch.optim.Adam(model.parameters(), 1e-5, fused=True, capturable=is_gpu)

    def step() -> None:
        optimizer.zero_grad()
        F.mse_loss(forward(x), y).backward()
        optimizer.step()

    return step

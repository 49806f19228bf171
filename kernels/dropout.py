"""dropout: one elementwise launch in each direction. The backward pass hashes the mask again."""

from typing import Any

import triton
import triton.language as tl
from tsfast.kernels import _common as common
from tsfast.kernels._common import dropout_factor, gelu, kernel, load, store, view

_BLOCK = 512


@kernel
def _apply(
    x: tl.tuple,
    incoming: tl.tuple,
    result: tl.tuple,
    dropout: tl.tuple,
    count: tl.tensor,
    channels: tl.tensor,
    GELU: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    tiles = tl.cdiv(count, BLOCK)
    sample, i = tl.program_id(0) // tiles, tl.program_id(0) % tiles * BLOCK + tl.arange(0, BLOCK)
    t, c, inside = i // channels, i % channels, i < count
    if incoming is None:
        value = load(x, sample, t, c, inside)
        if GELU:
            value, _ = gelu(value)
    else:
        value = load(incoming, sample, t, c, inside)
        if GELU:
            value *= gelu(load(x, sample, t, c, inside))[1]
    if dropout is not None:
        value *= dropout_factor(dropout, sample, tl.zeros_like(sample), i)
    store(result, sample, t, c, value, inside)


def _run(inputs: Any, incoming: Any, result: Any, options: Any) -> None:
    x, seed = inputs
    batch, length, channels = x.shape
    common.launch(
        *(_apply, batch * triton.cdiv(length * channels, _BLOCK)),
        *(view(x), view(incoming), view(result), common.dropout_of(seed, options[0])),
        *(length * channels, channels),
        GELU=bool(options[1]),
        BLOCK=_BLOCK,
    )


def forward(inputs: Any, outputs: Any, saved: Any, options: Any) -> None:
    _run(inputs, None, outputs[0], options)


def backward(inputs: Any, incoming: Any, saved: Any, grads: Any, options: Any) -> None:
    _run(inputs, incoming[0], grads[0], options)

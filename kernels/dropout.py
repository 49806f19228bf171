"""dropout: one elementwise launch in each direction. The backward pass hashes the mask again."""

from collections.abc import Sequence

import triton
import triton.language as tl
from torch import Tensor
from tsfast.kernels import _common as common
from tsfast.kernels._common import dropout_factor, gelu, kernel, load, store, view

from tsfast.declarations.dropout import Arguments, Outputs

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


def _run(args: Arguments, incoming: Tensor | None, result: Tensor) -> None:
    x = args.x
    batch, length, channels = x.shape
    common.launch(
        *(_apply, batch * triton.cdiv(length * channels, _BLOCK)),
        *(view(x), view(incoming), view(result), common.dropout_of(args.seed, args.probability)),
        *(length * channels, channels),
        GELU=args.gelu,
        BLOCK=_BLOCK,
    )


def forward(args: Arguments, outputs: Outputs, saved: Sequence[Tensor]) -> None:
    _run(args, None, outputs.y)


def backward(args: Arguments, incoming: Outputs, saved: Sequence[Tensor], grads: Arguments) -> None:
    _run(args, incoming.y, grads.x)

"""A series as its moving average plus the rest."""

from collections.abc import Sequence

from torch import Tensor

from tsfast import reference
from tsfast._runtime.checks import (
    check_int,
    check_integers,
    check_mask,
    check_positive,
    check_sequence,
)
from tsfast._runtime.fused import FusedOp
from tsfast._runtime.kernels import Buffer
from tsfast._runtime.op import Probe
from tsfast.declarations.decompose import Arguments

__all__ = ["decompose"]

MAX_WINDOW = 2**31 - 1


class _Decompose(FusedOp[Arguments]):
    name = declared_in = "decompose"
    probe = Probe([(2, 12, 3)], lambda module, x: module.decompose(x, 4))

    def check(self, args: Arguments) -> None:
        x, windows = args.x, args.windows
        check_sequence("x", x)
        check_mask(args.mask, x)
        if windows is None:
            return check_int("window", args.window, most=MAX_WINDOW)
        check_integers("window", windows, x, x.shape[:1], "[batch]", or_else="an int or ")

    def check_values(self, args: Arguments) -> None:
        if args.windows is not None:
            check_positive("window", args.windows)

    def output_buffers(self, args: Arguments) -> list[Buffer]:
        return [(args.x.shape, args.x.dtype)] * 2

    def reference(self, args: Arguments, seed: int | None = None) -> Sequence[Tensor]:
        window = args.window if args.windows is None else args.windows
        mask = None if args.mask is None else args.mask.bool()
        return reference.decompose(args.x, window, mask=mask)


_OP = _Decompose()


def decompose(
    x: Tensor, window: int | Tensor, *, mask: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Split `x`, `[batch, time, channels]`, into `(seasonal, trend)`, which add up to it.

    The trend is the mean over `window` steps, with the first step repeated `window // 2` times and
    the last `(window - 1) // 2` times. On a CPU, the cost does not depend on the window.

    Args:
        window: An int, or an integer tensor `[batch]` with one window for each sample.
        mask: True where `x` is observed. The trend then averages observed points alone, and is 0
            where a window holds none.
    """
    args = (
        Arguments(x, mask, window, 0)
        if isinstance(window, Tensor)
        else Arguments(x, mask, None, window)
    )
    seasonal, trend = _OP(args) or _OP.reference(args)
    return seasonal, trend

"""The SCINet tree in plain PyTorch."""

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast.reference._precision import accumulates_in_float32
from tsfast.reference.masks import seeded_dropout

__all__ = ["sci_tree"]

PHI, PSI, RHO, ETA = range(4)


@accumulates_in_float32
def sci_tree(
    x: Tensor,
    w1: Tensor,
    b1: Tensor,
    w2: Tensor,
    b2: Tensor,
    *,
    groups: int = 1,
    dropout: float = 0.0,
    training: bool = False,
    coupling: str = "affine",
    signs: tuple[int, int] = (1, -1),
    seed: int | None = None,
) -> Tensor:
    """See `tsfast.ops.sci_tree`."""
    blocks, _, hidden_channels, _, first_taps = w1.shape
    padding = first_taps + w2.shape[-1] - 2
    # One unbind has one backward node; indexing would fill a whole gradient for each branch.
    w1s, b1s, w2s, b2s = (tensor.flatten(0, 1).unbind() for tensor in (w1, b1, w2, b2))
    even_sign, odd_sign = signs

    def branch(block: int, which: int, v: Tensor) -> Tensor:
        i = 4 * block + which
        v = F.pad(v, (padding // 2, padding - padding // 2), mode="replicate")
        v = F.leaky_relu(F.conv1d(v, w1s[i], b1s[i], groups=groups), 0.01)
        if training and dropout > 0 and seed is not None:
            v = seeded_dropout(v, dropout, seed, first_row=i * hidden_channels)
        else:
            v = F.dropout(v, dropout, training)
        return torch.tanh(F.conv1d(v, w2s[i], b2s[i], groups=groups))

    def couple(block: int, e: Tensor, o: Tensor) -> tuple[Tensor, Tensor]:
        if coupling == "additive":
            d = torch.add(o, branch(block, RHO, e), alpha=odd_sign)
            return torch.add(e, branch(block, ETA, d), alpha=even_sign), d
        if coupling == "none":
            return (
                branch(block, ETA, branch(block, PSI, e)),
                branch(block, RHO, branch(block, PHI, o)),
            )
        d = o * torch.exp(branch(block, PHI, e))
        c = e * torch.exp(branch(block, PSI, o))
        return (
            torch.add(c, branch(block, ETA, d), alpha=even_sign),
            torch.add(d, branch(block, RHO, c), alpha=odd_sign),
        )

    def subtree(block: int, v: Tensor) -> Tensor:
        if block >= blocks:
            return v
        is_odd = v.shape[-1] % 2 == 1
        if is_odd:
            v = _repeat_last(v)
        even, odd = couple(block, v[..., 0::2], v[..., 1::2])
        even = subtree(2 * block + 1, even)
        odd = subtree(2 * block + 2, odd[..., :-1] if is_odd else odd)
        merged = torch.stack([even, _repeat_last(odd) if is_odd else odd], dim=-1).flatten(-2)
        return merged[..., :-1] if is_odd else merged

    return subtree(0, x.transpose(1, 2)).transpose(1, 2)


def _repeat_last(v: Tensor) -> Tensor:
    return torch.cat([v, v[..., -1:]], dim=-1)

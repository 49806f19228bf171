"""The whole SCINet tree in one call."""

import torch
from torch import Tensor

from tsfast import backends, reference
from tsfast.ops._checks import check_choice, check_int, check_sequence, check_weight
from tsfast.ops._fused import FusedOp, Options, Tensors
from tsfast.ops._seed import check_dropout, seed_tensor

COUPLINGS = ("affine", "additive", "none")
SIGNS = ((1, -1), (1, 1), (-1, 1), (-1, -1))

# Beyond this many floats, a narrow tree's activations would leave the CPU's cache, and computing
# them again costs less than fetching them. See Note [Checkpoints] in csrc/ops/sci_tree/plan.h.
_MAX_SAVED_FLOATS = 8 * 2**20
_WIDE_CHANNELS = 16


def levels_of(blocks: int) -> int:
    levels = 1
    while 2**levels <= blocks:
        levels += 1
    return levels


class _SciTree(FusedOp):
    name = kernels = "sci_tree"
    inputs = ("x", "w1", "b1", "w2", "b2", "seed")

    def allocate_saved(self, backend: str, inputs: Tensors, options: Options) -> list[Tensor]:
        x, w1, _, w2, _, _ = inputs
        batch, length, channels = x.shape
        blocks, _, hidden_channels, group_channels, first_taps = w1.shape
        if backend == "triton":  # Every stage's input, branch and hidden units: kernels/sci_tree.
            stages, padded = 2 * levels_of(blocks), (length + blocks) // (blocks + 1) * (blocks + 1)
            places = stages * padded + 4 * blocks * (w2.shape[-1] - 1)
            state = channels * batch * padded
            shapes = [(stages + 1, state), (stages, state), (hidden_channels * batch * places,)]
            return [x.new_empty(shape, dtype=torch.float32) for shape in shapes]
        padding = first_taps + w2.shape[-1] - 2
        # A bound on Plan::row_floats_above in csrc/ops/sci_tree/plan.h, summed over all tiles:
        # each row has under 48 floats of slack, and every tile but two has at least 4 samples.
        steps = levels_of(blocks) * length // 2 + blocks * (padding + 1)
        rows = 4 * (2 * channels + hidden_channels)
        # An exported graph never reads this tensor, and must not depend on the batch size for it.
        may_recompute = group_channels < _WIDE_CHANNELS and not torch.compiler.is_exporting()
        if may_recompute and rows * steps * batch > _MAX_SAVED_FLOATS:
            rows = 2 * channels
        floats = 16 + rows * (steps * batch + 48 * blocks * (batch // 4 + 2))
        return [x.new_empty(floats, dtype=torch.float32)]


_OP = _SciTree()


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
    """Run a tree of SCI-Blocks over `x`, `[batch, time, channels]`. The result has its shape.

    A tree of L levels has N = 2**L - 1 blocks in heap order and needs `time >= 2**L`. Each block
    has four branches, in the order φ, ψ, ρ, η: padding, convolution, leaky ReLU, dropout,
    convolution and tanh.

    Args:
        w1, b1: The first convolutions, `[N, 4, hidden, channels / groups, k1]` and `[N, 4,
            hidden]`.
        w2, b2: The second, `[N, 4, channels, hidden / groups, k2]` and `[N, 4, channels]`.
        dropout: The probability of dropping a hidden unit while `training`.
        coupling: `"affine"` scales each half by exp of a branch and then shifts it. `"additive"`
            only shifts. With `"none"` the halves do not interact.
        signs: The signs of the shifts of the even and of the odd half.
        seed: Fixes the dropout mask, which is then the same on every backend. By default the mask
            comes from PyTorch's generator.
    """
    _check_tensors(x, w1, b1, w2, b2, groups)
    check_dropout(dropout, seed)
    check_choice("coupling", coupling, COUPLINGS)
    check_choice("signs", signs, SIGNS)
    backend = backends.select("sci_tree", x)
    if backend == "reference":
        return reference.sci_tree(
            *(x, w1, b1, w2, b2),
            groups=groups,
            dropout=dropout,
            training=training,
            coupling=coupling,
            signs=signs,
            seed=seed,
        )
    mask_seed = seed_tensor(seed, x) if training and dropout > 0 else None
    options = (groups, dropout, COUPLINGS.index(coupling), *signs)
    return _OP(backend, (x, w1, b1, w2, b2, mask_seed), options)[0]


def _check_tensors(x: Tensor, w1: Tensor, b1: Tensor, w2: Tensor, b2: Tensor, groups: int) -> None:
    check_sequence("x", x)
    check_int("groups", groups)
    _, length, channels = x.shape
    if channels % groups:
        raise ValueError(f"groups must divide the {channels} channels of x; got {groups}")
    shape = (None, 4, None, channels // groups, None)
    check_weight("w1", w1, x, shape, "[blocks, 4, hidden, channels / groups, k1]")
    blocks, _, hidden, _, _ = w1.shape
    levels = levels_of(blocks)
    if blocks != 2**levels - 1:
        raise ValueError(f"w1 must hold 2**levels - 1 blocks (1, 3, 7, ...); got {blocks}")
    if hidden % groups:
        raise ValueError(f"groups must divide the {hidden} hidden channels of w1; got {groups}")
    if length < 2**levels:
        raise ValueError(
            f"x must have at least {2**levels} steps for {levels} levels; got {length}"
        )
    check_weight("b1", b1, x, (blocks, 4, hidden), "[blocks, 4, hidden]")
    second_shape = (blocks, 4, channels, hidden // groups, None)
    check_weight("w2", w2, x, second_shape, "[blocks, 4, channels, hidden / groups, k2]")
    check_weight("b2", b2, x, (blocks, 4, channels), "[blocks, 4, channels]")

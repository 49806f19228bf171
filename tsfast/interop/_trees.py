"""The SCINet trees of cure-lab/SCINet, PyPOTS and Time-Series-Library."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from tsfast import ops
from tsfast.interop._adapter import Adapter, has, is_sequence_of, require, require_plain_convolution

CHILDREN = ("SCINet_Tree_even", "SCINet_Tree_odd")
# The paths from a tree to its branches φ, ψ, ρ and η.
CURE_LAB = [("workingblock", "interact", "level", name) for name in ("phi", "psi", "P", "U")]
TSLIB = [
    ("working_block", name, "causal_conv")
    for name in ("modules_odd", "modules_even", "interactor_odd", "interactor_even")
]
_BRANCH = (nn.ReplicationPad1d, nn.Conv1d, nn.LeakyReLU, nn.Dropout, nn.Conv1d, nn.Tanh)


def _nodes(tree: Any) -> list[Any]:
    """In heap order."""
    nodes, index = [tree], 0
    while index < len(nodes):
        nodes += [nodes[index]._modules[name] for name in CHILDREN if name in nodes[index]._modules]
        index += 1
    return nodes


def _descend(module: Any, path: tuple[str, ...]) -> Any:
    for name in path:
        module = module._modules[name]
    return module


@dataclass
class Tree(Adapter):
    kind = "SCINet tree"
    from_tslib: bool

    @classmethod
    def recognises(cls, module: Any) -> bool:
        return hasattr(module, "current_level") and any(
            has(module, paths[0][0]) for paths in (CURE_LAB, TSLIB)
        )

    @classmethod
    def candidates(cls, module: Any) -> Iterator[Adapter]:
        adapter, nodes = cls(has(module, "working_block")), _nodes(module)
        require(len(nodes) == 2 ** (module.current_level + 1) - 1, "the tree is not complete")
        branches = adapter._branches(nodes)
        for branch in branches:
            require(is_sequence_of(branch, _BRANCH), "a branch has other layers than the usual six")
            require(branch[2].negative_slope == 0.01, "a leaky ReLU's slope is not 0.01")
            require_plain_convolution(branch[1])
            require_plain_convolution(branch[4])
            require(repr(branch) == repr(branches[0]), "its branches differ in size or dropout")
        yield adapter

    def _branches(self, nodes: list[Any]) -> list[Any]:
        paths = TSLIB if self.from_tslib else CURE_LAB
        return [_descend(node, path) for node in nodes for path in paths]

    def probe_shapes(self, module: Any) -> list[tuple[int, ...]]:
        channels = self._branches([module])[0][1].in_channels
        return [(2, 3 * 2 ** (module.current_level + 1) - self.from_tslib, channels)]

    def run(self, module: Any, *inputs: Tensor) -> Tensor | None:
        (x,), nodes = inputs, _nodes(module)
        leaves = len(nodes) + 1
        # Only Time-Series-Library pads a length that does not halve.
        if x.dim() != 3 or x.shape[1] < leaves or (x.shape[1] % leaves and not self.from_tslib):
            return None
        branches = [list(branch._modules.values()) for branch in self._branches(nodes)]
        rates = [layers[3].p if layers[3].training else 0.0 for layers in branches]
        if min(rates) != max(rates):
            return None
        additive = not self.from_tslib and not _descend(module, CURE_LAB[0][:-1]).modified
        packed = []
        for place in (1, 4):
            for name in ("weight", "bias"):
                tensors = [layers[place]._parameters[name] for layers in branches]
                if additive:  # φ and ψ are unused, and must not get a gradient, even of zero.
                    tensors = [t.detach() if i % 4 < 2 else t for i, t in enumerate(tensors)]
                packed.append(torch.stack(tensors).unflatten(0, (len(nodes), 4)))
        return ops.sci_tree(
            *(x, *packed),
            groups=branches[0][1].groups,
            dropout=rates[0],
            training=True,
            coupling="additive" if additive else "affine",
        )

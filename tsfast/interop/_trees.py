"""The SCINet trees of cure-lab/SCINet, PyPOTS and Time-Series-Library."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from tsfast import ops
from tsfast._runtime.torch_private import children
from tsfast.interop._adapter import (
    Adapter,
    dropout_rate,
    has,
    is_sequence_of,
    require,
    require_plain_convolution,
)
from tsfast.nn.linear import affine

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
        parts = children(nodes[index])
        nodes += [parts[name] for name in CHILDREN if name in parts]
        index += 1
    return nodes


def _descend(module: Any, path: tuple[str, ...]) -> Any:
    for name in path:
        module = children(module)[name]
    return module


@dataclass
class Tree(Adapter):
    kind = "SCINet tree"
    usual_names = "(?i)SCINet_?Tree"
    needs = ("current_level",)
    rough_operators = ("leaky_relu",)
    from_tslib: bool

    @classmethod
    def lacks(cls, module: Any) -> list[str]:
        has_block = any(has(module, paths[0][0]) for paths in (CURE_LAB, TSLIB))
        return super().lacks(module) + ([] if has_block else ["workingblock"])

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

    def probe_shapes(self, module: Any, batch: int, steps: int) -> list[tuple[int, ...]]:
        channels, leaves = self._branches([module])[0][1].in_channels, 2 << module.current_level
        length = leaves * (3 + steps // leaves) if steps else leaves
        return [(batch, length - (self.from_tslib and steps % 2), channels)]

    def run(self, module: Any, *inputs: Tensor) -> Tensor | None:
        (x,), nodes = inputs, _nodes(module)
        leaves = len(nodes) + 1
        # Only Time-Series-Library pads a length that does not halve.
        if x.shape[1] < leaves or (x.shape[1] % leaves and not self.from_tslib):
            return None
        branches = [list(children(branch).values()) for branch in self._branches(nodes)]
        rates = [dropout_rate(layers[3]) for layers in branches]
        if min(rates) != max(rates):
            return None
        additive = not self.from_tslib and not _descend(module, CURE_LAB[0][:-1]).modified
        packed = []
        for place in (1, 4):
            pairs = [affine(layers[place]) for layers in branches]
            for which in range(2):
                tensors: list[Any] = [pair[which] for pair in pairs]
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

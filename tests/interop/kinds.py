"""One module of each kind that `accelerate` swaps, and a way to call any of them."""

import copy
import functools
import importlib.util
import sys
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import tsfast
from standins import upstream


def pypots(family):
    return importlib.import_module(f"pypots.nn.modules.{family}")


def s3(*arguments, name="S3", **options):
    return getattr(importlib.import_module("S3"), name)(*arguments, **options)


@functools.cache
def neuralforecast():
    """Its layers need torch alone, where the package needs Lightning and Ray."""
    package = importlib.util.find_spec("neuralforecast")
    if package is None:
        raise ModuleNotFoundError(name="neuralforecast")
    path = Path(package.origin).parent / "common" / "_modules.py"
    spec = importlib.util.spec_from_file_location("neuralforecast_layers", path)
    layers = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(layers)
    return layers


def neuralforecasts_encoder_layer():
    layers = neuralforecast()
    attention = layers.AttentionLayer(layers.FullAttention(), 8, 2)
    return layers.TransEncoderLayer(attention, 8, 12, activation="gelu")


def pypots_encoder_layer():
    layers = pypots("transformer")
    return layers.TransformerEncoderLayer(
        layers.ScaledDotProductAttention(2.0, 0.2), 8, 2, 4, 4, 12
    )


def backbone(**options):
    return pypots("scinet").BackboneSCINet(8, 16, 3, 2, 2, 2, 1, 1, **options)


def shuffled(module):
    for name, parameter in module.named_parameters():
        if name.endswith("shuffle_vector"):
            nn.init.normal_(parameter)
    return module


class Host(nn.Module):
    """Calls its part as that part's parent does, and returns a tuple of tensors."""

    def __init__(self, part):
        super().__init__()
        self.part = part

    def forward(self, *inputs):
        result = self.call(*inputs)
        return tuple(y for y in result if y is not None) if type(result) is tuple else (result,)

    def call(self, *inputs):
        return self.part(*inputs)


class BothWays(Host):
    def call(self, x, y):
        return self.part(x, mode="norm"), self.part(y, mode="denorm")


class WithClusters(Host):
    def call(self, x):
        return self.part(x, torch.tensor([2, 0, 2, 2, 0]))


class WithKeywords(Host):
    def call(self, x):
        return self.part(x, attn_mask=None, tau=None, delta=None)


_TWO = [(4, 9, 3), (4, 5, 3)]
# One of each adapter: its host, the module, and the shapes of the inputs.
KINDS = {
    "tree": (Host, lambda: upstream.TslibTree(3, 1, dropout=0.2), [(4, 13, 3)]),
    "s3": (Host, lambda: shuffled(s3(3, 4, 2, 2)), [(4, 37, 3)]),
    "lifting": (Host, lambda: upstream.LiftingScheme(3, 4, 12), [(4, 3, 12)]),
    "inverse lifting": (Host, lambda: upstream.InverseLiftingScheme(3, 5), [(4, 3, 6)] * 2),
    "wavelet block": (Host, lambda: upstream.AdpWaveletBlock(3, 3, 12), [(4, 3, 12)]),
    "clustered": (WithClusters, lambda: upstream.ClusteredLinear(3, 6, 4), [(4, 5, 6)]),
    "decomposition": (Host, lambda: pypots("autoformer").SeriesDecompositionBlock(5), [(4, 9, 3)]),
    "mean of decompositions": (Host, lambda: upstream.MultiDecomp(3, 7), [(4, 9, 3)]),
    "encoder layer": (WithKeywords, lambda: upstream.EncoderLayer(8, 12, 2), [(4, 5, 8)]),
    # With an odd number of heads it has no fast path, which some ordinary uses would trip over.
    "torch's encoder layer": (
        Host,
        lambda: nn.TransformerEncoderLayer(8, 1, 12, batch_first=True),
        [(4, 5, 8)],
    ),
    "pypots's encoder layer": (Host, pypots_encoder_layer, [(4, 5, 8)]),
    "revin": (BothWays, lambda: upstream.RevIN(3), _TWO),
}
VARIANTS = {
    "pypots": (Host, backbone, [(4, 16, 3)]),
    "pypots additive": (
        Host,
        lambda: backbone(modified=False, kernel_size=4, pos_enc=True),
        [(4, 16, 3)],
    ),
    "s3 with tied scores": (Host, lambda: s3(1, 40, use_conv_w_avg=False), [(2, 83, 2)]),
    "s3 without stitch": (Host, lambda: shuffled(s3(2, 5, use_stitch=False)), [(2, 21, 2)]),
    "s3 layer": (Host, lambda: shuffled(s3(4, name="S3Layer")), [(2, 12, 2)]),
    "predict first": (Host, lambda: upstream.LiftingScheme(3, 5, modified=False), [(4, 3, 12)]),
    "no regulariser": (Host, lambda: upstream.AdpWaveletBlock(3, 3, 12, 0.0), [(4, 3, 12)]),
    "time last": (Host, lambda: upstream.SeriesDecomp(4, time_is_last=True), [(4, 9, 9)]),
    "darts, odd": (Host, lambda: upstream.PoolingDecomp(5), [(4, 9, 9)]),
    "darts, even": (Host, lambda: upstream.PoolingDecomp(4), [(4, 9, 9)]),
    "causal": (
        WithKeywords,
        lambda: upstream.EncoderLayer(8, 4, 4, activation=F.relu, mask_flag=True, scale=0.7),
        [(2, 40, 8)],
    ),
    "tokens first": (Host, lambda: nn.TransformerEncoderLayer(8, 2, 12), [(5, 4, 8)]),
    "norms first": (
        Host,
        lambda: nn.TransformerEncoderLayer(
            8, 2, 12, activation=nn.GELU(), batch_first=True, norm_first=True, bias=False
        ),
        [(4, 5, 8)],
    ),
    "flat decomposition": (Host, lambda: upstream.FlatDecomp(5), [(4, 9)]),
    "multivariate revin": (
        BothWays,
        lambda: neuralforecast().RevINMultivariate(3, affine=True),
        _TWO,
    ),
    "last value": (BothWays, lambda: upstream.RevIN(3, subtract_last=True), _TWO),
    "live statistics": (BothWays, lambda: upstream.RevIN(3, affine=False, detaches=False), _TWO),
    "pypots's revin": (BothWays, lambda: pypots("revin").RevIN(3), _TWO),
    "neuralforecast's revin": (BothWays, lambda: neuralforecast().RevIN(3, affine=True), _TWO),
    "neuralforecast's decomposition": (Host, lambda: neuralforecast().SeriesDecomp(5), [(4, 9, 3)]),
    "neuralforecast's encoder layer": (Host, neuralforecasts_encoder_layer, [(4, 5, 8)]),
}
each_kind = pytest.mark.parametrize("name", KINDS)
each_variant = pytest.mark.parametrize("name", KINDS | VARIANTS)


def build(name):
    host, make, shapes = (KINDS | VARIANTS)[name]
    return host(make()).eval(), [torch.randn(shape) for shape in shapes]


@functools.cache
def _swapped(name):
    torch.manual_seed(0)
    plain, inputs = build(name)
    return plain, tsfast.accelerate(copy.deepcopy(plain)), inputs


def pair(name):
    """A plain model, a swapped copy of it, and inputs."""
    return copy.deepcopy(_swapped(name))


def results(module, inputs):
    leaves = [x.clone().requires_grad_() for x in inputs]
    outputs = module(*[leaf.clone() for leaf in leaves])
    loss = sum(y.sin().sum() for y in outputs)
    return [
        *outputs,
        *torch.autograd.grad(loss, [*leaves, *module.parameters()], allow_unused=True),
    ]


def assert_same(got, expected):
    torch.testing.assert_close(got, expected, rtol=1e-4, atol=1e-4)

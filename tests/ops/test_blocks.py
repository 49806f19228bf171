"""What is particular to the blocks. The contract suite covers their CPU kernels."""

import pytest
import torch
from torch import nn

import cases
import tsfast
from cases.parity import assert_parity, results
from tsfast import ops
from tsfast._runtime import fused
from tsfast.ops import Affine
from tsfast.ops.encoder_layer import Arguments, encode

COMPOSED = [name for name, op in fused.OPS.items() if not op.has_triton_kernel]
PARTS = {
    "seasonal_block": {
        *("adaptive_decompose", "dropout", "mlp"),
        *("parity_spectral_mix", "time_convolution", "time_linear"),
    },
    "wavelet_analysis": {"lifting_split", "instance_norm", "time_linear"},
    "wavelet_synthesis": {"lifting_merge"},
}


def parts_on_triton(call, launches):
    device = "cuda" if torch.cuda.is_available() else "cpu"
    with tsfast.use_backend("triton"):
        assert_parity(call, [tensor.to(device) for tensor in call.tensors])
    return {launched for launched, _ in launches}


@pytest.mark.parametrize("name", COMPOSED)
def test_on_triton_a_block_is_composed_of_the_smaller_ops(name, triton_runs, launches, monkeypatch):
    monkeypatch.setattr(tsfast.backends, "extension", None)
    op = cases.OPS[name]
    assert parts_on_triton(op.build(2, **op.small[0]), launches) == PARTS[name]


def test_so_is_one_that_is_too_wide_for_its_kernel(triton_runs, launches):
    call = cases.encoder_layer(1, 2, 1, 130, 2, dropout=0.25)
    assert parts_on_triton(call, launches) == {"dropout"}


@pytest.mark.parametrize("activation", ["relu", "gelu"])
@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("tokens", [5, 40])
@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("module", [ops, tsfast.reference])
def test_the_encoder_layer_is_pytorchs(module, first, tokens, causal, activation):
    layer = nn.TransformerEncoderLayer(12, 3, 20, 0.3, activation, 1e-3, True, first).eval()
    for parameter in layer.parameters():
        nn.init.normal_(parameter, std=0.3)
    attention, x = layer.self_attn, torch.randn(3, tokens, 12)
    three = map(Affine, attention.in_proj_weight.chunk(3), attention.in_proj_bias.chunk(3))
    rest = (attention.out_proj, layer.norm1, layer.linear1, layer.linear2, layer.norm2)
    weights = ops.EncoderWeights(tuple(three), *(Affine(m.weight, m.bias) for m in rest))
    mask = nn.Transformer.generate_square_subsequent_mask(tokens) if causal else None
    options = dict(
        heads=3, activation=activation, causal=causal, eps=1e-3, dropout=0.3, norm_first=first
    )
    torch.testing.assert_close(module.encoder_layer(x, weights, **options), layer(x, mask))


@pytest.mark.parametrize("used", [[0, 1], [1]])
def test_the_encoder_layers_attention_weights_have_their_gradients(used, build):
    call = cases.encoder_layer(3, 19, 2, 3, 5)

    def function(module, x, *rest):
        first, *others = map(Affine, rest[::2], rest[1::2])
        options = 2, "relu", 0.4, False, 1e-5, 0.25, 0.2, None, False, True, True
        args = Arguments(x, ops.EncoderWeights((first,), *others), *options)
        outputs = (
            encode(args, 7) if module is ops else fused.OPS["encoder_layer"].reference(args, 7)
        )
        return tuple(outputs[i] for i in used)

    assert_parity(cases.Call(function, build.put(call.tensors)))


def test_the_encoder_layers_dropouts_are_unbiased_and_drawn_anew():
    call = cases.encoder_layer(1, 6, 2, 4, 8, dropout=0.3, attention_dropout=0.4)
    x, *rest = call.tensors
    ours, theirs = (
        call.function(m, x.expand(4000, -1, -1), *rest) for m in (ops, tsfast.reference)
    )
    torch.testing.assert_close(ours.mean(0), theirs.mean(0), rtol=0, atol=0.15)
    torch.testing.assert_close(ours.std(0), theirs.std(0), rtol=0.1, atol=0.01)
    assert not torch.equal(call.function(ops, x, *rest), call.function(ops, x, *rest))


@pytest.mark.parametrize("frequency", ["first", "second", "third", "mean"])
def test_adaptive_decompose_finds_planted_periods(frequency):
    t = torch.arange(120.0)[None, :, None] * 2 * torch.pi
    x = 3 * torch.sin(t / 12) + 2 * torch.sin(t / 40) + torch.sin(t / 5) + 100
    window = {"first": 12, "second": 40, "third": 5, "mean": 19}[frequency]
    got = ops.adaptive_decompose(x, frequency=frequency)
    torch.testing.assert_close(got, ops.decompose(x, window))


@pytest.mark.parametrize("update_first", [False, True])
def test_the_analysis_cancels_the_bias_of_a_linear_filter(update_first):
    call = cases.wavelet_analysis(3, 6, 5, 2, kind="identity", update_first=update_first)
    biases = [tensor.requires_grad_() for tensor in call.tensors[-7::2]]
    rest = [tensor for tensor in call.tensors if not tensor.requires_grad]

    def without_biases(module, *tensors):
        weights = tensors[-4:]
        pairs = [(w, b.detach().to(w)) for w, b in zip(weights, biases, strict=True)]
        return call.function(module, *tensors[:-4], *(t for pair in pairs for t in pair))

    assert_parity(cases.Call(without_biases, rest))
    gradients = results(call, call.tensors)[0]
    for of_weight, of_bias in zip(gradients[-8::2], gradients[-7::2], strict=True):
        assert of_bias.abs().max() < 1e-5 * of_weight.abs().max()


def test_bad_structures_are_named():
    x, weight = torch.ones(1, 4, 2), torch.ones(3, 2, 4)
    with pytest.raises(ValueError, match="clusters from 0 to 2; got"):
        ops.time_linear(x, weight, assignment=torch.tensor([0, 3]))
    layer = torch.ones(3, 2), None, "identity"
    ops.mlp(x, [ops.Dense(*layer)])
    with pytest.raises(TypeError, match=r"each of layers must be a tsfast\.ops\.Dense; got tuple"):
        ops.mlp(x, [layer])
    with pytest.raises(TypeError, match="at least one Dense"):
        ops.mlp(x, [])
    with pytest.raises(ValueError, match=r"layers\[1\]\.weight must be .*\[any, 3\]"):
        ops.mlp(x, [ops.Dense(*layer)] * 2)
    with pytest.raises(ValueError, match="heads must divide"):
        ops.encoder_layer(x, None, heads=3)
    call = cases.wavelet_analysis(1, 3, 2, 2)
    with pytest.raises(ValueError, match="2 levels need a multiple of 4 steps; got 10"):
        call(call.tensors[0][:, :10], *call.tensors[1:])


@pytest.mark.parametrize(
    "call",
    [
        lambda: cases.mlp(2, 1, (1024, 1024)),
        lambda: cases.time_linear(1, 720, 9, 720),
        lambda: cases.time_convolution(1, 4, 128, 128),
        lambda: cases.time_convolution(128, 128, 3, 8),
        lambda: cases.adaptive_decompose(1, 1025, 1),
        lambda: cases.seasonal_block(1, 40, 1, 90),
    ],
)
def test_auto_leaves_large_products_to_pytorch_and_a_forced_backend_does_not(call, launches):
    call = call()
    assert_parity(call)
    left = {name for name, _ in launches}
    launches.clear()
    with tsfast.use_backend("cpu"):
        assert_parity(call)
    assert launches[0][0] not in left

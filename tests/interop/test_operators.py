"""Each rule gives PyTorch's values, gradients and strides, or leaves the call alone."""

import pytest
import torch
import torch.nn.functional as F

from cases import Call
from cases.parity import assert_parity
from tests.ops.conftest import build  # noqa: F401
from tsfast import ops
from tsfast.interop._operators import RULES, attention, common

pytestmark = pytest.mark.parametrize("build", ["cpu-portable", "cpu-"], indirect=True)
attend = F.scaled_dot_product_attention
_SOME_HIDDEN = torch.arange(35).view(5, 7) % 3 > 0
_BLIND = _SOME_HIDDEN & (torch.arange(5) != 2)[:, None]


def swapped(*shape):
    """With its last two axes swapped in memory."""
    return torch.randn(*shape[:-2], shape[-1], shape[-2]).mT


def heads(batch, count, tokens, width):
    return torch.randn(batch, tokens, count, width).transpose(1, 2)


def r(*shape):
    return torch.randn(shape)


CALLS = {
    "linear": lambda: (F.linear, r(50, 7), r(9, 7), r(9)),
    "linear, large": lambda: (F.linear, r(200, 600), r(290, 600), r(290)),
    "linear, wide": lambda: (F.linear, r(50, 70), r(700, 70)),
    "linear, deep": lambda: (F.linear, r(5, 3000), r(4, 3000), r(4)),
    "linear, transposed": lambda: (F.linear, swapped(3, 131, 20), swapped(9, 20), r(9)),
    "linear, rank 5": lambda: (F.linear, swapped(2, 3, 2, 5, 6), r(4, 6)),
    "linear, expanded": lambda: (F.linear, r(1, 4, 6).expand(3, 4, 6), r(4, 6)),
    "matmul": lambda: (torch.matmul, heads(2, 3, 5, 4), swapped(2, 3, 4, 19)),
    "matmul, weight": lambda: (torch.Tensor.__matmul__, r(2, 3, 5), r(5, 4)),
    "bmm": lambda: (torch.bmm, swapped(5, 60, 130), r(5, 130, 140)),
    "einsum, logits": lambda: (torch.einsum, "blhe,bshe->bhls", r(2, 5, 3, 4), r(2, 6, 3, 4)),
    "einsum, values": lambda: (torch.einsum, "bhls, bshd -> blhd", r(2, 3, 5, 6), r(2, 6, 3, 4)),
    "einsum, by channel": lambda: (torch.einsum, "btc,cot->boc", r(4, 5, 3), r(3, 6, 5)),
    "convolution, valid": lambda: (F.conv1d, r(3, 4, 20), r(5, 4, 4), r(5)),
    "convolution, same": lambda: (F.conv1d, swapped(3, 4, 20), r(5, 4, 3), None, 1, "same", 2),
    "convolution, causal": lambda: (F.conv1d, r(3, 4, 20), r(5, 4, 2), r(5), (1,), (3,), (3,)),
    "convolution, even": lambda: (F.conv1d, r(3, 4, 20), r(5, 4, 4), r(5), 1, 1),
    "convolution, even and padded": lambda: (F.conv1d, r(3, 1, 20), r(5, 1, 4), r(5), 1, 2),
    "convolution, pointwise": lambda: (F.conv1d, swapped(3, 17, 5), r(18, 17, 1), r(18)),
    "gelu": lambda: (F.gelu, swapped(3, 50, 7)),
    "gelu, sliced": lambda: (F.gelu, r(2, 3, 4, 10)[..., ::2]),
    "softmax": lambda: (F.softmax, r(3, 7, 5), -1),
    "softmax, transposed": lambda: (torch.Tensor.softmax, swapped(2, 2, 9, 30), 3),
    "attention": lambda: (attend, heads(2, 3, 5, 4), heads(2, 3, 7, 4), heads(2, 3, 7, 4)),
    "attention, packed": lambda: (attend, *r(2, 19, 3, 2, 4).permute(2, 0, 3, 1, 4)),
    "attention, rank 3": lambda: (attend, r(2, 5, 4), r(2, 7, 4), r(2, 7, 3)),
    "attention, other width": lambda: (attend, heads(2, 3, 5, 4), r(2, 3, 7, 4), r(2, 3, 7, 9)),
    "attention, causal": lambda: (attend, *r(3, 2, 2, 20, 4), None, 0.0, True),
    "attention, masked": lambda: (attend, r(2, 3, 5, 4), *r(2, 2, 3, 7, 4), _SOME_HIDDEN),
    "attention, blind": lambda: (attend, r(2, 3, 5, 4), *r(2, 2, 3, 7, 4), _BLIND),
    "attention, padded": lambda: (
        attend,
        r(5, 3, 2, 4),
        *r(2, 5, 3, 7, 4),
        _SOME_HIDDEN[:, None, None],
    ),
}


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch, build):  # noqa: F811
    monkeypatch.setattr(common.forced, "is_on", True)


def call_of(name):
    function, *args = CALLS[name]()
    places = [i for i, arg in enumerate(args) if torch.is_tensor(arg) and arg.is_floating_point()]

    def run(module, *tensors):
        given = dict(enumerate(args)) | dict(zip(places, tensors, strict=True))
        return (RULES[function][1] if module is ops else function)(*given.values())

    return Call(run, [args[i] for i in places])


@pytest.mark.parametrize("name", CALLS)
def test_values_gradients_and_strides(name):
    call = call_of(name)
    assert_parity(call)
    assert call(*call.tensors)[0].stride() == call(*call.tensors, module=None)[0].stride()


@pytest.mark.parametrize("name", CALLS)
def test_second_derivatives_an_edited_result_and_a_gradient_of_stride_zero(name):
    call = call_of(name)

    def results(module):
        leaves = [t.detach().requires_grad_() for t in call.tensors]
        (y,) = call(*leaves, module=module)
        first = torch.autograd.grad(y.sin().sum(), leaves, create_graph=True)
        second = torch.autograd.grad(sum(g.square().sum() for g in first), leaves)
        (y,) = call(*leaves, module=module)
        return *second, *torch.autograd.grad((y if "softmax" in name else y.mul_(2)).sum(), leaves)

    with torch.nn.attention.sdpa_kernel(torch.nn.attention.SDPBackend.MATH):
        expected = results(None)
    for mine, theirs in zip(results(ops), expected, strict=True):
        assert (mine - theirs).norm() <= 1e-3 * theirs.norm() + 1e-4


@pytest.mark.parametrize("inplace", [False, True])
@pytest.mark.parametrize("x", [r(300, 70), swapped(3, 100, 70), r(4, 5, 30, 80)[..., ::2]])
def test_dropout(x, inplace):
    leaf = x.detach().requires_grad_()
    given = leaf * 1
    y = RULES[F.dropout][1](given, 0.25, True, inplace)
    assert y.stride() == F.dropout(leaf * 1, 0.25).stride() and (y is given) == inplace
    factor = (y != 0) / 0.75
    assert abs(factor.mean() - 1) < 0.02
    torch.testing.assert_close(y, x * factor)
    given.detach().zero_()  # It was not saved.
    g = torch.randn(x.shape)
    for again in (False, True):
        (grad,) = torch.autograd.grad(y, leaf, g, retain_graph=True, create_graph=again)
        torch.testing.assert_close(grad, g * factor)


def test_attention_drops_its_weights_alike_in_both_passes():
    tensors = [heads(2, 3, 18, 4), heads(2, 3, 7, 4), heads(2, 3, 7, 4)]
    options = attention._Options(0.5, False, 0.3, torch.tensor([5]))
    ways = {ops: attention._attend}
    assert_parity(Call(lambda m, *t: ways.get(m, attention._plain)(options, *t, None), tensors))
    y = attention.attention(*tensors, dropout_p=0.3)
    assert y.stride() == attend(*tensors, dropout_p=0.3).stride()
    many = attention.attention(*(t[:1].repeat(3000, 1, 1, 1) for t in tensors), dropout_p=0.3)
    torch.testing.assert_close(many.mean(0), attend(*tensors)[0], rtol=0, atol=0.1)


@pytest.mark.parametrize(
    "call",
    [
        (F.linear, r(4, 5), r(3, 6)),
        (F.linear, r(4, 5), r(3, 5), r(4, 3)),
        (F.linear, r(4, 5).double(), r(3, 5).double()),
        (F.linear, r(4, 5).to_sparse(), r(3, 5)),
        (F.linear, r(0, 5), r(3, 5)),
        (torch.matmul, r(2, 4, 5), r(1, 5, 4)),
        (torch.bmm, r(2, 4, 5), r(5, 4)),
        (torch.einsum, "bij,bjk->bk", r(2, 4, 5), r(2, 5, 4)),
        (torch.einsum, "bij,bjk->bik", r(2, 4, 5), r(2, 6, 4)),
        (F.conv1d, r(2, 4, 9), r(4, 2, 3), None, 1, 0, 1, 2),
        (F.conv1d, r(2, 4, 9), r(4, 4, 3), None, 2),
        (F.conv1d, r(2, 4, 2), r(4, 4, 3)),
        (F.dropout, r(9), 1.5),
        (F.softmax, r(3, 4), 0),
        (attend, r(2, 5, 4), r(2, 7, 3), r(2, 7, 3)),
        (attend, r(2, 5, 4), r(2, 7, 4), r(2, 7, 4), r(5, 7).requires_grad_()),
        (attend, r(2, 5, 4), r(2, 7, 4), r(2, 7, 4), r(4, 7)),
    ],
)
def test_what_a_rule_does_not_compute_is_left_to_pytorch(call):
    assert RULES[call[0]][1](*call[1:]) is None

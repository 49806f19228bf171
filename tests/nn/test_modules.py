import pytest
import torch
import torch.nn.functional as F

from tsfast import nn
from tsfast.nn.interpolation import fill_linearly, upsample_linearly
from tsfast.nn.lifting import FILTERS


@pytest.mark.parametrize("filters", FILTERS)
def test_the_wavelet_transform_inverts_at_any_length(filters):
    x = torch.randn(2, 45, 3)
    transform = nn.WaveletTransform(3, levels=5, kernel_size=16, filters=filters, length=45)
    approximation, details = transform(x)
    assert [part.shape[1] for part in (*details, approximation)] == [32, 16, 8, 4, 2, 2]
    torch.testing.assert_close(
        transform.inverse(approximation, details, length=45), x, rtol=0, atol=2e-3
    )


def test_instance_norm_is_reversible():
    module, x = nn.InstanceNorm(3, affine=True), 5 * torch.randn(2, 9, 3) + 7
    torch.nn.init.uniform_(module.weight, 0.5, 2)
    torch.nn.init.normal_(module.bias)
    torch.testing.assert_close(
        module(x)[0], F.instance_norm(x.mT, weight=module.weight, bias=module.bias).mT
    )
    torch.testing.assert_close(module.restore(*module(x)), x)


def test_grouped_linear_clusters_channels_and_stores_the_clusters():
    shapes, planted = torch.randn(200, 3), torch.tensor([2, 0, 0, 1, 2, 0, 0])
    layer, x = nn.GroupedLinear(6, 4, 7, clusters=3), torch.randn(2, 6, 7)
    layer.cluster(shapes[:, planted] + 0.1 * torch.randn(200, 7))
    assert torch.equal(layer.assignment[:, None] == layer.assignment, planted[:, None] == planted)
    columns = [
        F.linear(x[..., c], layer.weight[k], layer.bias[k]) for c, k in enumerate(layer.assignment)
    ]
    twin = nn.GroupedLinear(6, 4, 7, clusters=3)
    twin.load_state_dict(layer.state_dict())
    torch.testing.assert_close(twin(x), torch.stack(columns, dim=2))
    with pytest.raises(ValueError, match="a cluster from 0 to 2"):
        layer.assign(planted + 1)


def test_grouped_linear_with_more_clusters_than_distinct_channels():
    layer = nn.GroupedLinear(6, 4, 2, clusters=4)
    layer.cluster(torch.zeros(10, 2))
    y = layer(torch.ones(1, 6, 2))
    assert torch.equal(y[..., 0], y[..., 1])


def test_shared_weights_are_one_branch_used_four_times():
    shared, full, x = (
        nn.SCITree(3, levels=2, shared_weights=True),
        nn.SCITree(3, levels=2),
        torch.randn(2, 8, 3),
    )
    full.load_state_dict({k: t.repeat_interleave(4, 1) for k, t in shared.state_dict().items()})
    for tree in (shared, full):
        tree(x).square().sum().backward()
    torch.testing.assert_close(shared.w1.grad, full.w1.grad.sum(1, keepdim=True))


@pytest.mark.parametrize(("branches", "parts"), [("uncorrected", 2), ("single", 1)])
def test_the_ablations_of_fpca(branches, parts):
    module, x = nn.FPCA(4, 10, heads=1, branches=branches), torch.randn(2, 10, 4)
    v, expected = module.before(x), torch.empty_like(x)
    for part in range(parts):
        weight = torch.view_as_complex(module.weight[part, 0])
        spectrum = torch.einsum("bmi,iom->bmo", torch.fft.rfft(v[:, part::parts], dim=1), weight)
        expected[:, part::parts] = torch.fft.irfft(spectrum, n=10 // parts, dim=1)
    torch.testing.assert_close(module(x), module.after(expected))


def test_msdc_and_the_trend_block_are_their_plain_equivalents():
    msdc, block, x = nn.MSDC(3), nn.TrendBlock(9, 4, 3, 2), torch.randn(2, 9, 3)
    v = x.mT
    for layer in msdc.convolutions:
        v = torch.nn.Conv1d.forward(layer, v)
    torch.testing.assert_close(msdc(x), F.gelu(v).mT)
    total = sum(
        F.linear(t.mT, r.weight, r.bias) for r, t in zip(block.regressions, (x, -x), strict=True)
    )
    torch.testing.assert_close(block(x, -x), torch.nn.Conv1d.forward(block.projection, total).mT)


def test_linear_interpolation():
    nan = torch.nan
    x = torch.tensor([[nan, 1, nan, nan, 7, nan], [nan] * 6]).T[None]
    assert fill_linearly(x, x.isfinite())[0].T.tolist() == [[1, 1, 3, 5, 7, 7], [0] * 6]
    assert upsample_linearly(torch.tensor([[[0.0], [4]]]), 2).flatten().tolist() == [0, 2, 4, 4]

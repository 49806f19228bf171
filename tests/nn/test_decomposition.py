import pytest
import torch

from tsfast import ops
from tsfast.nn import AdaptiveDecomposition


def wave(period):
    return torch.sin(torch.arange(96) * 2 * torch.pi / period)[None, :, None].expand(1, 96, 3)


def test_it_finds_each_sample_its_own_period():
    x = torch.cat([wave(period) for period in (24, 8, 48)]) + 5 + 0.3 * torch.randn(3, 96, 3)
    module = AdaptiveDecomposition()
    assert module.periods(x).tolist() == [24, 8, 48]
    torch.testing.assert_close([part[1:2] for part in module(x)], ops.decompose(x[1:2], 8))
    torch.testing.assert_close([part[2:] for part in module(x)], module(x[2:]))


@pytest.mark.parametrize(
    ("frequency", "period"), [("first", 12), ("second", 32), ("third", 4), ("mean", 16)]
)
def test_the_choice_of_frequency(frequency, period):
    x = 3 * wave(12) + 2 * wave(32) + wave(4)
    assert AdaptiveDecomposition(frequency=frequency).periods(x).tolist() == [period]


def test_one_period_for_the_batch():
    x = torch.cat([wave(24), 2 * wave(8)])
    assert AdaptiveDecomposition(per_sample=False).periods(x).tolist() == [8, 8]


@pytest.mark.parametrize("frequency", ["first", "mean"])
@pytest.mark.parametrize("length", [1, 2, 3, 4, 5, 50, 200])
def test_constant_and_very_short_series(length, frequency):
    x = torch.full((2, length, 3), 1234.567)
    module = AdaptiveDecomposition(frequency=frequency)
    seasonal, trend = module(x)
    torch.testing.assert_close(trend, x)
    assert seasonal.abs().max() < 1e-3
    assert frequency != "first" or module.periods(x).tolist() == [length] * 2

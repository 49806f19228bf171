import pytest
import torch

from tsfast import ops, reference


def test_by_hand(backend):
    x = torch.tensor([1.0, 2, 4, 8], device=backend.device).expand(2, 4)[..., None]
    seasonal, trend = ops.decompose(x, torch.tensor([2, 5], device=backend.device))
    expected = torch.tensor([[1, 1.5, 3, 6], [9 / 5, 16 / 5, 23 / 5, 30 / 5]])
    torch.testing.assert_close(trend[..., 0].cpu(), expected)
    torch.testing.assert_close(seasonal + trend, x)


def test_hidden_points_are_never_read(backend):
    x = torch.tensor([1, torch.nan, torch.inf, torch.nan, 5, 9], device=backend.device)[
        None, :, None
    ]
    _, trend = ops.decompose(x, 3, mask=x.isfinite())
    torch.testing.assert_close(trend.flatten().cpu(), torch.tensor([1, 1, 0, 5, 7, 23 / 3]))
    normalised, mean, _ = ops.instance_norm(x, mask=x.isfinite())
    assert mean.item() == pytest.approx(5) and not normalised[0, 1:4].any()


def test_a_long_series_with_a_large_offset_stays_accurate(build):
    x = 1e4 + torch.randn(1, 3000 if build.interpreted else 200_000, 2, device=build.device)
    with torch.no_grad():
        trend, normalised = ops.decompose(x, 25)[1], ops.instance_norm(x)[0]
    assert (trend - reference.decompose(x.double(), 25)[1]).abs().max() < 1e-3  # One ulp at 1e4.
    assert (normalised - reference.instance_norm(x.double())[0]).abs().max() < 1e-5


@pytest.mark.parametrize(
    ("window", "error", "message"),
    [
        (0, ValueError, "window must be at least 1"),
        (2.5, TypeError, "window must be an integer"),
        (torch.tensor([3, 0]), ValueError, "window must be positive everywhere"),
        (torch.tensor([3]), ValueError, r"window must be \[batch\] = \[2\]"),
        (torch.ones(2), TypeError, "an integer tensor; got torch.float32"),
    ],
)
def test_a_wrong_window_is_named(window, error, message):
    with pytest.raises(error, match=message):
        ops.decompose(torch.ones(2, 8, 3), window)

import torch

from tsfast import ops


def test_the_mask_has_the_right_rate_and_no_pattern():
    y = ops.dropout(torch.ones(64, 128, 64), 0.3)
    assert y.unique().tolist() == [0, torch.tensor(1 / 0.7).item()]
    centred = ((y > 0).double() - 0.7) / (0.7 * 0.3) ** 0.5
    limit = 4.5 / centred.numel() ** 0.5
    assert centred.mean().abs() < limit
    for axis in range(3):
        assert (centred * centred.roll(1, axis)).mean().abs() < limit
    assert (centred * ops.dropout(torch.ones_like(y), 0.3)).mean().abs() < limit / 0.7**0.5

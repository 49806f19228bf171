import pytest
import torch

import cases
from tsfast import ops


def branch(v, weight, bias):
    """One branch with a transform of its own, from and to `[batch, steps, channels]`."""
    spectrum = torch.fft.rfft(v, dim=1).unflatten(2, weight.shape[:2])
    mixed = torch.einsum("bmhi,hiom->bmho", spectrum, torch.view_as_complex(weight))
    mixed = mixed + torch.view_as_complex(bias).permute(2, 0, 1)
    return torch.fft.irfft(mixed.flatten(2), n=v.shape[1], dim=1)


@pytest.mark.parametrize("length", [12, 13, 14])
def test_against_three_separate_transforms(length, backend):
    x, weight, bias = tensors = cases.parity_spectral_mix(2, length, 2, 3).tensors
    got = ops.parity_spectral_mix(*backend.put(tensors)).cpu()
    x = torch.cat([x, x[:, -1:]], dim=1)[:, : length + length % 2]
    inputs = x[:, 0::2], x[:, 1::2], (x[:, 0::2] + x[:, 1::2]) / 2
    even, odd, mean = map(branch, inputs, weight, bias)
    correction = mean - (even + odd) / 2
    expected = torch.stack([even + correction, odd + correction], dim=2).flatten(1, 2)
    torch.testing.assert_close(got, expected[:, :length])
    pairs = length // 2
    torch.testing.assert_close(
        got[:, : 2 * pairs].unflatten(1, (pairs, 2)).mean(2), mean[:, :pairs]
    )


def test_weights_for_another_length_are_named():
    x, weight, bias = cases.parity_spectral_mix(2, 12, 2, 3).tensors
    with pytest.raises(ValueError, match=r"weight must be .* = \[3, any, any, any, 3, 2\]"):
        ops.parity_spectral_mix(x[:, :8], weight, bias)

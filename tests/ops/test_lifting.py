import pytest
import torch

from cases import FILTER_KINDS, lifting_filter
from tsfast import ops


@pytest.mark.parametrize("update_first", [False, True])
@pytest.mark.parametrize("kind", FILTER_KINDS)
def test_merge_inverts_split(kind, update_first, backend):
    x = torch.randn(2, 14, 3, device=backend.device)
    made = [lifting_filter(kind, 7, 3, taps) for taps in (3, 4)]
    filters = [make(*backend.put(tensors)) for tensors, make in made]
    halves = ops.lifting_split(x, *filters, update_first=update_first)
    merged = ops.lifting_merge(*halves, *filters, update_first=update_first)
    torch.testing.assert_close(merged, x, rtol=0, atol=2e-5)


@pytest.mark.parametrize(
    ("wavelet", "predict", "update"),
    [("haar", [1.0], [0.5]), ("bior2.2", [0.0, 0.5, 0.5], [0.25, 0.25, 0.0])],
)
def test_fixed_filters_give_the_classical_wavelets(wavelet, predict, update, backend):
    import pywt

    x = torch.randn(1, 32, 1)
    filters = [
        ops.PlainFilter(torch.tensor([[taps]], device=backend.device)) for taps in (predict, update)
    ]
    approximation, detail = (
        half.cpu().flatten() for half in ops.lifting_split(x.to(backend.device), *filters)
    )
    low, high = map(torch.from_numpy, pywt.dwt(x.flatten().numpy(), wavelet, mode="periodization"))
    torch.testing.assert_close(approximation[2:-2] * 2**0.5, low[2:-2])
    torch.testing.assert_close(detail[2:-2] / -(2**0.5), high[2:-2])


def test_wrong_arguments_are_named():
    plain = ops.PlainFilter(torch.ones(3, 1, 3))
    with pytest.raises(ValueError, match="even number of steps; got 7"):
        ops.lifting_split(torch.ones(2, 7, 3), plain, plain)
    with pytest.raises(TypeError, match="update must be a PlainFilter"):
        ops.lifting_split(torch.ones(2, 8, 3), plain, plain.weight)
    with pytest.raises(ValueError, match="detail must be the shape of approximation"):
        ops.lifting_merge(torch.ones(2, 4, 3), torch.ones(2, 5, 3), plain, plain)

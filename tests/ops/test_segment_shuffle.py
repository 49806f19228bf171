import pytest
import torch

import cases
from cases.parity import assert_parity, results
from tsfast import ops


def test_by_hand_with_a_remainder_and_a_tie(backend):
    x, scores, stitch = backend.put(
        [torch.arange(7.0)[None, :, None], torch.tensor([1.0, 2, 1]), torch.tensor([10, 1, 0.5])]
    )
    y = ops.segment_shuffle(x, scores, stitch)
    assert y.flatten().tolist() == [0, 31.5, 42.5, 13.5, 24.5, 55.5, 66.5]
    assert torch.equal(ops.segment_shuffle(x[:, :2], scores, stitch), x[:, :2])


def test_the_gradient_of_the_scores_is_that_of_neural_sort(backend):
    x, incoming, scores = torch.randn(2, 4, 3), torch.randn(2, 4, 3), torch.randn(4)
    s = scores.clone().requires_grad_()
    rows = [((3 - 2 * j) * s - (s[:, None] - s).abs().sum(1)).softmax(0) for j in range(4)]
    (expected,) = torch.autograd.grad(0.7 * torch.stack(rows) @ x, s, incoming)
    x, incoming, s, stitch = backend.put([x, incoming, s, torch.tensor([0.7, 0.2, 0.1])])
    (got,) = torch.autograd.grad(ops.segment_shuffle(x, s, stitch), s, incoming)
    torch.testing.assert_close(got.cpu(), expected)


@pytest.mark.parametrize("batch", [16, 19, 131])
@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1), (2, 1, 0)])
def test_samples_with_short_segments_stay_apart(batch, order, build):
    if build.interpreted:
        pytest.skip("too slow for Triton's interpreter; it runs on a GPU")
    call = cases.segment_shuffle(batch, 29, 2, [3, 13])
    x, *rest = build.put(call.tensors)
    x, incoming = (t.permute(order).contiguous().permute(order) for t in (x, torch.randn_like(x)))
    assert_parity(call, [x, *rest], [incoming])
    x[1], incoming[2] = torch.nan, torch.nan
    together, _ = results(call, [x, *rest], [incoming])
    for i in (0, 3, batch - 1):
        alone, _ = results(call, [x[i : i + 1], *rest], [incoming[i : i + 1]])
        for whole, part in zip(together[:2], alone[:2], strict=True):
            torch.testing.assert_close(whole[i : i + 1], part)


def test_scores_that_are_not_finite_still_give_a_permutation(backend):
    scores = torch.tensor([torch.inf, torch.nan, 0, torch.nan, -torch.inf])
    tensors = backend.put([torch.arange(5.0)[None, :, None], scores, torch.tensor([1.0, 0, 0])])
    assert ops.segment_shuffle(*tensors).flatten().tolist() == [1, 3, 0, 2, 4]


def test_too_many_segments_are_refused():
    with pytest.raises(ValueError, match="at most 4096 per layer; got 5000"):
        ops.segment_shuffle(torch.ones(1, 8, 1), torch.ones(5000), torch.ones(3))

import pytest
import torch

import cases
import tsfast
from tsfast import ops


def test_zero_weights_return_every_sample_to_its_own_step(backend):
    x, *weights = backend.put(cases.sci_tree(2, 13, 2, 1, 2, taps=(1, 1)).tensors)
    torch.testing.assert_close(ops.sci_tree(x, *map(torch.zeros_like, weights)), x)


def test_dropout_follows_the_generator_and_not_the_threads():
    tensors, threads = cases.sci_tree(40, 96, 7, 28, 2).tensors, torch.get_num_threads()

    def run(seed, threads):
        torch.manual_seed(seed)
        torch.set_num_threads(threads)
        return ops.sci_tree(*tensors, dropout=0.5, training=True)

    first, again, other = run(1, 1), run(1, 3), run(2, threads)
    torch.testing.assert_close(first, again)
    assert (first - other).abs().mean() > 0.1
    assert torch.equal(ops.sci_tree(*tensors, dropout=0.5), ops.sci_tree(*tensors))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": torch.ones(2, 3, 4)}, "at least 4 steps for 2 levels; got 3"),
        ({"x": torch.ones(8, 4)}, r"x must be \[batch, time, channels\]"),
        ({"w1": torch.ones(2, 4, 6, 4, 5)}, r"2\*\*levels - 1 blocks .* got 2"),
        ({"b2": torch.ones(3, 4, 5)}, r"b2 must be \[blocks, 4, channels\] = \[3, 4, 4\]"),
        ({"groups": 3}, "groups must divide the 4 channels"),
        ({"dropout": 1.5}, "dropout must be at least 0 and at most 1"),
        ({"coupling": "both"}, "coupling must be one of"),
        ({"signs": (1, 0)}, "signs must be one of"),
    ],
)
def test_wrong_arguments_are_named(change, message):
    given = dict(
        zip(("x", "w1", "b1", "w2", "b2"), cases.sci_tree(2, 8, 4, 6, 2).tensors, strict=True)
    )
    with tsfast.use_backend("cpu"), pytest.raises(ValueError, match=message):
        ops.sci_tree(**given | change)

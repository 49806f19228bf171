import pytest
import torch

from tests.golden import PRECISIONS, S3S, Golden
from tsfast.nn import S3


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("name", S3S)
def test_it_matches_the_golden_files(shared, name, dtype):
    golden = Golden(shared, name)
    module = S3(**golden.config)
    module.load_state_dict(golden.state)
    golden.check(module, dtype)


@pytest.mark.parametrize("length", [5, 48, 101])
@pytest.mark.parametrize(
    "arguments",
    [
        (1, 4),
        (3, 4, 1, 2),
        (3, 9, 2, 0.5),
        (2, 3, 3, 1.5, None, False),
        (2, 6, 1, 1, None, True, "manual", False),
    ],
)
def test_it_matches_the_package_and_trades_weights_with_it(arguments, length):
    import S3 as package

    theirs, ours = package.S3(*arguments), S3(*arguments)
    for parameter in theirs.parameters():
        torch.nn.init.normal_(parameter)
    ours.load_state_dict(theirs.state_dict())
    theirs.load_state_dict(ours.state_dict())
    x, incoming = torch.randn(3, length, 2, requires_grad=True), torch.randn(3, length, 2)

    def results(module):
        stitches = [
            p.requires_grad_() for name, p in module.named_parameters() if "shuffle" not in name
        ]
        y = module(x)
        return y, *torch.autograd.grad(y, [x, *stitches], incoming, materialize_grads=True)

    torch.testing.assert_close(results(ours), results(theirs), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_it_finds_a_planted_order(seed):
    torch.manual_seed(seed)
    planted, layer = torch.randperm(8), S3(1, 8)
    optimizer = torch.optim.Adam(layer.parameters(), lr=1e-2)
    for _ in range(600):
        x = torch.randn(16, 96, 3)
        loss = (layer(x) - x.unflatten(1, (8, 12))[:, planted].flatten(1, 2)).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    assert layer.order() == [planted.tolist()]
    assert loss < 1e-2


@pytest.mark.parametrize("seed", range(3))
def test_noise_leaves_the_order_alone(seed):
    torch.manual_seed(seed)
    layers = S3(segments_per_layer=[4, 8])
    optimizer = torch.optim.Adam(layers.parameters(), lr=1e-3)
    for _ in range(300):
        optimizer.zero_grad()
        layers(torch.randn(4, 32, 1)).backward(torch.randn(4, 32, 1))
        optimizer.step()
    assert layers.order() == [[*range(4)], [*range(8)]]


def test_it_starts_as_the_identity_and_can_be_frozen():
    module, x = (
        S3(segments_per_layer=[3, 5], shuffle_vector_dim=2, learn_order=False),
        torch.randn(2, 17, 3),
    )
    torch.testing.assert_close(module(x), x)
    module(x).sum().backward()
    assert module.order() == [[0, 1, 2], [0, 1, 2, 3, 4]]
    assert module.S3_layers[0].shuffle_vector.grad is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1, 100, 5), "a shuffle vector may have 16777216 entries"),
        ((40, 4, 1, 2), "segments must be at most 4096"),
        ((2, 4, 1, 1, [4]), "a count for each of 2 layers"),
        ((0, 4), "num_layers must be at least 1"),
    ],
)
def test_wrong_sizes_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        S3(*arguments)

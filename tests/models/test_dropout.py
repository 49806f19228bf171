"""Each dropout of a model acts, at its own rate, on every path."""

import contextlib

import pytest
import torch
import torch.nn.functional as F
from torch.overrides import TorchFunctionMode

import tsfast
from tests.models.cases import small
from tsfast import ops, reference
from tsfast._runtime.seed import SEEDS
from tsfast.nn.encoder_layer import EncoderLayer
from tsfast.nn.linear import affine

RATES = [
    ("adawavenet", "", "dropout"),
    ("adawavenet", "encoder.0", "dropout"),
    ("adawavenet", "encoder.0", "attention_dropout"),
    ("scanet", "msdc", "dropout"),
    ("scanet-mixed", "msdc", "dropout"),
    ("scinet", "trees.1", "dropout"),
]


def watched(model):
    for part in model.modules():
        part.register_forward_hook(lambda *_: None)
    return contextlib.nullcontext()


PATHS = {
    "replay": lambda model: contextlib.nullcontext(),
    "blocks": lambda model: torch.device("cpu"),
    "layers": watched,
    "reference": lambda model: tsfast.use_backend("reference"),
}


def seeded(model, x):
    torch.manual_seed(1)
    return model(x)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(("name", "part", "setting"), RATES)
def test_each_rate_acts_in_training_alone(name, part, setting, path):
    model, x = small(name, dropout=0.0), torch.randn(4, 20, 3)
    with PATHS[path](model):
        plain = seeded(model, x)
        setattr(model.get_submodule(part), setting, 0.5)
        assert (seeded(model, x) - plain).norm() > 1e-4 * plain.norm()
        torch.testing.assert_close(model.eval()(x), plain)


@pytest.mark.parametrize("path", ["blocks", "layers"])
@pytest.mark.parametrize("name", ["adawavenet", "scanet", "scanet-mixed", "scinet"])
def test_every_fused_path_draws_the_same_masks(name, path):
    options = {"attention_dropout": 0.2} if name == "adawavenet" else {}
    model, x = small(name, dropout=0.3, **options), torch.randn(4, 20, 3)
    expected = seeded(model, x)
    with PATHS[path](model):
        torch.testing.assert_close(seeded(model, x), expected)


@pytest.mark.parametrize("path", ["blocks", "layers"])
def test_the_encoder_layer_has_the_masks_of_its_reference(path):
    layer, x = EncoderLayer(8, 6, 2, 0.3, 0.2), torch.randn(3, 5, 8)
    first, *rest = map(affine, layer.children())
    torch.manual_seed(1)
    options = dict(dropout=0.3, attention_dropout=0.2, seed=int(torch.randint(SEEDS, (1,))))
    weights = ops.EncoderWeights((first,), *rest)
    expected = reference.encoder_layer(x, weights, heads=2, training=True, **options)
    with PATHS[path](layer):
        torch.testing.assert_close(seeded(layer, x), expected)


class Rates(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_function__(self, function, _, args=(), kwargs=None):
        if function is F.dropout and kwargs["training"]:
            self.seen.append(kwargs["p"])
        if function is F.scaled_dot_product_attention:
            self.seen.append(args[4])
        return function(*args, **kwargs or {})


@pytest.mark.parametrize(
    ("name", "options", "rates"),
    [("adawavenet", {"attention_dropout": 0.2}, [0.3, 0.2, 0.3, 0.3, 0.3]), ("scanet", {}, [0.3])],
)
def test_the_reference_takes_pytorchs_dropout_at_each_place(name, options, rates):
    model = small(name, dropout=0.3, **options)
    with tsfast.use_backend("reference"), Rates() as mode:
        model(torch.randn(2, 20, 3))
    assert mode.seen == rates

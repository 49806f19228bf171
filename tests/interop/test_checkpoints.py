"""The native models, with upstream weights, give upstream's outputs and gradients."""

import pytest
import torch

from standins import upstream
from tests.golden import ADAWAVENETS, PRECISIONS, SCINETS, Golden
from tests.interop import native
from tsfast.interop import load_upstream
from tsfast.interop.checkpoints import convert
from tsfast.models import SCINet
from tsfast.nn import SCITree

each_precision = pytest.mark.parametrize("dtype", PRECISIONS)


def converted_grads(model, golden):
    grads = {key: golden.grads.get(key, torch.zeros_like(t)) for key, t in golden.state.items()}
    for key in grads:
        if key.startswith("coef_dec_levels"):  # One layer stands for two that share a gradient.
            grads[key] = torch.zeros_like(grads[key])
    converted = convert(model, grads)
    return {name: converted[name] for name, _ in model.named_parameters()}


@each_precision
@pytest.mark.parametrize("name", SCINETS + ADAWAVENETS)
def test_models_match_the_golden_files(shared, name, dtype):
    golden = Golden(shared, name)
    model = (native.scinet if name in SCINETS else native.adawavenet)(golden.config)
    load_upstream(model.double(), golden.state)
    golden.check(model, dtype, converted_grads(model, golden))


@each_precision
def test_a_tree_matches_tslib_at_an_odd_length(shared, dtype):
    golden = Golden(shared, "tslib_tree_odd_length")
    tree = load_upstream(SCITree(5, levels=3, hidden_channels=5, kernel_sizes=(5, 5)), golden.state)
    golden.check(tree, dtype, converted_grads(tree, golden))


def test_pypots_with_position_encoding_and_a_single_step():
    from pypots.nn.modules.scinet import BackboneSCINet

    theirs = BackboneSCINet(8, 16, 5, 2, 2, 2, 1, 1, pos_enc=True, single_step_output_One=True)
    ours = SCINet(
        *(16, 8, 5),
        levels=2,
        stacks=2,
        hidden_ratio=2,
        concat_len=0,
        normalise=False,
        position_encoding=True,
        single_step=True,
    )
    load_upstream(ours, {f"module.{key}": t for key, t in theirs.state_dict().items()})
    x = torch.randn(3, 16, 5)
    torch.testing.assert_close(ours.eval().forecasts(x)[::-1], list(theirs.eval()(x.clone())))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": 3}, "lacks 'SCINet_Tree_even.SCINet_Tree_even"),
        ({"levels": 1}, "no place for SCINet_Tree_odd"),
        (
            {"levels": 2, "hidden_channels": 4},
            r"w1 is \[3, 4, 4, 3, 5\]; the state_dict gives \[3, 4, 3,",
        ),
    ],
)
def test_weights_that_do_not_fit_leave_the_model_alone(options, message):
    tree = SCITree(3, **{"hidden_channels": 3, "kernel_sizes": (5, 5), **options})
    before = tree.b2.clone()
    with pytest.raises(ValueError, match=message):
        load_upstream(tree, upstream.TslibTree(3, 1).state_dict())
    assert torch.equal(tree.b2, before)


def test_a_normalising_scinet_is_refused():
    with pytest.raises(ValueError, match="normalise=False"):
        load_upstream(SCINet(16, 8, 2), {})

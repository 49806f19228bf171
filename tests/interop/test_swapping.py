import copy
import io
import subprocess
import sys
import warnings

import pytest
import torch
from torch import nn

import tsfast
from standins import upstream
from tests.golden import ADAWAVENETS, PRECISIONS, S3S, SCINETS, Golden
from tests.interop import native
from tests.interop.kinds import (
    assert_same,
    backbone,
    build,
    each_kind,
    each_variant,
    pypots,
    results,
    s3,
)
from tsfast.interop import explain, load_upstream, restore


@each_variant
def test_a_swap_keeps_results_parameters_and_the_random_state(name, launches):
    module, inputs = build(name)
    expected, state = results(module, inputs), module.state_dict(keep_vars=True)
    before, random_state = copy.deepcopy(state), torch.get_rng_state()
    assert tsfast.accelerate(module) is module
    assert torch.equal(torch.get_rng_state(), random_state)
    assert [swap.swapped for swap in explain(module)] in ([True], [True, True])
    after = module.state_dict(keep_vars=True)
    assert list(after) == list(state) and all(after[key] is state[key] for key in state)
    torch.testing.assert_close(after, before, rtol=0, atol=0)
    assert not any(part.training for part in module.modules())
    launches.clear()
    assert_same(results(module, inputs), expected)
    assert launches and (launches[-1][1] == "backward" or "RevIN" in type(module.part).__name__)


@each_kind
def test_copies_pickles_and_casts_stay_swapped_and_apart(name, launches):
    module, inputs = build(name)
    expected, stream = results(module, inputs), io.BytesIO()
    torch.save(tsfast.accelerate(module), stream)
    twins = [copy.deepcopy(module), torch.load(io.BytesIO(stream.getvalue()), weights_only=False)]
    for parameter in module.parameters():
        nn.init.zeros_(parameter)
    for twin in twins:
        launches.clear()
        assert_same(results(twin, inputs), expected)
        assert launches
        doubled = results(twin.double(), [x.double() for x in inputs])
        assert_same([None if t is None else t.float() for t in doubled], expected)


@each_kind
def test_twice_is_harmless_and_restore_undoes_it(name, launches):
    module, inputs = build(name)
    expected, classes = results(module, inputs), [type(part) for part in module.modules()]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        restore(tsfast.accelerate(tsfast.accelerate(module)))
    launches.clear()
    torch.testing.assert_close(results(module, inputs), expected, rtol=0, atol=0)
    assert [type(part) for part in module.modules()] == classes and not launches
    assert not any(swap.swapped for swap in explain(module))


@pytest.mark.parametrize(
    "name", ["pypots", "s3", "wavelet block", "mean of decompositions", "encoder layer", "revin"]
)
def test_a_swapped_model_compiles_as_one_graph(name):
    module, inputs = build(name)
    expected = results(module, inputs)
    torch.compiler.reset()
    compiled = torch.compile(tsfast.accelerate(module), fullgraph=True, backend="aot_eager")
    assert_same(results(compiled, inputs), expected)


def test_an_existing_optimizer_goes_on_and_the_other_model_is_untouched(launches):
    first = backbone(dropout=0.0, modified=False)
    models = [first, copy.deepcopy(first)]
    optimizers = [torch.optim.AdamW(model.parameters(), weight_decay=0.5) for model in models]
    x = torch.randn(4, 16, 3)
    for step in range(6):
        if step == 3:
            tsfast.accelerate(first)
        for model, optimizer in zip(models, optimizers, strict=True):
            launches.clear()
            optimizer.zero_grad()
            model(x)[0].square().mean().backward()
            optimizer.step()
            assert bool(launches) == (model is first and step >= 3)
    assert_same(first.state_dict(), models[1].state_dict())


@pytest.mark.filterwarnings("ignore:.*mix of training and eval")
def test_dropout_follows_the_mode_of_the_dropout_layers():
    model, x = tsfast.accelerate(backbone()), torch.randn(4, 16, 3)
    assert not torch.equal(model.train()(x)[0], model(x)[0])
    assert torch.equal(model.eval()(x)[0], model(x)[0])
    model.blocks2.SCINet_Tree.SCINet_Tree_odd.workingblock.interact.level.U[3].train()
    assert not torch.equal(model(x)[0], model(x)[0])


def test_a_length_that_upstream_treats_in_its_own_way_is_left_to_it():
    tree, x = backbone().blocks1.eval(), torch.randn(2, 6, 3)
    expected = tree(x)
    torch.testing.assert_close(tsfast.accelerate(tree)(x), expected)


def test_s3_learns_its_order_only_when_asked():
    module, (x,) = build("s3")
    for learn_order in (None, True):
        tsfast.accelerate(module, learn_order=learn_order)(x)[0].square().sum().backward()
        layer = module.part.S3_layers[0]
        assert bool(layer.shuffle_vector.grad.any()) == bool(learn_order)
        assert torch.equal(layer.descending_indices, layer.shuffle_vector.sum(0).argsort().flip(0))


def test_it_imports_no_upstream_package():
    code = "import sys, tsfast; tsfast.accelerate; assert not {'pypots', 'S3'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=200)


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("name", [*SCINETS, *S3S, *ADAWAVENETS, "tslib_tree_odd_length"])
def test_swapped_models_match_the_golden_files(shared, name, dtype):
    golden = Golden(shared, name)
    config, grads, function, count = golden.config, None, None, 1
    if name in ADAWAVENETS:
        model, count = load_upstream(native.adawavenet(config).double(), golden.state), 5
        grads = upstream.with_upstream_parts(model, golden)
    else:
        if name in SCINETS:  # PyPOTS has cure-lab's structure.
            sizes = ("output_len", "input_len", "input_dim", "hid_size", "num_stacks", "num_levels")
            options = {key: config[key] for key in ("concat_len", "modified") if key in config}
            model = pypots("scinet").BackboneSCINet(
                *map(config.get, sizes), 1, config["groups"], config["kernel"], **options
            )
            function, count = (lambda x: model(x)[0]), config["num_stacks"]
        else:
            model = (s3 if name in S3S else upstream.TslibTree)(**config)
        model.load_state_dict(golden.state)
    tsfast.accelerate(model)
    assert [swap.swapped for swap in explain(model)] == [True] * count
    golden.check(model, dtype, grads, function)

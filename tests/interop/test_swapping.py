import copy
import io
import subprocess
import sys
import warnings

import pytest
import torch
from pypots.nn.modules.scinet import BackboneSCINet
from S3 import S3, S3Layer
from torch import nn

import tsfast
from tests.golden import ADAWAVENETS, PRECISIONS, S3S, SCINETS, Golden
from tests.interop import native, upstream
from tsfast.interop import explain, load_upstream, restore


def backbone(**options):
    return BackboneSCINet(8, 16, 3, 2, 2, 2, 1, 1, **options)


def shuffled(module):
    for name, parameter in module.named_parameters():
        if name.endswith("shuffle_vector"):
            nn.init.normal_(parameter)
    return module


# Each kind of module, and the shapes of its inputs.
MODULES = {
    "pypots": (backbone, [(4, 16, 3)]),
    "pypots additive": (
        lambda: backbone(modified=False, kernel_size=4, pos_enc=True),
        [(4, 16, 3)],
    ),
    "tslib": (lambda: upstream.TslibTree(3, 1), [(4, 13, 3)]),
    "s3": (lambda: shuffled(S3(3, 4, 2, 2)), [(4, 37, 3)]),
    "s3 with tied scores": (lambda: S3(1, 40, use_conv_w_avg=False), [(2, 83, 2)]),
    "s3 without stitch": (lambda: shuffled(S3(2, 5, use_stitch=False)), [(2, 21, 2)]),
    "s3 layer": (lambda: shuffled(S3Layer(4)), [(2, 12, 2)]),
    "lifting": (lambda: upstream.LiftingScheme(3, 4, 12), [(4, 3, 12)]),
    "lifting, predict first": (lambda: upstream.LiftingScheme(3, 5, modified=False), [(4, 3, 12)]),
    "inverse lifting": (lambda: upstream.InverseLiftingScheme(3, 5), [(4, 3, 6)] * 2),
    "series_decomp": (lambda: upstream.SeriesDecomp(5, time_is_last=False), [(4, 9, 9)]),
    "series_decomp, time last": (lambda: upstream.SeriesDecomp(4, time_is_last=True), [(4, 9, 9)]),
}
each_module = pytest.mark.parametrize("name", MODULES)


def build(name):
    make, shapes = MODULES[name]
    return make().eval(), [torch.randn(shape) for shape in shapes]


def results(module, inputs):
    leaves = [x.clone().requires_grad_() for x in inputs]
    outputs = module(*[leaf.clone() for leaf in leaves])
    outputs = outputs if isinstance(outputs, tuple) else (outputs,)
    loss = sum(y.sin().sum() for y in outputs)
    grads = torch.autograd.grad(loss, [*leaves, *module.parameters()], materialize_grads=True)
    return [*outputs, *grads]


def assert_same(got, expected):
    torch.testing.assert_close(got, expected, rtol=1e-4, atol=1e-4)


@each_module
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
    assert {direction for _, direction in launches} == {"forward", "backward"}


@each_module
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
        assert_same([tensor.float() for tensor in doubled], expected)


@each_module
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


@pytest.mark.parametrize("name", ["pypots", "s3", "inverse lifting"])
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


class Scaled(upstream.TslibTree):
    def forward(self, x):
        return super().forward(x) * (1.001 if self.training else 1)


class Detached(upstream.TslibTree):
    def forward(self, x):
        return super().forward(x.detach() + 0 * x)


def altered(change):
    tree = upstream.TslibTree(3, 1)
    change(tree, tree.SCINet_Tree_odd.working_block.modules_odd.causal_conv)
    return tree


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: Scaled(3, 1), "does not compute what the fused op does"),
        (lambda: Detached(3, 1), "does not compute what the fused op does"),
        (lambda: altered(lambda t, b: b.__setitem__(2, nn.ReLU())), "other layers"),
        (lambda: altered(lambda t, b: setattr(b[3], "p", 0.3)), "differ in size or dropout"),
        (
            lambda: altered(lambda t, b: b[1].register_forward_hook(print)),
            r"causal_conv\.1 carries a hook",
        ),
        (lambda: altered(lambda t, b: t.register_full_backward_hook(print)), "it carries a hook"),
        (lambda: altered(lambda t, b: setattr(t, "forward", abs)), "forward replaced"),
        (lambda: altered(lambda t, b: nn.utils.parametrizations.weight_norm(b[1])), "other layers"),
        (lambda: altered(lambda t, b: delattr(t.working_block, "modules_odd")), "unusual form"),
        (lambda: nn.Linear(2, 2), "no module of a kind that it knows"),
    ],
)
def test_an_altered_module_is_left_alone_with_the_reason(make, reason):
    model = make()
    classes = [type(part) for part in model.modules()]
    with pytest.warns(UserWarning, match=f"swapped nothing: .*{reason}"):
        tsfast.accelerate(model)
    assert [type(part) for part in model.modules()] == classes


def test_a_skip_beside_a_swap_is_logged_and_explained(caplog):
    model = nn.Sequential(upstream.TslibTree(3, 0), Scaled(3, 0))
    with torch.inference_mode():
        tsfast.accelerate(model)
    assert "1: SCINet tree, not swapped: it does not compute" in caplog.text
    assert [(swap.path, swap.swapped) for swap in explain(model)] == [("0", True), ("1", False)]


def test_s3_learns_its_order_only_when_asked():
    module, (x,) = build("s3")
    for learn_order in (None, True):
        tsfast.accelerate(module, learn_order=learn_order)(x).square().sum().backward()
        layer = module.S3_layers[0]
        assert bool(layer.shuffle_vector.grad.any()) == bool(learn_order)
        assert torch.equal(layer.descending_indices, layer.shuffle_vector.sum(0).argsort().flip(0))


def test_it_imports_no_upstream_package():
    code = "import sys, tsfast; tsfast.accelerate; assert not {'pypots', 'S3'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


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
            model = BackboneSCINet(
                *map(config.get, sizes), 1, config["groups"], config["kernel"], **options
            )
            function, count = (lambda x: model(x)[0]), config["num_stacks"]
        else:
            model = (S3 if name in S3S else upstream.TslibTree)(**config)
        model.load_state_dict(golden.state)
    tsfast.accelerate(model)
    assert [swap.swapped for swap in explain(model)] == [True] * count
    golden.check(model, dtype, grads, function)

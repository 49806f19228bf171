"""What runs on a plain module runs on the swapped one, with the same results."""

import copy
import itertools
import sys

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.utils import parametrize
from torch.utils.checkpoint import checkpoint

import tsfast
from tests.interop.kinds import assert_same, each_kind, pair, results
from tsfast.interop import explain, restore

pytestmark = pytest.mark.filterwarnings("ignore")


def assert_alike(name, use):
    plain, fast, inputs = pair(name)
    expected = use(plain, [x.clone() for x in inputs])
    assert_same(use(fast, inputs), expected)


def gradients(model, outputs, leaves, **options):
    loss, wanted = sum(y.sin().sum() for y in outputs), [*leaves, *model.parameters()]
    return torch.autograd.grad(loss, wanted, materialize_grads=True, **options)


@each_kind
def test_a_data_parallel_replica_stays_fused(name, monkeypatch, launches):
    replicating = sys.modules["torch.nn.parallel.replicate"]
    monkeypatch.setattr(
        replicating,
        "_broadcast_coalesced_reshape",
        lambda tensors, devices, detach=False: [[t.clone() for t in tensors] for _ in devices],
    )

    def use(model, inputs):
        leaves = [x.requires_grad_() for x in inputs]
        outputs = replicating.replicate(model, [0, 1])[1](*leaves)
        return outputs, gradients(model, outputs, leaves)

    assert_alike(name, use)
    assert launches


@pytest.fixture
def one_rank():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield init_device_mesh("cpu", (1,))
    dist.destroy_process_group()


@pytest.mark.parametrize("way", ["FSDP", "whole", "parts", "restored"])
@pytest.mark.parametrize("name", ["tree", "s3 layer", "encoder layer", "revin"])
def test_sharding(name, way, one_rank):
    def use(model, inputs):
        if way == "FSDP":
            model = FullyShardedDataParallel(model, device_id=inputs[0].device)
        else:
            for part in reversed([*model.part.modules()] if way == "parts" else [model.part]):
                if part._parameters or part is model.part:
                    fully_shard(part, mesh=one_rank)
            model = restore(model) if way == "restored" else model
        outputs = model(*inputs)
        sum(y.sin().sum() for y in outputs).backward()
        return outputs, [getattr(p.grad, "_local_tensor", p.grad) for p in model.parameters()]

    assert_alike(name, use)


@pytest.mark.parametrize("then", [lambda model: model, copy.deepcopy, restore])
@pytest.mark.parametrize(
    ("name", "weight"), [("s3 layer", "shuffle_vector"), ("revin", "affine_bias")]
)
def test_a_parametrization_of_the_module_itself(name, weight, then):
    def use(model, inputs):
        parametrize.register_parametrization(model.part, weight, nn.Softplus())
        model = then(model)
        first = results(model, inputs)
        parametrize.remove_parametrizations(model.part, weight)
        return first, results(model, inputs), results(restore(model), inputs)

    assert_alike(name, use)


@pytest.mark.parametrize("reentrant", [False, True])
@each_kind
def test_a_checkpoint_repeats_the_dropout(name, reentrant):
    _, fast, inputs = pair(name)
    seen = []
    for run in (fast.train(), lambda *xs: checkpoint(fast, *xs, use_reentrant=reentrant)):
        leaves = [x.clone().requires_grad_() for x in inputs]
        torch.manual_seed(0)
        sum(y.sin().sum() for y in run(*leaves)).backward()
        seen.append([leaf.grad for leaf in leaves])
    assert_same(*seen)


@each_kind
def test_edits_in_place_afterwards(name):
    def use(model, inputs, of_inputs):
        leaves = [x.clone().requires_grad_() for x in inputs]
        given = [leaf * 1 for leaf in leaves]
        outputs = model(*given)
        for x in given if of_inputs else outputs:
            x *= 2
        return gradients(model, [*outputs, *given], leaves)

    for of_inputs in (False, True):
        plain, fast, inputs = pair(name)
        try:
            expected = use(plain, inputs, of_inputs)
        except RuntimeError:
            continue  # The plain module saves that tensor.
        else:
            assert_same(use(fast, inputs, of_inputs), expected)


@each_kind
def test_results_have_the_same_strides(name, launches):
    plain, fast, inputs = pair(name)
    for order in itertools.permutations(range(3)):
        laid_out = [torch.empty_permuted(x.shape, order).copy_(x) for x in inputs]
        for ours, theirs in zip(fast(*laid_out), plain(*laid_out), strict=True):
            assert_same(ours, theirs)
            assert ours.stride() == torch.empty_like(theirs).stride()
    assert len(launches) >= 6


@each_kind
def test_a_vectorised_jacobian(name):
    def use(model, inputs):
        small = tuple(x[:1] for x in inputs)
        return torch.autograd.functional.jacobian(model, small, vectorize=True)

    assert_alike(name, use)


@each_kind
def test_a_gradient_penalty(name):
    def use(model, inputs):
        leaves = [x.requires_grad_() for x in inputs]
        first = gradients(model, model(*leaves), leaves, create_graph=True)
        return gradients(model, [grad / 8 for grad in first[: len(leaves)]], leaves)

    with sdpa_kernel(SDPBackend.MATH):  # PyTorch's faster attention has no second derivative.
        assert_alike(name, use)


@pytest.mark.parametrize("name", ["tree", "encoder layer"])
def test_those_keep_the_dropout_mask_and_count_a_reused_weight_once(name):
    _, fast, (x,) = pair(name)
    outputs = fast.train()(*fast(x.requires_grad_()))
    expected = gradients(fast, outputs, [x], retain_graph=True)
    assert_same(gradients(fast, outputs, [x], create_graph=True), expected)


@each_kind
def test_torch_func(name):
    assert_alike(name, lambda model, inputs: torch.func.jacrev(model)(*(x[:1] for x in inputs)))


with_jit = pytest.mark.skipif(
    not hasattr(torch.jit, "trace"), reason="this torch has no TorchScript"
)


@with_jit
@each_kind
def test_tracing(name):
    assert_alike(name, lambda model, inputs: torch.jit.trace(model, inputs)(*inputs))


@with_jit
@pytest.mark.parametrize("name", ["decomposition", "neuralforecast's decomposition"])
def test_scripting_leaves_the_model_swapped(name):
    plain, fast, (x,) = pair(name)
    assert_same(torch.jit.script(nn.Sequential(fast.part))(x), plain(x))
    assert explain(fast)[0].swapped


@pytest.mark.parametrize(
    ("name", "dynamo"),
    [
        *itertools.product(["tree", "lifting", "mean of decompositions", "revin"], [False]),
        *itertools.product(["decomposition", "encoder layer", "s3 layer"], [False, True]),
    ],
)
def test_onnx(name, dynamo, tmp_path):
    import onnxruntime

    plain, fast, inputs = pair(name)
    torch.onnx.export(fast, tuple(inputs), tmp_path / "model.onnx", dynamo=dynamo)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    feed = {slot.name: x.numpy() for slot, x in zip(session.get_inputs(), inputs, strict=True)}
    assert_same([*map(torch.from_numpy, session.run(None, feed))], [*plain(*inputs)])


@pytest.mark.parametrize("name", ["tree", "decomposition", "encoder layer"])
def test_export_with_any_batch(name):
    plain, fast, (x,) = pair(name)
    program = torch.export.export(fast.part, (x,), dynamic_shapes=[{0: torch.export.Dim("batch")}])
    assert "tsfast" in program.graph_module.code
    assert_same(program.module()(x[:3]), plain.part(x[:3]))


@pytest.mark.parametrize("name", ["encoder layer", "clustered", "revin"])
def test_autocast_gives_the_modules_own_dtypes(name):
    with torch.autocast("cpu"):
        assert_alike(name, lambda model, inputs: model(*inputs))


def test_other_ranks_of_input_and_a_new_instance_of_the_class():
    plain, fast, _ = pair("revin")
    x = torch.randn(2, 4, 5, 3)
    assert_same(fast(x, x), plain(x, x))
    fresh = type(fast.part)(3, affine=False)
    assert_same(fresh(fresh(x[0], "norm"), "denorm"), x[0])
    assert explain(tsfast.accelerate(fresh))[0].swapped

"""Every model works wherever PyTorch runs."""

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import tsfast
from tests.models.cases import SMALL, small

pytestmark = pytest.mark.parametrize("name", SMALL)


def results(model, function, x):
    torch.manual_seed(1)
    y = function(x)
    return y, *torch.autograd.grad(
        y.float().square().mean(), list(model.parameters()), materialize_grads=True
    )


def test_compile_as_one_graph(name):
    model, x = small(name), torch.randn(4, 20, 3)
    torch.compiler.reset()
    # Inductor takes up to a minute for a model. The contract suite runs each op under it.
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(results(model, compiled, x), results(model, model, x))


@pytest.mark.parametrize("input_dtype", [torch.float32, torch.bfloat16])
def test_bfloat16_autocast(name, input_dtype):
    # Rounding could tip a close choice between two periods.
    x = torch.sin(torch.arange(20.0)[:, None] * torch.pi / 2) + 0.2 * torch.randn(4, 20, 3)
    model = small(name)
    got = results(model, torch.autocast("cpu", torch.bfloat16)(model), x.to(input_dtype))
    expected = results(model, model, x)
    assert all(grad.dtype == torch.float32 and grad.isfinite().all() for grad in got[1:])
    if name != "scacd" or input_dtype == torch.float32:  # Its noise depends on the dtype.
        assert (got[0] - expected[0]).norm() < 0.1 * expected[0].norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_under_autocast_a_pass_is_still_one_call(name, dtype, launches):
    model, x = small(name).train(name != "scacd" or dtype == torch.float32), torch.randn(4, 20, 3)
    x = x.to(dtype)  # SCACD draws its noise in this dtype.
    got = results(model, torch.autocast("cpu")(model), x)
    assert launches == [("replay", "forward"), ("replay", "backward")]
    expected = results(model, lambda x: model(x.float()).to(dtype), x)
    torch.testing.assert_close(got, expected, rtol=0, atol=0)


def test_inference_mode(name):
    model, x = small(name).eval(), torch.randn(4, 20, 3)
    with torch.inference_mode():
        y = model(x.clone())
    torch.testing.assert_close(y, model(x))
    model(x).sum().backward()


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_repeats_the_dropout(name, reentrant):
    model, x, grads = small(name), torch.randn(4, 20, 3, requires_grad=True), []
    for function in (model, lambda x: checkpoint(model, x, use_reentrant=reentrant)):
        torch.manual_seed(1)
        model.zero_grad()
        function(x).square().sum().backward()
        grads.append([parameter.grad for parameter in model.parameters()])
    torch.testing.assert_close(*grads)


def test_export_with_any_batch(name):
    model, x = small(name).eval(), torch.randn(7, 20, 3)
    program = torch.export.export(model, (x[:4],), dynamic_shapes=({0: torch.export.Dim("batch")},))
    assert "tsfast" in program.graph_module.code
    torch.testing.assert_close(program.module()(x), model(x))


def test_onnx_through_the_reference(name, tmp_path):
    import onnxruntime

    model, x = small(name).eval(), torch.randn(2, 4, 20, 3)
    with tsfast.use_backend("auto"):
        torch.onnx.export(model, (x[0],), tmp_path / "model.onnx", input_names=["x"], verbose=False)
    (y,) = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"x": x[1].numpy()})
    torch.testing.assert_close(torch.from_numpy(y), model(x[1]), rtol=1e-3, atol=1e-4)

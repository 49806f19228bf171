"""The best that a user can do without tsfast: a skilled SCINet, and other engines for inference."""

import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import tsfast

Work = Callable[[], Any]

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
sys.modules.setdefault("openvino_telemetry", None)  # OpenVINO then sends nothing.


def scinet_by_levels(xp: Any, weights: Any, x: Any, drop: Callable[[Any, int], Any]) -> Any:
    """One stack of SCINet, a level's branches in one product. `xp` is torch, or JAX's NumPy."""
    *tree, decoder = weights

    def convolved(v: Any, weight: Any, bias: Any) -> Any:
        """Of `[branch, channel, step, sample]`."""
        count, maps, _, taps = weight.shape
        steps = v.shape[2] - taps + 1
        windows = xp.stack([v[:, :, tap : tap + steps] for tap in range(taps)], 2)
        y = weight.reshape(count, maps, -1) @ windows.reshape(count, -1, steps * v.shape[3])
        return (y + bias[..., None]).reshape(count, maps, steps, -1)

    def branches(pair: Any, first: int, site: int) -> Any:
        """`pair` is `[block, 2, ...]`."""
        blocks = slice(len(pair) - 1, 2 * len(pair) - 1)
        w1, b1, w2, b2 = (t[blocks, first : first + 2].reshape(-1, *t.shape[2:]) for t in tree)
        v, padding = pair.reshape(-1, *pair.shape[2:]), w1.shape[3] + w2.shape[3] - 2
        ends = [v[:, :, :1]] * (padding // 2), [v[:, :, -1:]] * (padding - padding // 2)
        v = convolved(xp.concatenate([*ends[0], v, *ends[1]], 2), w1, b1)
        v = F.leaky_relu(v, 0.01) if xp is torch else xp.where(v > 0, v, 0.01 * v)
        return xp.tanh(convolved(drop(v, site), w2, b2)).reshape(pair.shape)

    mean = x.mean(1, keepdims=True)
    std = (((x - mean) ** 2).mean(1, keepdims=True) + 1e-5) ** 0.5
    start = ((x - mean) / std).swapaxes(0, 2)
    v, levels = start[None], len(tree[0]).bit_length()
    for level in range(levels):
        even, odd = v[:, :, 0::2], v[:, :, 1::2]
        scales = xp.exp(branches(xp.stack([even, odd], 1), 0, 2 * level))
        c, d = even * scales[:, 1], odd * scales[:, 0]
        shifts = branches(xp.stack([c, d], 1), 2, 2 * level + 1)
        v = xp.stack([c + shifts[:, 1], d - shifts[:, 0]], 1).reshape(-1, *c.shape[1:])
    for _ in range(levels):
        v = xp.stack([v[0::2], v[1::2]], 3).reshape(len(v) // 2, v.shape[1], -1, v.shape[3])
    return (decoder @ (v[0] + start)).swapaxes(0, 2) * std + mean


def _weights_of(model: Any) -> list[Tensor]:
    tree = model.trees[0]
    return [tree.w1, tree.b1, tree.w2, tree.b2, model.decoders[0].weight]


def skilled_step(model: Any, x: Tensor, y: Tensor) -> tuple[Work, Tensor]:
    """And its forecast without dropout."""
    weights, rate = _weights_of(model), model.trees[0].dropout
    optimizer = torch.optim.Adam(weights, 1e-5, fused=True)

    def step() -> None:
        optimizer.zero_grad()
        forecast = scinet_by_levels(torch, weights, x, lambda v, _: F.dropout(v, rate))
        F.mse_loss(forecast, y).backward()
        optimizer.step()

    return step, scinet_by_levels(torch, weights, x, lambda v, _: v)


def jax_step(model: Any, x: Any, y: Any) -> tuple[Work, Tensor]:
    """The same under `jax.jit`, with Adam."""
    import jax
    import jax.numpy as jnp

    rate, weights = model.trees[0].dropout, _weights_of(model)
    x, y, *weights = (jnp.asarray(t.detach().cpu().numpy()) for t in (x, y, *weights))

    def loss(weights: Any, x: Any, y: Any, key: Any) -> Any:
        def drop(v: Any, site: int) -> Any:
            kept = jax.random.bernoulli(jax.random.fold_in(key, site), 1 - rate, v.shape)
            return jnp.where(kept, v / (1 - rate), 0)

        return ((scinet_by_levels(jnp, weights, x, drop) - y) ** 2).mean()

    @jax.jit
    def updated(state: Any, x: Any, y: Any) -> Any:
        weights, means, squares, count = state
        grads = jax.grad(loss)(weights, x, y, jax.random.fold_in(jax.random.key(0), count))
        means = jax.tree.map(lambda m, g: 0.9 * m + 0.1 * g, means, grads)
        squares = jax.tree.map(lambda s, g: 0.999 * s + 0.001 * g * g, squares, grads)
        first, second = 1 - 0.9**count, 1 - 0.999**count

        def moved(w: Any, m: Any, s: Any) -> Any:
            return w - 1e-5 * m / first / ((s / second) ** 0.5 + 1e-8)

        return jax.tree.map(moved, weights, means, squares), means, squares, count + 1

    zeros = [*map(jnp.zeros_like, weights)]
    states = [(weights, zeros, zeros, jnp.int32(1))]
    forecast = scinet_by_levels(jnp, weights, x, lambda v, _: v)
    return (
        lambda: states.append(jax.block_until_ready(updated(states.pop(), x, y))),
        torch.tensor(jax.device_get(forecast)),
    )


def _onnx(model: nn.Module, x: Tensor) -> bytes:
    program: Any = torch.onnx.export(model, (x,), dynamo=True, verbose=False)
    return program.model_proto.SerializeToString()


def onnx_runtime(model: nn.Module, x: Tensor) -> Work:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    session = onnxruntime.InferenceSession(_onnx(model, x), options)
    feed = {session.get_inputs()[0].name: x.numpy()}
    return lambda: session.run(None, feed)[0]


def openvino(model: nn.Module, x: Tensor) -> Work:
    from openvino import Core

    core, window = Core(), x.numpy()
    settings = {"INFERENCE_PRECISION_HINT": "f32", "PERFORMANCE_HINT": "LATENCY"}
    compiled = core.compile_model(core.read_model(_onnx(model, x)), "CPU", settings)
    request = compiled.create_infer_request()
    return lambda: request.infer([window], share_inputs=True, share_outputs=True)[0]


def aot_inductor(model: nn.Module, x: Tensor) -> Work:
    from torch._inductor import aoti_compile_and_package, aoti_load_package

    with tempfile.TemporaryDirectory() as folder, torch.no_grad(), tsfast.use_backend("reference"):
        path = str(Path(folder, "model.pt2"))
        aoti_compile_and_package(torch.export.export(model, (x,)), package_path=path)
        loaded = aoti_load_package(path).loader
    return lambda: loaded.run([x])[0]


STEPS = {"by levels": skilled_step, "JAX": jax_step}
ENGINES = {"ONNX Runtime": onnx_runtime, "OpenVINO": openvino, "AOTInductor": aot_inductor}

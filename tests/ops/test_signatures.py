"""The cache of checks and plans, and the declarations behind it."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import tsfast
from cases import OPS
from cases.parity import assert_parity
from tsfast import _extension, backends, ops
from tsfast._runtime import checks, fused, signatures, torch_private
from tsfast.declarations import Flat, declaration, named

each_op = pytest.mark.parametrize("name", OPS)


@pytest.fixture(params=["DLPack", "methods"])
def either_reader(request):
    """torch 2.9 has no DLPack interface in C."""
    types = torch.Tensor, torch.nn.Parameter, torch.nn.Module, torch_private.TABLES
    exchange = "__dlpack_c_exchange_api__"
    if request.param == "methods":
        backends.extension.know_types(*types, None)
    yield
    backends.extension.know_types(*types, getattr(torch.Tensor, exchange, None))


@each_op
def test_checks_and_plans_are_made_once(name, monkeypatch, either_reader):
    call = OPS[name].build(3, **OPS[name].small[0])
    assert_parity(call)
    monkeypatch.setattr(checks, "check_tensor", None)
    monkeypatch.setattr(backends, "select", None)
    monkeypatch.setattr(fused, "Plan", None)
    assert_parity(call, [tensor * 0.9 for tensor in call.tensors])


X = torch.randn(2, 8, 3)


@pytest.mark.parametrize(
    ("x", "window", "error", "message"),
    [
        (X, True, TypeError, "window must be an integer"),
        (X, 1.0, TypeError, "window must be an integer"),
        (X, np.array(1), TypeError, "window must be an integer"),
        (X, None, TypeError, "window must be an integer"),
        (X, 2**64 + 1, ValueError, "window must be at most"),
        (X, torch.tensor([1, 0]), ValueError, "window must be positive"),
        (X, torch.ones(2), TypeError, "integer tensor"),
        (X.int(), 1, TypeError, "must be float32"),
        (X.to_sparse(), 1, TypeError, "dense"),
        (X.numpy(), 1, TypeError, "must be a tensor"),
    ],
)
def test_errors_repeat_beside_a_cached_twin(x, window, error, message, either_reader):
    ops.decompose(X, 1)
    ops.decompose(X, torch.tensor([1, 2]))
    for _ in range(2):
        with pytest.raises(error, match=message):
            ops.decompose(x, window)


def test_lazy_views_are_not_taken_for_their_memory(either_reader):
    ops.decompose(X, np.int64(3))
    torch.testing.assert_close(ops.decompose(X._neg_view(), 3), ops.decompose(-X, 3))
    assert not ops.decompose(torch._efficientzerotensor(X.shape), 3)[1].any()


def test_freed_memory_is_an_error():
    weight = torch.randn(2, 3, 3, requires_grad=True)
    y = ops.time_convolution(X, weight)
    weight.untyped_storage().resize_(0)
    with pytest.raises((ValueError, RuntimeError), match=r"freed|not allocated"):
        y.sum().backward()


def test_a_changed_environment_is_another_signature(monkeypatch, launches):
    ops.decompose(X, 3)
    monkeypatch.setenv("TSFAST_BACKEND", "reference")
    ops.decompose(X, 3)
    assert len(launches) == 1


def test_the_cache_is_bounded_holds_no_tensor_and_serves_threads(monkeypatch):
    monkeypatch.setattr(signatures, "MOST_BYTES", 5 * signatures._USUAL_BYTES)

    def work(window):
        x = X.clone()
        torch.testing.assert_close(ops.decompose(x, window), tsfast.reference.decompose(x, window))
        return weakref.ref(x), len(signatures.known)

    with ThreadPoolExecutor(4) as threads:
        inputs, sizes = zip(*threads.map(work, [*range(1, 100)] * 3), strict=True)
    gc.collect()
    assert max(sizes) <= 5 + 2 * 16 and not any(x() is not None for x in inputs)


def test_seeds_share_a_signature():
    masks = [ops.dropout(X, 0.5, seed=seed) for seed in range(4)]
    assert len(signatures.known) == 2 and not torch.equal(masks[0], masks[1])


def test_an_extension_built_from_other_declarations_is_refused():
    built = backends.extension.descriptions
    _extension.verify(built)
    swapped = built["decompose"].replace("seasonal", "rest")
    with pytest.raises(ImportError, match="other declarations of decompose; install"):
        _extension.verify(built | {"decompose": swapped})


def test_the_flat_form_has_the_released_order():
    record = declaration("lifting").arguments
    args = named(record, iter("abcdefghij"), iter([1.0, 0.0, 3.0, 1.0]))
    assert (args.merges, args.update_first) == (True, False)
    assert args.predict == ("normalised", *"cdef") and args.update == ("tanh", *"ghij")
    flat = Flat(record, args)
    assert (flat.tensors, flat.options) == (list("abcdefghij"), [1, 0, 3, 1])


def test_a_kernel_counts_its_arguments():
    kernel = backends.extension.builds["portable"]["instance_norm"]
    for arguments in ((X, None), (X, 0.1), (X, None, None, 0.1), (X, None, 0.1, 0.1)):
        with pytest.raises(ValueError, match="than it declares"):
            kernel.forward(arguments, (), (), 1)

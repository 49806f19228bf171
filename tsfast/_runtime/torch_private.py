"""Every private name of PyTorch's that tsfast uses, since any release may drop one.

A name either has a public stand-in, or is entered in `lacking` when it is gone. Everything then
runs its reference, after one warning.
"""

import pkgutil
import sys
from collections.abc import Callable, Mapping
from operator import attrgetter
from types import FunctionType
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

F = TypeVar("F", bound=Callable[..., object])

lacking: list[str] = []


def _found(path: str, stand_in: Any = lambda *_: True, *, is_needed: bool = False) -> Any:
    try:
        return pkgutil.resolve_name(f"torch.{path}")
    except (ImportError, AttributeError):
        lacking.extend([f"torch.{path}"] * is_needed)
        return stand_in


def _leaves(value: Any) -> list[Any]:
    parts = [*value.values()] if isinstance(value, Mapping) else value
    return [x for p in parts for x in _leaves(p)] if isinstance(parts, list | tuple) else [value]


def _mapped(kind: type, function: Callable[[Any], Any], value: Any) -> Any:
    if type(value) is dict:
        return {key: _mapped(kind, function, part) for key, part in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_mapped(kind, function, part) for part in value)
    return function(value) if isinstance(value, kind) else value


# What Inductor's code allocates with. It takes a fifth of the time of the stand-in.
empty_on_cpu = _found(
    "_C._dynamo.guards._empty_strided_cpu",
    lambda shape, strides, dtype: torch.empty_strided(shape, strides, dtype=dtype, device="cpu"),
)
any_requires_grad = _found(
    "_C._any_requires_grad",
    lambda *tensors: any(t is not None and t.requires_grad for t in tensors),
)
is_jit_tracing = _found("_C._is_tracing", torch.jit.is_tracing)
current_gpu = _found("_C._cuda_getDevice", torch.cuda.current_device)
precision_of = _found(
    "_C._get_fp32_precision_getter", lambda *_: torch.backends.cuda.matmul.fp32_precision
)
unknown_size = _found(
    "_library.fake_impl.allocate_size", lambda _: torch.library.get_ctx().new_dynamic_size()
)
tree_leaves = _found("utils._pytree.tree_leaves", _leaves)
tree_map_only = _found("utils._pytree.tree_map_only", _mapped)
CustomNode = _found("autograd.function.BackwardCFunction", torch.autograd.function.FunctionCtx)
dispatch_modes = _found("utils._python_dispatch._get_current_dispatch_mode_stack", list)
# Not None while torch.compile intercepts Python's frames.
frame_compiler = _found("_C._dynamo.eval_frame.get_eval_frame_callback", lambda: None)
_set_strategy = _found("_C._dynamo.eval_frame.set_code_exec_strategy", None)
_Strategy = _found("_C._dynamo.eval_frame._FrameExecStrategy", None)
_Action = _found("_C._dynamo.eval_frame._FrameAction", None)
library_file = torch._C.__file__

count_dispatch_modes = _found("_C._len_torch_dispatch_stack", is_needed=True)
count_function_modes = _found("_C._len_torch_function_stack", is_needed=True)
is_under_torch_func = _found("_C._are_functorch_transforms_active", is_needed=True)
is_batch_of_gradients = _found("_C._functorch.is_legacy_batchedtensor", is_needed=True)
takes_tangents = _found("_C._is_fwd_grad_enabled", is_needed=True)
backward_pass_id = _found("_C._current_graph_task_id", is_needed=True)
running_node = _found("_C._current_autograd_node", is_needed=True)
top_saving_hooks = _found("_C._autograd._top_saved_tensors_default_hooks", is_needed=True)
pop_saving_hooks = _found("_C._autograd._pop_saved_tensors_default_hooks", is_needed=True)
push_saving_hooks = _found("_C._autograd._push_saved_tensors_default_hooks", is_needed=True)
_mode_of = _found("_C._get_dispatch_mode", is_needed=True)
_FAKE = _found("_C._TorchDispatchModeKey.FAKE", is_needed=True)
_Mode: Any = _found("utils._python_dispatch.TorchDispatchMode", object, is_needed=True)
_skip_autograd = _found("_C._AutoDispatchBelowAutograd", None)
_later_keys = _found("_C._after_autograd_keyset", None)

TABLES = ("_modules", "_parameters", "_buffers")
HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
COMPILED_CALL = "_compiled_call_impl"  # `Module.compile` sets it.
PLAIN_CALL = "_call_impl"  # What a call does without that.
GATHER_GROUP = "_init_group"  # A method of Adam. Without it, PyTorch's own update runs.
_tensor_hooks = attrgetter("_backward_hooks"), attrgetter("_post_accumulate_grad_hooks")
_GLOBAL_HOOKS = [_found(f"nn.modules.module._global{name}", {}, is_needed=True) for name in HOOKS]
_checkpoint = _found("utils.checkpoint._CheckpointFrame.__init__.__code__.co_names", ())
for _name, _holder in [
    *((name, dir(nn.Module())) for name in (*TABLES, *HOOKS, COMPILED_CALL, PLAIN_CALL)),
    *[("_current_level", dir(forward_ad)), ("_version", dir(Tensor))],
    ("recompute_fn", _checkpoint),
]:
    lacking.extend([_name] * (_name not in _holder))


class DispatchMode(_Mode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # The default imports the compiler, which takes seconds.


def constant_while_compiling(function: F) -> F:
    """torch.compile calls it while tracing, and keeps the answer.

    The public decorator, torch.compiler.assume_constant_result, imports the whole compiler.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def never_compiled(function: F) -> F:
    """torch.compile starts at the functions that it calls."""
    if _set_strategy and _Strategy and _Action:
        _set_strategy(function.__code__, _Strategy(_Action.SKIP, _Action.DEFAULT))
    return function


def has_fake_tensors() -> bool:
    return _mode_of(_FAKE) is not None


def may_have_tangents() -> bool:
    """All threads share the level."""
    return getattr(forward_ad, "_current_level", 0) >= 0


def is_checkpoint(value: object) -> bool:
    return hasattr(value, "recompute_fn")


@constant_while_compiling
def is_wrapper(kind: type) -> bool:
    """Whether tensors of this class are made of others, as quantised and sharded ones are."""
    return hasattr(kind, "__tensor_flatten__")


def is_view(operator: Any) -> bool:
    return bool(operator.is_view) or operator.__name__ == "_unsafe_view.default"


def edits_of(tensor: Tensor) -> int:
    return tensor._version


def has_global_hooks() -> bool:
    return any(_GLOBAL_HOOKS)


def has_hooks(module: nn.Module) -> bool:
    return any([len(getattr(module, name)) for name in HOOKS])  # noqa: C419 (For torch.compile.)


def any_has_hooks(tensors: list[Tensor]) -> bool:
    try:
        return any(map(_tensor_hooks[0], tensors)) or any(map(_tensor_hooks[1], tensors))
    except AttributeError:
        return True


def step_hooks(optimizer: Any) -> list[Any]:
    """Its own and the global ones. It holds None where they cannot be found."""
    home = sys.modules["torch.optim.optimizer"]
    tables = [
        getattr(owner, f"{prefix}_{when}_hooks", {0: None})
        for owner, prefix in ((optimizer, "_optimizer_step"), (home, "_global_optimizer"))
        for when in ("pre", "post")
    ]
    return [hook for table in tables for hook in table.values()]


def has_own_step(optimizer: Any) -> bool:
    """Other than a scheduler's wrapper, which does no more than `note_step`."""
    own = vars(optimizer).get("step")
    if own is None:
        return False
    is_plain = getattr(own, "__wrapped__", None) is type(optimizer).step
    return not (is_plain and hasattr(own, "_wrapped_by_lr_sched"))


def note_step(optimizer: Any) -> None:
    """Without it, a scheduler warns that it has run before the optimizer."""
    optimizer._opt_called = True


def children(module: Any) -> dict[str, Any]:
    """This and the next two keep Nones and repeats, and take a tenth of the attributes' time."""
    return dict(module.named_children()) if lacking else module._modules


def parameters(module: Any) -> dict[str, Any]:
    return dict(module.named_parameters(recurse=False)) if lacking else module._parameters


def buffers(module: Any) -> dict[str, Any]:
    return dict(module.named_buffers(recurse=False)) if lacking else module._buffers


def called_module() -> Any:
    """Within a `COMPILED_CALL`, the module that is being called, or None."""
    frame = sys._getframe(2)
    return frame.f_locals.get("self") if frame.f_code.co_name == "_wrapped_call_impl" else None


def undispatched(function: Any) -> Any:
    """One of `torch.nn.functional`, so that a function mode sees its calls and not itself."""
    scope = {**function.__globals__, "has_torch_function": lambda _: False}
    return FunctionType(function.__code__, scope, None, function.__defaults__)


def below_autograd(operator: Any, keys: Any, args: tuple[Any, ...], directly: Any) -> Any:
    if _skip_autograd is None or _later_keys is None:
        return directly(*args)
    with _skip_autograd():
        return operator.redispatch(keys & _later_keys, *args)


def autograd_apply(name: str, forward: Any, backward: Any) -> Callable[..., tuple[Tensor, ...]]:
    """The `apply` of an autograd.Function, whose nodes have this name."""
    methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    function: Any = type(name, (torch.autograd.Function,), methods)
    if hasattr(function, "_backward_cls"):
        function._backward_cls.apply = backward  # The default only looks it up, on every call.
    # Function.apply takes 10 µs, and only adds support for the tensors of torch.func. Those have no
    # signature, so they never get here.
    return super(torch.autograd.Function, function).apply

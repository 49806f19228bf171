"""Finds the activation checkpoints that the calling code runs in.

A checkpoint runs its function again during the backward pass, which is often outside the
`use_backend` block of the first run. Another backend draws another dropout mask, so the gradient
would be wrong without a word. PyTorch restores its own state for the second run, and has no way to
add to that. So an op leaves a note on each checkpoint that it runs in, and reads it back later.
"""

import inspect
import sys
import weakref
from types import FrameType
from typing import Any, NamedTuple

import torch
from torch.autograd.function import FunctionCtx

from tsfast._runtime import torch_private


class Checkpoints(NamedTuple):
    """PyTorch's objects for them, which live as long as their graph and can hold attributes."""

    recording: tuple[Any, ...] = ()  # Those in their first run.
    replaying: Any = None  # The one that is running again.


NONE = Checkpoints()


def around() -> Checkpoints:
    if torch_private.lacking:  # Then there is one backend.
        return NONE
    # Forward-mode derivatives are off inside an autograd.Function's forward.
    in_function = not torch_private.takes_tangents() and not torch.is_inference_mode_enabled()
    has_hooks = torch_private.top_saving_hooks(True) is not None
    if not in_function and not has_hooks and torch_private.backward_pass_id() < 0:
        return NONE
    recording, replaying = _hooked()
    if in_function:
        recording += _function_contexts()
    if replaying is None:
        replaying = torch_private.running_node()
    return Checkpoints(tuple(recording), replaying)


def _function_contexts() -> list[Any]:
    """A reentrant checkpoint, PyTorch's or anyone's, is an autograd.Function."""
    contexts = []
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        code = frame.f_code
        if code.co_name == "forward" and code.co_argcount and code.co_varnames[0] != "self":
            first = frame.f_locals.get(code.co_varnames[0])
            if isinstance(first, FunctionCtx):
                contexts.append(first)
        frame = frame.f_back
    return contexts


def _hooked() -> tuple[list[Any], Any]:
    """The other kind installs saved-tensor hooks, of which PyTorch shows only the innermost."""
    stack = []
    while (hooks := torch_private.top_saving_hooks(True)) is not None:
        stack.append(hooks)
        torch_private.pop_saving_hooks()
    for hooks in reversed(stack):
        torch_private.push_saving_hooks(*hooks)
    recording: list[Any] = []
    for pack, _ in stack:
        if getattr(pack, "__module__", None) == "torch.utils.checkpoint":
            for cell in inspect.unwrap(pack).__closure__ or ():
                held = cell.cell_contents
                if isinstance(held, weakref.ref) and torch_private.is_checkpoint(held()):
                    return recording, held()
                if torch_private.is_checkpoint(held):
                    recording.append(held)
    return recording, None

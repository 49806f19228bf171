"""The check of a GPU kernel before `auto` first uses it, and the reference in its place.

A variant is one compiled binary. The check runs the call's own leading samples, with their strides,
dtypes and alignment, and with the choices that were made for the whole batch. So it runs the very
binaries that the call needs.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tsfast import backends
from tsfast._runtime.kernels import Options, Tensors
from tsfast._runtime.op import Op, apart
from tsfast._runtime.plan import Plan
from tsfast._runtime.signatures import known

# Wide enough for TF32 products and bfloat16 results. A wrong kernel is off by about 1.
TOLERANCE = 2e-2
_SAMPLES, _NUDGES = 2, 8

_passed: set[tuple[str, torch.device]] = set()


class Call(NamedTuple):
    """It is a backward pass if there are `incoming` gradients."""

    op: Op[Any]
    tensors: Tensors
    options: Options
    incoming: Tensors
    results: Tensors


def check(call: Call, variants: set[str], choices: list[Any], saves: bool) -> None:
    """Enters a verdict on the op, if any of the variants is new."""
    name, device = subject = call.op.name, call.tensors[0].device
    if backends.verdicts.get(subject) is False or all((v, device) in _passed for v in variants):
        backends.verdicts.setdefault(subject, True)
        return
    if backends.is_capturing(device):
        return backends.warn_of_unchecked(name)
    small = _leading_samples(call)
    dtypes = torch.float64, torch.float32
    exact, plain = apart(lambda: [_reference(small, dtype) for dtype in dtypes], device)
    try:
        got, launched = _by_kernels(small, choices, saves)
        is_right = _agrees(got, exact, plain) or _agrees(
            got, exact, plain, apart(lambda: _play(small, exact, launched), device)
        )
        problem = "" if is_right else f"{name} does not match its reference"
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        problem = f"{name} failed to compile or run ({type(error).__name__}: {error})"
    backends.verdicts[subject] = not problem
    if problem:
        known.clear()
        backends.warn_of_fallback(name, "triton", problem)
    elif any(truth is not None and truth.isfinite().all() and truth.any() for truth in exact):
        _passed.update((variant, device) for variant in launched)


def by_reference(call: Call) -> None:
    """Fills the results, for a call that was routed to a kernel that has since failed."""
    values = apart(lambda: _reference(call), call.tensors[0].device)
    for result, value in zip(call.results, values, strict=True):
        if result is not None:
            result.copy_(value)


def _leading_samples(call: Call) -> Call:
    roles = call.op.roles(call.tensors, call.options)
    tensors = [
        t.detach()[:_SAMPLES] if t is not None and role in call.op.batched_roles else t
        for t, role in zip(call.tensors, roles, strict=True)
    ]
    incoming = [t if t is None else t.detach()[:_SAMPLES] for t in call.incoming]
    return call._replace(tensors=tensors, incoming=incoming)


def _by_kernels(call: Call, choices: list[Any], saves: bool) -> tuple[Tensors, set[str]]:
    plan = Plan(call.op, "triton", call.tensors, call.options)
    kernel: Any = plan.kernel
    kernel.choices[bool(call.incoming)] = choices
    kernel.checks, saved = False, plan.new_saved() if saves else []
    results: Tensors = plan.forward(call.tensors, saved)
    if call.incoming:
        needs = [result is not None for result in call.results]
        results = plan.backward(call.tensors, call.incoming, saved, needs)
    return [t if t is None else t.cpu() for t in results], kernel.variants


def _reference(call: Call, dtype: torch.dtype | None = None) -> list[Any]:
    """With a dtype, on the CPU."""

    def moved(t: Tensor) -> Tensor:
        if dtype is None:
            return t.detach().clone()
        return t.detach().to("cpu", dtype if t.is_floating_point() else None, copy=True)

    tensors: list[Any] = [t if t is None else moved(t) for t in call.tensors]
    if not call.incoming:
        return list(call.op.rerun(tensors, call.options))
    needs = [result is not None for result in call.results]
    grads = call.op.gradients(tensors, call.options, call.incoming, needs)
    triples = zip(tensors, grads, needs, strict=True)
    return [torch.zeros_like(t) if needed and g is None else g for t, g, needed in triples]


def _play(call: Call, exact: Sequence[Any], variants: set[str]) -> list[Any]:
    """How far each exact value moves when the arguments move by the rounding of the products.

    Where that flips a leaky ReLU, a few gradients jump, and either side is right.
    """
    rounding = 2.0**-10 if any("'tf32'" in variant for variant in variants) else 2.0**-23
    generator = torch.Generator().manual_seed(0)
    play = [t if t is None else torch.zeros_like(t) for t in exact]
    for _ in range(_NUDGES):
        moved = [t if t is None else t.detach().cpu() for t in call.tensors]
        steps = {
            place: t.double() * rounding * torch.randn(t.shape, generator=generator)
            for place, t in enumerate(moved)
            if t is not None and t.is_floating_point()
        }
        for sign in (1, -1):
            nudged = [t + sign * steps[i] if i in steps else t for i, t in enumerate(moved)]
            values = _reference(call._replace(tensors=nudged), torch.float64)
            for most, value, truth in zip(play, values, exact, strict=True):
                if most is not None:
                    torch.fmax(most, (value - truth).abs(), out=most)
    return play


def _agrees(
    got: Tensors, exact: Sequence[Any], plain: Sequence[Any], play: Sequence[Any] = ()
) -> bool:
    """Where the reference is finite in the kernel's dtype, and as far as float32 allows."""
    errors, sizes = [], []
    for mine, truth, theirs, free in zip(got, exact, plain, play or [0] * len(got), strict=True):
        if mine is not None and theirs.to(mine.dtype).isfinite().all():
            rounding = 10 * (theirs - truth).norm() + (truth.to(mine.dtype) - truth).norm()
            errors.append(((mine - truth).abs() - free).clamp(min=0).norm() - rounding)
            sizes.append(truth.norm())
    # A gradient may be zero but for the rounding of the others' terms.
    return all(e <= TOLERANCE * (n + 1e-2 * max(sizes)) for e, n in zip(errors, sizes, strict=True))

"""Argument checks. Native code trusts whatever passes them."""

import numbers
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from tsfast._runtime.tracing import may_read_back
from tsfast.declarations import Affine

_INTEGERS = (torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8)
_FLOATS = (torch.float32, torch.bfloat16, torch.float16, torch.float64)


def check_tensor(name: str, value: object, like: Tensor | None = None) -> None:
    """A dense tensor, on the device of `like` if that is given."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor; got {type(value).__name__}")
    if value.layout != torch.strided or value.is_nested:
        raise TypeError(f"{name} must be a dense tensor; got a sparse or nested one")
    if like is not None and value.device != like.device:
        raise ValueError(f"{name} must be on the input's device, {like.device}; got {value.device}")


def check_float(name: str, value: Tensor, like: Tensor | None = None) -> None:
    """A floating-point tensor that can be used together with `like`."""
    check_tensor(name, value, like)
    dtype = value.dtype
    if dtype not in _FLOATS:
        raise TypeError(f"{name} must be float32, bfloat16, float16 or float64; got {dtype}")
    if like is not None and dtype != like.dtype and torch.float64 in (dtype, like.dtype):
        raise TypeError(
            f"{name} must be float64 exactly when the input is; got {dtype} beside {like.dtype}"
        )


def check_sequence(name: str, value: Tensor, like: Tensor | None = None) -> None:
    check_float(name, value, like)
    shape = value.shape
    if len(shape) != 3 or shape[1] < 1 or shape[2] < 1:
        raise ValueError(
            f"{name} must be [batch, time, channels], with at least one time step and one channel; "
            f"got shape {list(shape)}"
        )


def check_shape(name: str, value: Tensor, shape: Sequence[int | None], meaning: str) -> None:
    """`None` in `shape` stands for any size from 1 up."""
    got = value.shape
    if got == shape:
        return
    if len(got) == len(shape):
        for size, wanted in zip(got, shape, strict=True):
            if size < 1 if wanted is None else size != wanted:
                break
        else:
            return
    sizes = ", ".join("any" if wanted is None else str(wanted) for wanted in shape)
    raise ValueError(f"{name} must be {meaning} = [{sizes}]; got shape {list(got)}")


def check_weight(
    name: str, value: Tensor, like: Tensor, shape: Sequence[int | None], meaning: str
) -> None:
    check_float(name, value, like)
    check_shape(name, value, shape, meaning)


def check_record(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        home = "" if kind is tuple else "tsfast.ops."
        raise TypeError(f"{name} must be a {home}{kind.__name__}; got {type(value).__name__}")


def check_list(name: str, value: Sequence[object], kind: type) -> None:
    if type(value) not in (list, tuple) or not value:
        got = "none" if type(value) in (list, tuple) else type(value).__name__
        raise TypeError(f"{name} must be a list of at least one {kind.__name__}; got {got}")
    for item in value:
        if not isinstance(item, kind):
            check_record(f"each of {name}", item, kind)


def check_affine(
    name: str, layer: Affine, like: Tensor, shape: Sequence[int | None], meaning: str
) -> None:
    check_record(name, layer, Affine)
    check_weight(f"{name}.weight", layer.weight, like, shape, meaning)
    if layer.bias is not None:
        check_weight(f"{name}.bias", layer.bias, like, layer.weight.shape[:1], "weight.shape[:1]")


def check_integers(
    name: str, value: Tensor, like: Tensor, shape: Sequence[int], meaning: str, or_else: str = ""
) -> None:
    check_tensor(name, value, like)
    if value.dtype not in _INTEGERS:
        raise TypeError(f"{name} must be {or_else}an integer tensor; got {value.dtype}")
    check_shape(name, value, shape, meaning)


def check_mask(mask: Tensor | None, x: Tensor) -> None:
    if mask is not None:
        check_tensor("mask", mask, x)
        if mask.dtype != torch.bool:
            raise TypeError(f"mask must be a bool tensor, true where observed; got {mask.dtype}")
        check_shape("mask", mask, x.shape, "[batch, time, channels]")


def check_positive(name: str, value: Tensor) -> None:
    """Only on the CPU: a GPU would have to wait for the host. NaN passes, and propagates."""
    if value.is_cpu and may_read_back(value) and value.numel():
        least = value.detach().min().item()
        if least <= 0:
            raise ValueError(f"{name} must be positive everywhere; got {least:g}")


def check_int(name: str, value: int, least: int = 1, most: int | None = None) -> None:
    if type(value) is not int and (
        isinstance(value, bool) or not isinstance(value, (numbers.Integral, torch.SymInt))
    ):
        raise TypeError(f"{name} must be an integer; got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}; got {value}")
    if most is not None and value > most:
        raise ValueError(f"{name} must be at most {most}; got {value}")


def check_number(name: str, value: float, low: float, high: float, *, above: bool = False) -> None:
    """A number from `low` to `high`. With `above`, `low` itself is refused."""
    if type(value) is not float and (
        isinstance(value, bool) or not isinstance(value, numbers.Real)
    ):
        raise TypeError(f"{name} must be a number; got {value!r}")
    if not low <= value <= high or (above and value == low):
        start = "above" if above else "at least"
        raise ValueError(f"{name} must be {start} {low:g} and at most {high:g}; got {value}")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if isinstance(value, Tensor) or value not in tuple(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")

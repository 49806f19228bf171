"""The known opcodes. Each is a pattern, whose groups its function gets after the machine."""

import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np

TYPES = {
    "pred": np.dtype("?"),
    **{f"{kind}{8 * size}": np.dtype(f"u{size}") for kind in "bu" for size in (1, 2, 4, 8)},
    **{f"s{8 * size}": np.dtype(f"i{size}") for size in (1, 2, 4, 8)},
    **{f"f{8 * size}": np.dtype(f"f{size}") for size in (2, 4, 8)},
}
INTEGER, FLOAT = r"([bus](?:8|16|32|64))", r"(f32|f64)"
ANY = r"(pred|[busf](?:8|16|32|64))"

_TABLE: list[tuple[re.Pattern[str], Any, str]] = [(re.compile(r"bra(?:\.uni)?|ret"), None, "")]


def opcode(pattern: str, scope: str = "") -> Callable[[Any], Any]:
    """`scope` is "warp" or "program" for an instruction that all its threads must run together."""

    def enter(function: Any) -> Any:
        _TABLE.append((re.compile(pattern), function, scope))
        return function

    return enter


@functools.cache
def decoded(text: str) -> tuple[Callable[..., None] | None, str]:
    """A function of the machine and the operands, or None for a jump; and its scope."""
    for pattern, function, scope in _TABLE:
        if match := pattern.fullmatch(text):
            return function and functools.partial(_applied, function, match.groups()), scope
    raise NotImplementedError(f"the simulator does not know the opcode {text}")


def _applied(function: Any, groups: tuple[str, ...], machine: Any, *operands: Any) -> None:
    function(machine, *groups, *operands)

"""Mends Triton's interpreter, for `TRITON_INTERPRET=1` alone."""

import functools
from typing import Any


@functools.cache
def keep_masks_boolean() -> None:
    """It spreads a comparison of two scalars as integers, which Triton 3.9 refuses as a mask."""
    from triton.runtime.interpreter import interpreter_builder

    splat = interpreter_builder.create_splat

    def create_splat(kind: Any, scalar: Any) -> Any:
        spread = splat(kind, scalar)
        if scalar.data.dtype == bool:
            spread.data = spread.data.astype(bool)
        return spread

    interpreter_builder.create_splat = create_splat

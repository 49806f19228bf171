"""Memory that checks bounds and alignment on each access, and races once the launch is over."""

import ctypes
from collections.abc import Sequence

import numpy as np
import torch

WARP = 32


class Fault(AssertionError):
    """The kernel did what a GPU does not define."""


class Memory:
    def __init__(
        self, name: str, data: np.ndarray, base: int, spans: Sequence[Sequence[int]]
    ) -> None:
        """`data` is the bytes from the address `base`. Only the sorted `spans` may be touched."""
        self.name, self._data, self._base = name, data, base
        self._begins, ends = np.array(spans, np.int64).reshape(-1, 2).T
        self._ends = np.maximum.accumulate(ends)
        # For each access: addresses, threads, their epochs, its bytes, any stored values, its line.
        self._log: list[tuple] = []

    @classmethod
    def of_tensors(cls, tensors: Sequence[torch.Tensor]) -> "Memory":
        """The process's own memory, at the tensors' own addresses."""
        spans = sorted((t.data_ptr(), t.data_ptr() + _extent(t)) for t in tensors if t.numel())
        base = spans[0][0] // 16 * 16
        size = (max(end for _, end in spans) - base + 15) // 16 * 16
        return cls(
            "global", np.frombuffer((ctypes.c_char * size).from_address(base), "u1"), base, spans
        )

    @classmethod
    def shared(cls, programs: int, size: int) -> "Memory":
        """Program p's part starts at `p * pitch(size)`, and holds NaNs."""
        spans = [(p * cls.pitch(size), p * cls.pitch(size) + size) for p in range(programs)]
        return cls("shared", np.full(programs * cls.pitch(size), 0xFF, "u1"), 0, spans)

    @staticmethod
    def pitch(size: int) -> int:
        return (2 * size + 1024) // 128 * 128

    def cells(self, at: np.ndarray, size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """All cells of this size, and the `[count, threads]` places of a vector at each address."""
        if (at & (size * count - 1)).any():
            raise Fault(f"a misaligned access to {self.name} memory")
        span = self._begins.searchsorted(at, "right") - 1
        if ((span < 0) | (at + size * count > self._ends[span])).any():
            raise Fault(f"an access out of bounds of {self.name} memory")
        return self._data.view(f"u{size}"), (at - self._base) // size + np.arange(count)[:, None]

    def note(
        self, at: np.ndarray, size: int, who: tuple, values: np.ndarray | None, line: str
    ) -> None:
        """`who` is the threads, and the barriers of their program and warp that they passed."""
        self._log.append((at, *who, size, values, line))

    def check_races(self, threads: int) -> None:
        """Between barriers, threads may share a cell only if all read, or all store one value."""
        stores = [entry for entry in self._log if entry[5] is not None]
        if not stores:
            return
        unit = min(4, *(entry[4] for entry in self._log))
        written = np.unique(np.concatenate([_units(entry, unit).ravel() for entry in stores]))
        columns = []
        for number, entry in enumerate(self._log):
            units, (_, thread, epoch, warp_epoch, _, values, _) = _units(entry, unit), entry
            place = written.searchsorted(units).clip(max=len(written) - 1)
            if (matters := written[place] == units).any():
                value = -1 if values is None else values.T.copy().view(f"u{unit}").T.astype("i8")
                parts = place, thread, epoch, warp_epoch, value, number
                columns.append([np.broadcast_to(part, units.shape)[matters] for part in parts])
        cell, thread, epoch, warp_epoch, value, number = map(
            np.concatenate, zip(*columns, strict=True)
        )
        order = np.lexsort((warp_epoch, cell << 20 | epoch))
        cell, thread, value, number = cell[order], thread[order], value[order], number[order]
        is_new = np.diff(cell, prepend=-1) != 0
        for scope, size, moment in (
            ("programs", threads, cell),
            ("warps", WARP, epoch[order]),
            ("threads", 1, warp_epoch[order]),
        ):
            is_new |= np.diff(moment, prepend=-1) != 0
            firsts = np.flatnonzero(is_new)
            races = _varies(thread // size, firsts) & _varies(value, firsts)
            if races.any():
                group = is_new.cumsum() - 1 == races.argmax()
                lines = sorted({self._log[n][-1] for n in number[group]})
                raise Fault(f"a race between {scope} on {self.name} memory, at {', '.join(lines)}")


def _units(entry: tuple, unit: int) -> np.ndarray:
    return entry[0] // unit + np.arange(entry[4] // unit)[:, None]


def _varies(values: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    return np.minimum.reduceat(values, firsts) != np.maximum.reduceat(values, firsts)


def _extent(tensor: torch.Tensor) -> int:
    last = sum((size - 1) * step for size, step in zip(tensor.shape, tensor.stride(), strict=True))
    return (last + 1) * tensor.element_size()

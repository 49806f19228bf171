"""Runs all threads of a launch together, with an array for each register.

Threads that branch apart take turns, those at the earliest instruction first. An instruction that
needs a whole warp or program waits until all of it has arrived.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from simulator import accesses, arithmetic, collectives  # noqa: F401 (They fill the table.)
from simulator.memory import WARP, Fault, Memory
from simulator.program import Program
from simulator.table import TYPES, decoded

_MOST_INSTRUCTIONS = 5_000_000


class Statistics(NamedTuple):
    programs: int
    opcodes: set[str]  # Those that some thread ran.


@functools.cache
def _decoded(program: Program) -> list[tuple[Callable[..., None] | None, str]]:
    return [decoded(instruction.opcode) for instruction in program.code]


@functools.cache
def _literal(text: str, kind: str) -> np.ndarray:
    number = int(text[2:], 16) if text[:2].lower() in ("0f", "0d") else int(text.rstrip("U"), 0)
    if kind == "pred":
        return np.array([number != 0])
    return np.array([number % 2**64], "u8").astype(f"u{TYPES[kind].itemsize}").view(TYPES[kind])


class Machine:
    """A register holds a value for each thread, or one for all."""

    def __init__(
        self,
        program: Program,
        programs: int,
        threads: int,
        shared_bytes: int,
        parameters: Sequence[bytes],
        tensors: Sequence[torch.Tensor],
    ) -> None:
        self.program, self.threads, self.parameters = program, threads, parameters
        self.everyone = ids = np.arange(programs * threads, dtype="i4")
        self.memories = {
            "global": Memory.of_tensors(tensors),
            "shared": Memory.shared(programs, shared_bytes),
        }
        self.shared_start = (ids // threads).astype("i8") * Memory.pitch(shared_bytes)
        special = {"%tid.x": ids % threads, "%laneid": ids % WARP, "%ctaid.x": ids // threads}
        special["%nctaid.x"] = np.full_like(ids, programs)
        self._registers = {name: value.astype("u4") for name, value in special.items()}
        self._registers["global_smem"] = np.zeros(1, "u4")
        self.epoch, self.warp_epoch, self.commits = np.zeros((3, len(ids)), "i4")
        self.copies: list[Any] = []  # Those of cp.async that are under way.
        self.mask: np.ndarray | None = None  # The threads that run the instruction, if not all.
        self.line = ""

    def read(self, operand: str, kind: str) -> np.ndarray:
        value, dtype = self._registers.get(operand), TYPES[kind]
        if value is None:
            if operand[0] == "!":
                return ~self.read(operand[1:], kind)
            # What was never written is all ones: a NaN, or an address out of bounds.
            return _literal(operand if operand[0] in "-0123456789" else "-1", kind)
        if value.itemsize != dtype.itemsize:
            value = value.astype(f"u{dtype.itemsize}")
        return value.view(dtype)

    def write(self, register: str, value: np.ndarray) -> None:
        if register == "_":
            return
        width = self.program.width_of(register)
        if value.itemsize != width:  # Integers are extended by their own sign.
            value = value.view(f"u{value.itemsize}") if value.dtype.kind == "f" else value
            value = value.astype(f"u{width}")
        value = value.view(f"u{width}")
        if self.mask is not None:
            old = self._registers.get(register)
            value = np.where(self.mask, value, ~np.zeros_like(value) if old is None else old)
        self._registers[register] = value

    def each(self, value: np.ndarray) -> np.ndarray:
        return value if len(value) > 1 else value.repeat(len(self.everyone))

    def running(self) -> np.ndarray:
        return self.everyone if self.mask is None else np.flatnonzero(self.mask).astype("i4")

    def run(self) -> Statistics:
        steps, done = _decoded(self.program), len(self.program.code)
        self._next, paths = np.zeros((2, len(self.everyone)), "i8")
        self._opcodes: set[str] = set()
        try:
            with np.errstate(all="ignore"):
                while (self._next < done).any():
                    place, ready = self._turn(steps)
                    paths += ready * self._run_from(place, ready, steps)
                    if paths.max() > _MOST_INSTRUCTIONS:
                        raise Fault("it does not end")
            for memory in self.memories.values():
                self.line = "its end"
                memory.check_races(self.threads)
        except Fault as fault:
            raise Fault(f"{self.program.name}, at {self.line}: {fault}") from None
        programs = len(self.everyone) // self.threads
        return Statistics(programs, self._opcodes)

    def _whole(self, present: np.ndarray, scope: str) -> np.ndarray:
        size = WARP if scope == "warp" else self.threads
        return present.reshape(-1, size).all(1).repeat(size)

    def _turn(self, steps: Sequence[Any]) -> tuple[int, np.ndarray]:
        place = -1
        while (place := self._next[self._next > place].min(initial=len(steps))) < len(steps):
            ready, scope = self._next == place, steps[place][1]
            if not scope or (ready := self._whole(ready, scope)).any():
                return int(place), ready
        raise Fault("threads wait at a barrier or shuffle that others never reach")

    def _run_from(self, first: int, ready: np.ndarray, steps: Sequence[Any]) -> int:
        """Up to a branch, or to where others wait. It returns the number of instructions."""
        present, place = None if ready.all() else ready, first
        is_whole = present is None or (self._whole(ready, "program") == ready).all()
        join = self._next[self._next > first].min(initial=len(steps))
        while place < join:
            (guard, opcode, operands, self.line), (step, scope) = (
                self.program.code[place],
                steps[place],
            )
            if scope and not is_whole and place > first:
                break
            place, self.mask = place + 1, present
            if guard is not None:
                self.mask = ready & self.read(guard, "pred")
                if not self.mask.any():
                    continue
            if step is None:
                self._next[ready] = place
                taken = ready if self.mask is None else self.mask
                self._next[taken] = self.program.labels[operands[0]] if operands else len(steps)
                return place - first
            self._opcodes.add(opcode)
            step(self, *operands)
        self._next[ready] = place
        return place - first

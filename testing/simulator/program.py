"""Reads the text of a PTX kernel."""

import re
from typing import Any, NamedTuple

_STATEMENT = re.compile(r"(?:@(\S+)\s+)?(\S+)\s*(.*)", re.S)
_OPERAND = re.compile(r"\{([^}]*)\}|\[\s*([^\]\s+]+)\s*(?:\+\s*(-?\w+))?\s*\]|([^,\s]+)")


class Address(NamedTuple):
    base: str
    offset: int


class Instruction(NamedTuple):
    guard: str | None
    opcode: str
    operands: list[Any]  # Names and numbers, lists of them, and addresses.
    source: str  # The file and line that it was compiled from.


class Program:
    def __init__(self, text: str) -> None:
        text = re.sub(r"//.*", "", text)
        entry = re.search(r"\.entry (\w+)\s*\(([^)]*)\)[^{]*\{(.*?)\n\}", text, re.S)
        self.name, parameters, body = entry.groups()
        self.parameter_sizes = [int(n) // 8 for n in re.findall(r"\.param \.\D(\d+)", parameters)]
        files = dict(re.findall(r'\.file\s+(\d+)\s+"(?:[^"]*/)?([^"/]+)"', text))
        self.code: list[Instruction] = []
        self.labels: dict[str, int] = {}
        self._widths: dict[str, int] = {}
        source = ""
        for piece in re.split(r"[;\n]", body):
            statement = piece.strip().lstrip("{} \t")
            if statement.startswith(".loc"):
                _, file, line = statement.split()[:3]
                source = f"{files.get(file)}:{line}"
            elif statement.startswith(".reg"):
                kind, *names = re.findall(r"[%\w]+(?:<\d+>)?", statement)[1:]
                width = 1 if kind == "pred" else int(kind[1:]) // 8
                self._widths |= {name.partition("<")[0]: width for name in names}
            elif statement.endswith(":"):
                self.labels[statement[:-1]] = len(self.code)
            elif statement and not statement.startswith(".pragma"):
                guard, opcode, rest = _STATEMENT.fullmatch(statement).groups()
                operands = [_operand(*match) for match in _OPERAND.findall(rest)]
                self.code.append(Instruction(guard, opcode, operands, source))

    def width_of(self, register: str) -> int:
        """In bytes."""
        return self._widths.get(register) or self._widths[register.rstrip("0123456789")]


def _operand(vector: str, base: str, offset: str, plain: str) -> Any:
    if vector:
        return vector.replace(",", " ").split()
    return Address(base, int(offset or "0", 0)) if base else plain

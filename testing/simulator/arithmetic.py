"""Instructions within one thread's registers. Approximate ones are computed exactly."""

import operator

import numpy as np

from simulator.table import ANY, FLOAT, INTEGER, TYPES, opcode

_FUNCTIONS = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "neg": np.negative,
    "abs": np.abs,
    "min": np.fmin,
    "max": np.fmax,
    "sqrt": np.sqrt,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "rcp": np.reciprocal,
    "ex2": np.exp2,
    "copysign": lambda sign, size: np.copysign(size, sign),
}
_ROUNDINGS = {"rzi": np.trunc, "rni": np.rint, "rmi": np.floor, "rpi": np.ceil}


@opcode(rf"({'|'.join(_FUNCTIONS)})(?:\.rn|\.approx|\.full)?(?:\.ftz)?\.{FLOAT}")
@opcode(rf"(add|sub|and|or|xor|not|neg|abs|min|max)\.{INTEGER}")
@opcode(rf"(mul)\.lo\.{INTEGER}")
@opcode(r"(and|or|xor|not)\.(pred)")
def _function(m, name, kind, target, *sources):
    m.write(target, _FUNCTIONS[name](*[m.read(source, kind) for source in sources]))


@opcode(r"fma\.rn(?:\.ftz)?\.(f32|f64)")
def _fused(m, kind, target, a, b, c):
    exact = m.read(a, kind).astype("f8" if kind == "f32" else np.longdouble) * m.read(b, kind)
    m.write(target, (exact + m.read(c, kind)).astype(TYPES[kind]))


@opcode(rf"(?:mul|mad)\.(lo|hi|wide)\.{INTEGER}")
def _product(m, part, kind, target, a, b, addend="0"):
    a, b, bits = m.read(a, kind), m.read(b, kind), int(kind[1:])
    if part == "lo":
        product = a * b
    elif part == "wide":
        kind = f"{kind[0]}{2 * bits}"
        product = a.astype(TYPES[kind]) * b
    else:
        product = (a.astype(object) * b.astype(object) >> bits).astype(a.dtype)
    m.write(target, product + m.read(addend, kind))


@opcode(rf"(div|rem)\.{INTEGER}")
def _quotient(m, name, kind, target, a, b):
    a, b = m.read(a, kind), m.read(b, kind)
    remainder = np.fmod(a, b)  # Toward zero, as in C.
    m.write(target, remainder if name == "rem" else (a - remainder) // b)


@opcode(rf"sh([lr])\.{INTEGER}")
def _shift(m, way, kind, target, a, count):
    a = m.read(a, kind)
    count = m.read(count, "u32").clip(max=8 * a.itemsize).astype(a.dtype)
    m.write(target, a << count if way == "l" else a >> count)


def _joined(m, low, high):
    return m.read(high, "u32").astype("u8") << 32 | m.read(low, "u32")


@opcode(r"shf\.([lr])\.(wrap|clamp)\.b32")
def _funnel_shift(m, way, mode, target, low, high, count):
    count = m.read(count, "u32") % 32 if mode == "wrap" else m.read(count, "u32").clip(max=32)
    m.write(target, _joined(m, low, high) >> (32 - count if way == "l" else count))


@opcode(rf"bfe\.{INTEGER}")
def _bit_field(m, kind, target, a, first, count):
    bits, first = int(kind[1:]), int(first)
    count = min(int(count), bits - first)
    m.write(target, m.read(a, kind) << bits - first - count >> bits - count)


@opcode(r"bfi\.(b32|b64)")
def _insert_bits(m, kind, target, field, base, first, count):
    mask = ((1 << int(count)) - 1 << int(first)) % 2 ** int(kind[1:])
    field, base = m.read(field, kind), m.read(base, kind)
    m.write(target, base ^ (base ^ field << int(first)) & mask)


@opcode(r"popc\.(b32|b64)")
def _count_bits(m, kind, target, a):
    bits = np.unpackbits(m.read(a, kind).copy().view("u1"))
    m.write(target, bits.reshape(-1, int(kind[1:])).sum(1))


@opcode(r"prmt\.b32")
def _permute_bytes(m, target, low, high, selectors):
    source, selectors, result = _joined(m, low, high), m.read(selectors, "u32"), np.uint64(0)
    for place in range(4):
        nibble = selectors >> 4 * place
        byte = source >> (nibble & 7) * 8 & 0xFF
        result = result | np.where(nibble & 8, byte // 128 * 0xFF, byte) << 8 * place
    m.write(target, result)


@opcode(rf"selp\.{ANY}")
def _select(m, kind, target, a, b, condition):
    m.write(target, np.where(m.read(condition, "pred"), m.read(a, kind), m.read(b, kind)))


@opcode(rf"setp\.(eq|ne|lt|le|gt|ge)\.{INTEGER}")
def _compare(m, relation, kind, target, a, b):
    m.write(target, getattr(operator, relation)(m.read(a, kind), m.read(b, kind)))


@opcode(r"setp\.(eq|ne|lt|le|gt|ge|nan|num)(u?)(?:\.ftz)?\.(bf16|f16|f32|f64)")
def _compare_floats(m, relation, or_unordered, kind, target, a, b):
    a, b = _number(m, a, kind), _number(m, b, kind)
    holds = getattr(operator, relation)(a, b) if len(relation) == 2 else relation == "num"
    m.write(target, np.where((a != a) | (b != b), bool(or_unordered) or relation == "nan", holds))


@opcode(rf"mov\.{ANY}")
@opcode(r"cvta\.(?:to\.)?global\.(u64)")
def _move(m, kind, target, source):
    if isinstance(target, list):
        bits = int(kind[1:]) // len(target)
        for place, part in enumerate(target):
            m.write(part, m.read(source, kind) >> bits * place)
    elif isinstance(source, list):
        bits = int(kind[1:]) // len(source)
        parts = (m.read(part, f"b{bits}").astype(TYPES[kind]) for part in source)
        m.write(target, sum(part << bits * place for place, part in enumerate(parts)))
    else:
        m.write(target, m.read(source, kind))


def _number(m, operand, kind):
    if kind == "bf16":
        return (m.read(operand, "b16").astype("u4") << 16).view("f4")
    return m.read(operand, kind)


def _as_half(value, kind):
    if kind == "f16":
        return value.astype("f2").view("u2")
    bits = value.astype("f4").view("u4")
    nearest_even = (bits + 0x7FFF + (bits >> 16 & 1)) >> 16
    return np.where(value == value, nearest_even, 0x7FFF).astype("u2")


@opcode(rf"cvt(?:\.rn|\.({'|'.join(_ROUNDINGS)}))?(?:\.ftz)?\.(\w+\d)\.(bf16|[usf]\d+)")
def _convert(m, rounding, to, kind, target, *sources):
    values = [_number(m, source, kind) for source in sources]
    if to in ("f16x2", "bf16x2"):
        high, low = (_as_half(value, to[:-2]).astype("u4") for value in values)
        return m.write(target, high << 16 | low)
    value = _ROUNDINGS[rounding](values[0]) if rounding else values[0]
    m.write(target, _as_half(value, to) if to in ("f16", "bf16") else value.astype(TYPES[to]))

"""Instructions that touch memory."""

import numpy as np

from simulator.memory import WARP, Fault
from simulator.table import ANY, TYPES, opcode

_SPACE = r"(global|shared)(?:::cta)?(?:\.v[24])?"


def address_of(m, space, operand):
    """For every thread."""
    if space == "shared":
        return (m.read(operand.base, "s32") + np.int32(operand.offset)) + m.shared_start
    return m.each(m.read(operand.base, "s64") + operand.offset)


def access(m, space, at, threads, size, count, values=None):
    """Loads `[count, threads]` cells of `size` bytes, or stores the values there."""
    memory = m.memories[space]
    cells, places = memory.cells(at, size, count)
    memory.note(
        at, size * count, (threads, m.epoch[threads], m.warp_epoch[threads]), values, m.line
    )
    if values is not None:
        cells[places] = values
    return cells[places]


def load_into(m, registers, space, at, kind):
    threads, size = m.running(), TYPES[kind].itemsize
    loaded = np.zeros((len(registers), len(m.everyone)), f"u{size}")
    loaded[:, threads] = access(m, space, at[threads], threads, size, len(registers))
    for register, value in zip(registers, loaded, strict=True):
        m.write(register, value.view(TYPES[kind]))


def _listed(operand):
    return operand if isinstance(operand, list) else [operand]


@opcode(rf"ld\.param\.{ANY}")
def _parameter(m, kind, target, address):
    raw = m.parameters[int(address.base.rpartition("_")[2])]
    m.write(target, np.frombuffer(raw, TYPES[kind], 1, address.offset))


@opcode(rf"ld\.{_SPACE}\.{ANY}")
def _load(m, space, kind, targets, address):
    load_into(m, _listed(targets), space, address_of(m, space, address), kind)


@opcode(rf"st\.{_SPACE}\.{ANY}")
def _store(m, space, kind, address, sources):
    threads, size = m.running(), TYPES[kind].itemsize
    values = np.stack([m.each(m.read(part, f"b{8 * size}"))[threads] for part in _listed(sources)])
    at = address_of(m, space, address)[threads]
    if space == "shared":
        # Lanes that hold copies of a sum may have rounded it differently. One of them wins.
        _, first, copy = np.unique(at << 24 | threads // WARP, True, True)
        values = values[:, first[copy]]
    access(m, space, at, threads, size, len(values), values)


@opcode(r"cp\.async\.c[ag]\.shared\.global")
def _start_copy(m, target, source, size, given=None):
    """Its target holds NaNs until it is waited for."""
    threads, words = m.running(), int(size, 0) // 4
    given = m.each(m.read(given or size, "u32"))[threads]
    if (given % (4 * words)).any():
        raise Fault("the simulator has no copy of a part of a vector")
    values, real = np.zeros((words, len(threads)), "u4"), given > 0
    at = address_of(m, "global", source)[threads[real]]
    values[:, real] = access(m, "global", at, threads[real], 4, words)
    to = address_of(m, "shared", target)[threads]
    access(m, "shared", to, threads, 4, words, np.full_like(values, 2**32 - 1))
    m.copies.append((threads, to, values, m.commits[threads]))


@opcode(r"cp\.async\.commit_group")
def _commit(m):
    m.commits[m.running()] += 1


@opcode(r"cp\.async\.wait_group")
def _wait(m, newest):
    pending, m.copies = m.copies, []
    for threads, to, values, group in pending:
        lands = group < m.commits[threads] - int(newest, 0)
        if m.mask is not None:
            lands &= m.mask[threads]
        if lands.any():
            access(m, "shared", to[lands], threads[lands], 4, len(values), values[:, lands])
        if not lands.all():
            m.copies.append((threads[~lands], to[~lands], values[:, ~lands], group[~lands]))

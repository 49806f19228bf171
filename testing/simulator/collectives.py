"""Instructions that a whole warp or program runs together."""

import numpy as np

from simulator.accesses import address_of, load_into
from simulator.memory import WARP, Fault
from simulator.table import opcode

_LANES = np.arange(WARP)


def _by_warp(m, operand, kind="b32"):
    return m.each(m.read(operand, kind)).reshape(-1, WARP)


def _check_members(m, members):
    if (m.each(m.read(members, "s32"))[m.running()] != -1).any():
        raise Fault("the simulator has no instruction for a part of a warp")


@opcode(r"bar(?:rier)?\.sync(?:\.aligned)?", scope="program")
def _barrier(m, _):
    m.epoch[m.running()] += 1
    m.warp_epoch[m.running()] = 0


@opcode(r"bar\.warp\.sync", scope="warp")
def _warp_barrier(m, members):
    _check_members(m, members)
    m.warp_epoch[m.running()] += 1


@opcode(r"shfl\.sync\.(up|down|bfly|idx)\.b32", scope="warp")
def _shuffle(m, mode, target, source, amount, limits, members):
    _check_members(m, members)
    amount, limits = _by_warp(m, amount, "s32") % WARP, _by_warp(m, limits, "s32")
    fixed = limits >> 8  # The bits of a lane that name its segment.
    edge = _LANES & fixed | limits % WARP & ~fixed
    if mode == "up":
        lane = np.where(_LANES - amount >= edge, _LANES - amount, _LANES)
    else:
        chosen = _LANES & fixed | amount & ~fixed
        lane = {"down": _LANES + amount, "bfly": _LANES ^ amount, "idx": chosen}[mode]
        lane = np.where(lane <= edge, lane, _LANES)
    m.write(target, np.take_along_axis(_by_warp(m, source), lane, 1).ravel())


@opcode(r"redux\.sync\.(add|min|max)\.([us]32)", scope="warp")
def _reduce(m, name, kind, target, source, members):
    _check_members(m, members)
    values = _by_warp(m, source, kind)
    result = {"add": np.sum, "min": np.min, "max": np.max}[name](values, 1)
    m.write(target, result.astype(values.dtype).repeat(WARP))


def _matrix_words(m, address, matrix):
    """Each of eight lanes names a row of the matrix, and four lanes take a word of each row."""
    rows = address_of(m, "shared", address).reshape(-1, WARP)[:, 8 * matrix : 8 * matrix + 8]
    at = (rows[:, :, None] + 4 * np.arange(4)).ravel()
    threads = m.running()[::4]
    m.memories["shared"].cells(at[threads], 4, 4)
    return at


@opcode(r"ldmatrix\.sync\.aligned\.m8n8\.x[124]\.shared\.b16", scope="warp")
def _load_matrices(m, targets, address):
    places = [_matrix_words(m, address, matrix) for matrix in range(len(targets))]
    for target, at in zip(targets, places, strict=True):
        load_into(m, [target], "shared", at, "b32")


@opcode(r"mma\.sync\.aligned\.m16n8k8\.row\.col\.f32\.tf32\.tf32\.f32", scope="warp")
def _multiply(m, targets, left, right, addends):
    """Lane 4g + t holds a[g + 8h][t + 4k], b[t + 4k][g] and c[g + 8h][2t + p]; h, k, p < 2."""

    def cut(registers):
        bits = np.stack([_by_warp(m, register) for register in registers], 1) & np.uint32(
            0xFFFFE000
        )
        return bits.view("f4").astype("f8")

    a, b = cut(left).reshape(-1, 2, 2, 8, 4), cut(right).reshape(-1, 2, 4, 2, 4)
    products = np.einsum("wkhgt,wkupt->hpwgu", a, b).reshape(4, -1)
    totals = [product + m.read(c, "f32") for product, c in zip(products, addends, strict=True)]
    for target, total in zip(targets, totals, strict=True):
        m.write(target, total.astype("f4"))

// The matrix product that the blocks share: out = epilogue(a b), for any sizes and strides.
//
// Vectors run along the columns of b, and a is broadcast, so a is always read in place. A panel of
// b is packed into L1 if it is transposed, ragged or spread out. With only a few rows that would
// cost more than the product, so a transposed b then takes inner products instead. In a large
// product the roles change: a block of b is packed into L2, and streams past a few rows of a in L1.
// Nothing outside the matrices is read or written.
#pragma once

#include "simd/convolve.h"
#include "simd/epilogue.h"

namespace tsfast::TSFAST_ISA {

struct Sizes {
  Index rows, columns, depth;
};

namespace matmul {

constexpr int kRows = 6, kVectors = tile_vectors(kRows);
constexpr Index kWidth = kVectors * kLanes;
constexpr Index kDepth = 4096 / kWidth < 128 ? 128 : 256;  // It also bounds a sum's rounding error.
constexpr Index kBlockRows = 240;                          // Of a, which stay in L2.

// Columns of which b has whole vectors: any multiple of kWidth, or fewer than that.
struct Panel {
  Matrix a;
  Rows b, out, addend;
  const float* bias;
  Index columns, depth;
  Index spread = 1;  // The columns from c on start at b.data + c * spread.
};

template <int kHeight, int kCount>
TSFAST_INLINE void multiply_tile(const Panel& panel, Index row, Index column, Index last) {
  const Index a_step = panel.a.column_stride, b_step = panel.b.stride;
  const float* a[kHeight];
  TSFAST_UNROLL
  for (int r = 0; r < kHeight; ++r) a[r] = opaque(panel.a.at(row + r, 0));
  Vec sums[kHeight][kCount] = {};
  const float* b = panel.b.data + column * panel.spread;
  Index at = 0;
  _Pragma("GCC unroll 4") for (Index left = panel.depth; left > 0; --left) {
    Vec right[kCount];
    TSFAST_UNROLL
    for (int v = 0; v < kCount; ++v) right[v] = in_register(load(b + v * kLanes));
    TSFAST_UNROLL
    for (int r = 0; r < kHeight; ++r) {
      const Vec x = in_register(splat(a[r][at]));
      TSFAST_UNROLL
      for (int v = 0; v < kCount; ++v) sums[r][v] = sums[r][v] + x * right[v];
    }
    b += b_step;
    at += a_step;
  }

  const auto add = [&](const float* from, Index stride) __attribute__((always_inline)) {
    TSFAST_UNROLL
    for (int r = 0; r < kHeight; ++r, from += stride) {
      TSFAST_UNROLL
      for (int v = 0; v < kCount; ++v) {
        sums[r][v] += load_first(from + v * kLanes, v + 1 < kCount ? kLanes : last);
      }
    }
  };
  if (panel.bias) add(panel.bias + column, 0);
  if (panel.addend.data) add(panel.addend[row] + column, panel.addend.stride);
  float* to = panel.out[row] + column;
  const Index stride = panel.out.stride;
  TSFAST_UNROLL
  for (int r = 0; r < kHeight; ++r, to += stride) {
    TSFAST_UNROLL
    for (int v = 0; v < kCount; ++v) {
      store_first(to + v * kLanes, sums[r][v], v + 1 < kCount ? kLanes : last);
    }
  }
}

template <int kHeight, int kCount, bool kIsRagged>
__attribute__((noinline)) void multiply_tiles(const Panel& panel, Index row, Index tiles) {
  const Index last = kIsRagged ? panel.columns % kLanes : kLanes;
  for (; tiles > 0; --tiles, row += kHeight) {
    for (Index column = 0; column < panel.columns; column += kWidth) {
      multiply_tile<kHeight, kCount>(panel, row, column, last);
    }
  }
}

inline void multiply_panel(const Panel& panel, Index rows) {
  // A flat tile would leave the multipliers waiting, so the last two share their rows.
  const Index rest = rows % kRows, full = rows / kRows - (rest > 0 && rest < 4 && rows > kRows);
  const auto run = [&](Index height, Index row, Index count) {
    with_constant<kRows>(height, [&](auto kHeight) {
      with_constant<kVectors>(ceil_div(panel.columns, kLanes), [&](auto kCount) {
        constexpr int kH = decltype(kHeight)::value, kC = decltype(kCount)::value;
        (panel.columns % kLanes ? multiply_tiles<kH, kC, true>
                                : multiply_tiles<kH, kC, false>)(panel, row, count);
      });
    });
  };
  const Index left = rows - full * kRows, lower = left > kRows ? left / 2 : 0;
  if (full > 0) run(kRows, 0, full);
  if (left > 0) run(left - lower, full * kRows, 1);
  if (lower > 0) run(lower, rows - lower, 1);
}

inline void by_panels(Rows out, Matrix a, Matrix b, Sizes sizes, const float* bias, Rows addend) {
  alignas(64) float packed[kDepth * kWidth];
  const bool is_spread = b.row_stride > 4 * kWidth && sizes.rows > 3 * kRows;
  const Index chunk =
      sizes.depth <= kDepth ? kDepth : ceil_div(sizes.depth, ceil_div(sizes.depth, kDepth));
  for (Index k = 0; k < sizes.depth; k += chunk) {
    const Index depth = std::min(chunk, sizes.depth - k);
    for (Index first = 0, columns; first < sizes.columns; first += columns) {
      const bool is_in_place = b.column_stride == 1 && !is_spread;
      const Index left = sizes.columns - first;
      columns = left < kWidth ? left : is_in_place ? left / kWidth * kWidth : kWidth;
      const Index whole = columns / kLanes * kLanes;
      Rows right{b.at(k, first), b.row_stride};
      if (!is_in_place || whole < columns) {
        right = {packed, kWidth};
        for (Index i = 0; whole < columns && i < depth; ++i) store(right[i] + whole, Vec{});
        copy_matrix(matrix_of(right), b.from(k, first), depth, columns);
      }
      const Rows to{out.data + first, out.stride};
      const Rows plus =
          k > 0 ? to : Rows{addend.data ? addend.data + first : nullptr, addend.stride};
      multiply_panel(
          {a.from(0, k), right, to, plus, bias && k == 0 ? bias + first : nullptr, columns, depth},
          sizes.rows);
    }
  }
}

constexpr Index kBlockFloats = kLanes == 16 ? 128 << 10 : 64 << 10, kStripRows = 96;

// Packing must be repaid: by many rows, or by a b that would not stay in L2 as it lies.
inline bool is_large(Sizes sizes) {
  return sizes.rows >= 48 && sizes.columns >= 2 * kWidth &&
         sizes.columns * sizes.depth >= (sizes.rows > kBlockRows ? 1 << 14 : 1 << 17);
}

// For a multiple of kWidth columns. A transposed `a` is packed too, a strip at a time.
inline void by_blocks(Rows out, Matrix a, Matrix b, Sizes sizes, const float* bias, Rows addend) {
  const bool packs_a = a.column_stride != 1;
  const Index chunk = ceil_div(sizes.depth, ceil_div(sizes.depth, packs_a ? 256 : 512));
  const Index panels = sizes.columns / kWidth,
              most = kBlockFloats / std::max<Index>(chunk, 128) / kWidth;
  const Index block = ceil_div(panels, ceil_div(panels, most)) * kWidth;
  float* const packed = packing_space();
  const Rows strip{packed + kBlockFloats, padded_row(chunk)};
  for (Index first = 0; first < sizes.columns; first += block) {
    const Index columns = std::min(block, sizes.columns - first);
    const Rows to{out.data + first, out.stride};
    for (Index k = 0; k < sizes.depth; k += chunk) {
      const Index depth = std::min(chunk, sizes.depth - k);
      // In the order in which b lies in memory.
      for (Index i = 0, height = b.column_stride == 1 ? 4 : depth; i < depth; i += height) {
        for (Index column = 0; column < columns; column += kWidth) {
          copy_matrix({packed + column * depth + i * kWidth, kWidth, 1},
                      b.from(k + i, first + column), std::min(height, depth - i), kWidth);
        }
      }
      const Rows plus =
          k > 0 ? to : Rows{addend.data ? addend.data + first : nullptr, addend.stride};
      for (Index row = 0, rows; row < sizes.rows; row += rows) {
        rows = std::min(packs_a ? kStripRows : sizes.rows, sizes.rows - row);
        if (packs_a) copy_matrix(matrix_of(strip), a.from(row, k), rows, depth);
        multiply_panel({packs_a ? matrix_of(strip) : a.from(row, k),
                        {packed, kWidth},
                        to.from(row),
                        plus.data ? plus.from(row) : plus,
                        bias && k == 0 ? bias + first : nullptr,
                        columns,
                        depth,
                        depth},
                       rows);
      }
    }
  }
}

inline void by_inner_products(Rows out, Matrix a, Matrix b, Sizes sizes, const float* bias,
                              Rows addend) {
  for (Index row = 0; row < sizes.rows; ++row) {
    for_each_vector({0, sizes.columns}, [&](Index p, Index count) {
      const Vec start = addend.data ? load_first(addend[row] + p, count) : Vec{};
      store_first(out[row] + p, bias ? start + load_first(bias + p, count) : start, count);
    });
  }
  for (Index column = 0; column < sizes.columns; column += 4) {
    const float* four[4];
    for (int i = 0; i < 4; ++i) four[i] = b.at(0, std::min(column + i, sizes.columns - 1));
    for (Index row = 0; row < sizes.rows; row += kMaxDotRows) {
      with_constant<kMaxDotRows>(sizes.rows - row, [&](auto height) {
        dot_tile<height>(a.at(row, 0), a.row_stride, four, {0, sizes.depth}, out[row] + column,
                         out.stride, sizes.columns - column);
      });
    }
  }
}

}  // namespace matmul

// The depth is at least 1. The residual may be `out` itself if the epilogue is affine.
inline void multiply(Rows out, Matrix a, Matrix b, Sizes sizes, const Epilogue& epilogue = {}) {
  const bool is_affine = epilogue.is_affine();
  const bool has_few_rows = b.row_stride == 1 && a.column_stride == 1 && b.column_stride != 1 &&
                            sizes.rows <= 16 &&
                            sizes.depth >= std::max<Index>(3 * kLanes, sizes.rows * kLanes / 2);
  const Rows addend = is_affine ? epilogue.residual : Rows{};
  const Index done = matmul::is_large(sizes) ? sizes.columns / matmul::kWidth * matmul::kWidth : 0;
  if (done) matmul::by_blocks(out, a, b, {sizes.rows, done, sizes.depth}, epilogue.bias, addend);
  for (Index row = 0; row < sizes.rows; row += matmul::kBlockRows) {
    const Index rows = std::min(matmul::kBlockRows, sizes.rows - row);
    (has_few_rows ? matmul::by_inner_products : matmul::by_panels)(
        {out[row] + done, out.stride}, a.from(row, 0), b.from(0, done),
        {rows, sizes.columns - done, sizes.depth}, epilogue.bias ? epilogue.bias + done : nullptr,
        addend.data ? Rows{addend[row] + done, addend.stride} : addend);
    if (!is_affine) finish(out, out, {row, row + rows}, sizes.columns, epilogue);
  }
}

}  // namespace tsfast::TSFAST_ISA

// Moves data between a caller's strides and a kernel's own layout. Nothing here reads or writes
// outside the elements that it is asked to copy.
#pragma once

#include <utility>

#include "simd/vec.h"

namespace tsfast::TSFAST_ISA {

// Rows of contiguous floats.
struct Rows {
  float* data;
  Index stride;

  float* operator[](Index row) const { return data + row * stride; }
  Rows from(Index row) const { return {data + row * stride, stride}; }
};

// The stride for scratch rows of `floats` floats and a vector of slack. It is an odd number of
// cache lines, so that the rows spread over all cache sets.
inline Index padded_row(Index floats) { return (ceil_div(floats + 16, 16) | 1) * 16; }

struct Matrix {
  float* data;
  Index row_stride, column_stride;

  float* at(Index row, Index column) const {
    return data + row * row_stride + column * column_stride;
  }
  Matrix from(Index row, Index column) const {
    return {at(row, column), row_stride, column_stride};
  }
  Matrix transposed() const { return {data, column_stride, row_stride}; }
};

// A matrix whose every element is a vector, for products that work lane by lane.
template <class V>
struct Grid {
  V* data;
  Index row_stride, column_stride;

  V& operator()(Index row, Index column) const {
    return data[row * row_stride + column * column_stride];
  }
  Grid from(Index row, Index column) const {
    return {&(*this)(row, column), row_stride, column_stride};
  }
  Grid transposed() const { return {data, column_stride, row_stride}; }
};

inline Matrix matrix_of(Rows rows) { return {rows.data, rows.stride, 1}; }

// tensor[index] as a matrix. An absent tensor, which stands for a gradient of zero, reads as zeros.
inline Matrix slice(const Tensor& tensor, Index index) {
  static float zero = 0;
  if (!tensor) return {&zero, 0, 0};
  return {tensor.data + index * tensor.stride[0], tensor.stride[1], tensor.stride[2]};
}

// The same shuffle within each 128-bit part. Indices from 4 up pick from b.
template <int k0, int k1, int k2, int k3, class V, std::size_t... kLane>
TSFAST_INLINE V shuffle_quads(V a, V b, std::index_sequence<kLane...>) {
  constexpr int kPicks[] = {k0, k1, k2, k3};
  return __builtin_shufflevector(
      a, b, (kLane / 4 * 4 + kPicks[kLane % 4] % 4 + kPicks[kLane % 4] / 4 * sizeof...(kLane))...);
}

// Transposes the 4 x 4 block in each 128-bit part of four vectors.
template <class V>
TSFAST_INLINE void transpose4(V (&q)[4]) {
  constexpr std::make_index_sequence<sizeof(V) / sizeof(float)> kAll;
  const V low01 = shuffle_quads<0, 4, 1, 5>(q[0], q[1], kAll);
  const V low23 = shuffle_quads<0, 4, 1, 5>(q[2], q[3], kAll);
  const V high01 = shuffle_quads<2, 6, 3, 7>(q[0], q[1], kAll);
  const V high23 = shuffle_quads<2, 6, 3, 7>(q[2], q[3], kAll);
  q[0] = shuffle_quads<0, 1, 4, 5>(low01, low23, kAll);
  q[1] = shuffle_quads<2, 3, 6, 7>(low01, low23, kAll);
  q[2] = shuffle_quads<0, 1, 4, 5>(high01, high23, kAll);
  q[3] = shuffle_quads<2, 3, 6, 7>(high01, high23, kAll);
}

// A vector whose 128-bit parts lie `stride` floats apart in memory.
template <class V>
TSFAST_INLINE V load_quads(const float* from, [[maybe_unused]] Index stride) {
  if constexpr (sizeof(V) == sizeof(Quad)) {
    return load<V>(from);
#if defined(__AVX512F__)
  } else if constexpr (sizeof(V) == 64) {
    __m512 v = _mm512_castps256_ps512(load_quads<HalfVec>(from, stride));
    v = _mm512_insertf32x4(v, load<Quad>(from + 2 * stride), 2);
    return _mm512_insertf32x4(v, load<Quad>(from + 3 * stride), 3);
#endif
#if defined(__AVX2__)
  } else if constexpr (sizeof(V) == 32) {
    return _mm256_loadu2_m128(from + stride, from);
#endif
  } else {
    V v;
    for (unsigned lane = 0; lane < sizeof(V) / 4; ++lane)
      v[lane] = from[lane / 4 * stride + lane % 4];
    return v;
  }
}

// Starts moving floats to the L2 cache in order, ahead of code that will jump about in them.
inline void prefetch(const float* start, Index count) {
  for (Index i = 0; i < count; i += 16) __builtin_prefetch(start + i, 0, 2);
}

// Copies `count` contiguous floats. A ragged end is covered by a piece that overlaps the one
// before.
TSFAST_INLINE void copy(float* to, const float* from, Index count) {
  if (count >= kLanes) {
    for (Index i = 0; i < count - kLanes; i += kLanes) store(to + i, load(from + i));
    store(to + count - kLanes, load(from + count - kLanes));
  } else if (count >= 4) {
    for (Index i = 0; i < count - 4; i += 4) store(to + i, load<Quad>(from + i));
    store(to + count - 4, load<Quad>(from + count - 4));
  } else if (count > 0) {
    to[0] = from[0];
    to[count / 2] = from[count / 2];
    to[count - 1] = from[count - 1];
  }
}

TSFAST_INLINE void fill(float* to, float value, Index count) {
  if (count >= kLanes) {
    for (Index i = 0; i < count - kLanes; i += kLanes) store(to + i, splat(value));
    store(to + count - kLanes, splat(value));
  } else {
    for (Index i = 0; i < count; ++i) to[i] = value;
  }
}

// to[column][row] = from[row][column], for at least four columns and as many rows as V has lanes.
template <class V>
void transpose_with(Rows to, Rows from, Index rows, Index columns) {
  constexpr Index kHeight = sizeof(V) / sizeof(float);
  for (Index next_row = 0; next_row < rows; next_row += kHeight) {
    const Index row = std::min(next_row, rows - kHeight);
    for (Index next_column = 0; next_column < columns; next_column += 4) {
      const Index column = std::min(next_column, columns - 4);
      V block[4];
      TSFAST_UNROLL
      for (int i = 0; i < 4; ++i) block[i] = load_quads<V>(from[row + i] + column, 4 * from.stride);
      transpose4(block);
      TSFAST_UNROLL
      for (int i = 0; i < 4; ++i) store(to[column + i] + row, block[i]);
    }
  }
}

inline void transpose(Rows to, Rows from, Index rows, Index columns) {
  if (rows >= kLanes) return transpose_with<Vec>(to, from, rows, columns);
  if constexpr (kLanes == 16) {
    if (rows >= 8) return transpose_with<HalfVec>(to, from, rows, columns);
  }
  transpose_with<Quad>(to, from, rows, columns);
}

inline void copy_matrix(Matrix to, Matrix from, Index rows, Index columns) {
  if (columns == 1 || (to.column_stride != 1 && to.row_stride == 1)) {
    to = to.transposed();
    from = from.transposed();
    std::swap(rows, columns);
  }
  const bool dense_rows = to.column_stride == 1;
  if (dense_rows && from.column_stride == 1) {
    if (to.row_stride == columns && from.row_stride == columns) {
      return copy(to.data, from.data, rows * columns);
    }
    const auto copy_rows = [&](Index count) __attribute__((always_inline)) {
      for (Index row = 0; row < rows; ++row) {
        copy(to.data + row * to.row_stride, from.data + row * from.row_stride, count);
      }
    };
    // Constant counts for the common short rows, which then take a move or two each.
    if (columns == 4) return copy_rows(4);
    if (columns == 8) return copy_rows(8);
    if (columns == 16) return copy_rows(16);
    if (columns == 32) return copy_rows(32);
    copy_rows(columns);
  } else if (dense_rows && from.column_stride == 0) {
    for (Index row = 0; row < rows; ++row) fill(to.at(row, 0), *from.at(row, 0), columns);
  } else if (dense_rows && from.row_stride == 1 && rows >= 4 && columns >= 4) {
    transpose({to.data, to.row_stride}, {from.data, from.column_stride}, columns, rows);
  } else {
    for (Index row = 0; row < rows; ++row) {
      for (Index column = 0; column < columns; ++column)
        *to.at(row, column) = *from.at(row, column);
    }
  }
}

}  // namespace tsfast::TSFAST_ISA

// Moves data between a caller's strides and a kernel's own layout. Nothing here reads or writes
// outside the elements that it is asked to copy.
#pragma once

#include "simd/vec.h"

namespace tsfast::TSFAST_ISA {

struct Matrix {
  float* data;
  Index row_stride, column_stride;

  float* at(Index row, Index column) const {
    return data + row * row_stride + column * column_stride;
  }
  Matrix from(Index row, Index column) const { return {at(row, column), row_stride, column_stride}; }
  Matrix transposed() const { return {data, column_stride, row_stride}; }
};

// tensor[index] as a matrix. An absent tensor, which stands for a gradient of zero, reads as zeros.
inline Matrix slice(const Tensor& tensor, Index index) {
  static float zero = 0;
  if (!tensor) return {&zero, 0, 0};
  return {tensor.data + index * tensor.stride[0], tensor.stride[1], tensor.stride[2]};
}

TSFAST_INLINE void transpose4(Quad (&q)[4]) {
  const Quad low01 = __builtin_shufflevector(q[0], q[1], 0, 4, 1, 5);
  const Quad low23 = __builtin_shufflevector(q[2], q[3], 0, 4, 1, 5);
  const Quad high01 = __builtin_shufflevector(q[0], q[1], 2, 6, 3, 7);
  const Quad high23 = __builtin_shufflevector(q[2], q[3], 2, 6, 3, 7);
  q[0] = __builtin_shufflevector(low01, low23, 0, 1, 4, 5);
  q[1] = __builtin_shufflevector(low01, low23, 2, 3, 6, 7);
  q[2] = __builtin_shufflevector(high01, high23, 0, 1, 4, 5);
  q[3] = __builtin_shufflevector(high01, high23, 2, 3, 6, 7);
}

// Copies `count` contiguous floats. A ragged end is covered by a piece that overlaps the one before.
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

// to[column][row] = from[row][column], for at least four of each.
inline void transpose(float* to, Index to_stride, const float* from, Index from_stride, Index rows,
                      Index columns) {
  for (Index next_row = 0; next_row < rows; next_row += 4) {
    const Index row = std::min(next_row, rows - 4);
    for (Index next_column = 0; next_column < columns; next_column += 4) {
      const Index column = std::min(next_column, columns - 4);
      Quad block[4];
      TSFAST_UNROLL
      for (int i = 0; i < 4; ++i) block[i] = load<Quad>(from + (row + i) * from_stride + column);
      transpose4(block);
      TSFAST_UNROLL
      for (int i = 0; i < 4; ++i) store(to + (column + i) * to_stride + row, block[i]);
    }
  }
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
    for (Index row = 0; row < rows; ++row) copy(to.at(row, 0), from.at(row, 0), columns);
  } else if (dense_rows && from.column_stride == 0) {
    for (Index row = 0; row < rows; ++row) fill(to.at(row, 0), *from.at(row, 0), columns);
  } else if (dense_rows && from.row_stride == 1 && rows >= 4 && columns >= 4) {
    transpose(to.data, to.row_stride, from.data, from.column_stride, columns, rows);
  } else {
    for (Index row = 0; row < rows; ++row) {
      for (Index column = 0; column < columns; ++column) *to.at(row, column) = *from.at(row, column);
    }
  }
}

}  // namespace tsfast::TSFAST_ISA

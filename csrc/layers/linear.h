// A linear layer on rows of features, and the memory that blocks lay such rows out in.
#pragma once

#include "simd/matmul.h"

namespace tsfast::TSFAST_ISA {

// Hands out matrices from one block of memory. Without memory it only counts.
class Shelves {
 public:
  Shelves(float* memory, Index rows) : memory_(memory), rows_(rows) {}

  // Wide rows are an odd number of cache lines apart, so that a column spreads over all cache sets.
  Rows take(Index width) {
    const Index stride = width <= 32 ? width : (ceil_div(width, 16) | 1) * 16;
    return {take_flat(rows_ * stride), stride};
  }
  float* take_flat(Index floats) {
    float* start = memory_ ? memory_ + used_ : nullptr;
    used_ += floats;
    return start;
  }
  Index floats() const { return used_; }

 private:
  float* const memory_;
  const Index rows_;
  Index used_ = 0;
};

inline Matrix transposed(Rows rows) { return matrix_of(rows).transposed(); }

// The size of equal tiles, of at most `most` items, of which each thread gets as many.
inline Index tile_size(Index items, int threads, Index most) {
  const Index each = ceil_div(items, threads);
  return ceil_div(each, ceil_div(each, std::max<Index>(most, 1)));
}

// The rows of a block's tile. Weights that do not fit in the cache need more, to repay their
// packing.
inline Index tile_rows(Index usual, double weights) { return weights > 1 << 17 ? 768 : usual; }

// Copies rows of a [batch, steps, width] tensor, counted through all its samples.
inline void gather_rows(Rows to, const Tensor& from, Index steps, Index width, Range rows) {
  if (steps == 1 && from) {
    const Matrix all{from.data, from.stride[0], from.stride[2]};
    return copy_matrix(matrix_of(to), all.from(rows.begin, 0), rows.size(), width);
  }
  for (Index row = rows.begin, count; row < rows.end; row += count) {
    count = std::min(steps - row % steps, rows.end - row);
    copy_matrix(matrix_of(to.from(row - rows.begin)), slice(from, row / steps).from(row % steps, 0),
                count, width);
  }
}

// to[column] (+)= the sum over rows of term(row, column, count), which gives a vector of columns.
template <class Term>
TSFAST_INLINE void sum_columns(float* to, Index rows, Range columns, bool adds, const Term& term) {
  for_each_vector(columns, [&](Index p, Index count) __attribute__((always_inline)) {
    Vec sums[4] = {};
    Index row = 0;
    for (; row + 4 <= rows; row += 4) {
      TSFAST_UNROLL
      for (int i = 0; i < 4; ++i) sums[i] += term(row + i, p, count);
    }
    for (; row < rows; ++row) sums[0] += term(row, p, count);
    const Vec total = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    store_first(to + p, adds ? total + load_first(to + p, count) : total, count);
  });
}

inline void sum_columns(float* to, Rows from, Index rows, Range columns, bool adds) {
  sum_columns(to, rows, columns, adds,
              [=](Index row, Index p, Index count) { return load_first(from[row] + p, count); });
}

// The layer, or its gradients. Those that are not needed are null.
struct Linear {
  float *weight, *bias;
  Index outputs, inputs;

  // From a declared record with a weight and a bias.
  template <class Record>
  static Linear of(const Record& layer) {
    return {layer.weight.data, layer.bias.data, layer.weight.size[0], layer.weight.size[1]};
  }
  Linear with(float* weight, float* bias) const { return {weight, bias, outputs, inputs}; }

  void forward(Rows y, Rows x, Index rows, Epilogue epilogue = {}) const {
    epilogue.bias = bias;
    multiply(y, matrix_of(x), {weight, 1, inputs}, {rows, outputs, inputs}, epilogue);
  }

  void backward(Rows grad_x, Rows grad_y, Index rows, const Epilogue& epilogue = {}) const {
    multiply(grad_x, matrix_of(grad_y), {weight, inputs, 1}, {rows, inputs, outputs}, epilogue);
  }

  // On the gradients. The threads of `team` each take some of the outputs.
  void collect(Rows grad_y, Rows x, Index rows, bool adds = true, Team team = {}) const {
    const Range mine = team.share(outputs);
    if (bias) sum_columns(bias, grad_y, rows, mine, adds);
    if (!weight) return;
    const Rows to{weight + mine.begin * inputs, inputs};
    multiply(to, transposed(grad_y).from(mine.begin, 0), matrix_of(x), {mine.size(), inputs, rows},
             added_to(adds ? to : Rows{}));
  }
};

// Note [Waves]
// A block with many weights and few rows gives no thread a copy of its weight gradients. It goes
// through the batch in waves. In each, every thread takes one tile back through all layers and
// keeps each layer's output gradient. Then all threads share out the weights, and read the whole
// wave.
//
// Calls own(this thread's items, the wave's) and then together(the wave's items).
template <class Own, class Together>
void in_waves(Team team, Index items, Index wave_size, const Own& own, const Together& together) {
  for (Index first = 0; first < items; first += wave_size) {
    const Range wave{first, std::min(items, first + wave_size)}, mine = team.share(wave.size());
    if (first > 0) team.barrier();
    if (mine.size() > 0) own(Range{first + mine.begin, first + mine.end}, wave);
    team.barrier();
    together(wave);
  }
}

// Calls body(tile) for this thread's part of `items`, in tiles of at most `size`.
template <class Body>
void in_tiles(Team team, Index items, Index size, const Body& body) {
  const Range mine = team.share(ceil_div(items, size));
  for (Index tile = mine.begin; tile < mine.end; ++tile) {
    body(Range{tile * size, std::min(items, (tile + 1) * size)});
  }
}

}  // namespace tsfast::TSFAST_ISA

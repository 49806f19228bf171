// What the paths of cholesky_sample share: the arguments, and moving matrices across the lanes.
#pragma once

#include "declared/cholesky_sample.h"
#include "simd/copy.h"
#include "simd/wide.h"

namespace tsfast::TSFAST_ISA::cholesky {

using declared::cholesky_sample::Call;
using Path = declared::cholesky_sample::Arguments::Path;

struct Problem {
  explicit Problem(const Call& call)
      : call(call),
        path(call.args.path),
        batch(call.args.factor.size[0]),
        size(call.args.factor.size[1]),
        rank(call.args.factor.size[2]),
        draws(call.args.noise.size[1]),
        constant_diag(call.args.constant_diag) {}

  const Call& call;
  const Path path;
  const Index batch, size, rank, draws;
  const float constant_diag;  // Used where the tensor is absent.
};

// Draws go through a tile this many at a time.
constexpr Index kDrawsAtOnce = 16;

// Hands out a thread's scratch memory. Without memory it only counts.
template <class V>
struct Arena {
  V* memory;
  Index used = 0;

  Grid<V> take(Index rows, Index columns) {
    V* data = memory ? memory + used : nullptr;
    used += rows * columns;
    return {data, columns, 1};
  }
  Index floats() const { return used * kLanes; }
};

// Neighbouring problems, one in each lane of V, which is Vec or DoubleVec. Spare lanes read zeros.
template <class V>
struct Lanes {
  static constexpr bool kIsWide = std::is_same_v<V, DoubleVec>;
  static constexpr Index kCount = kIsWide ? kLanes / 2 : kLanes;

  Index first, count;

  // Rows [row, row + rows) of a [batch, rows, columns] tensor.
  void read(Grid<V> to, const Tensor& tensor, Index row, Index rows) const {
    for_each_run(to, tensor, row, rows,
                 [&](V* inside, Matrix outside, Index n) { gather(inside, outside, n); });
  }
  void write(const Tensor& tensor, Grid<V> from, Index row, Index rows) const {
    for_each_run(from, tensor, row, rows,
                 [&](V* inside, Matrix outside, Index n) { scatter(outside, inside, n); });
  }

  // A [batch, size] tensor.
  void read(Grid<V> to, const Tensor& tensor) const {
    gather(to.data, run_of(tensor), tensor.size[1]);
  }
  void write(const Tensor& tensor, Grid<V> from) const {
    if (tensor) scatter(run_of(tensor), from.data, tensor.size[1]);
  }

  void fetch(const Tensor& tensor) const {
    const bool is_dense = tensor && tensor.stride[0] * tensor.size[0] == tensor.count;
    if (is_dense) prefetch(slice(tensor, first).data, count * tensor.stride[0]);
  }

  // Spare lanes get 1, so that they factorise.
  void read_diag(Grid<V> to, const Problem& problem) const {
    const Tensor& diag = problem.call.args.diag;
    if (diag) read(to, diag);
    for (Index i = 0; !diag && i < problem.size; ++i) to(0, i) = V{} + problem.constant_diag;
    const V spare = spare_lanes();
    for (Index i = 0; count < kCount && i < problem.size; ++i) to(0, i) += spare;
  }

  V spare_lanes() const {
    V ones = {};
    for (Index lane = count; lane < kCount; ++lane) ones[lane] = 1;
    return ones;
  }

 private:
  static constexpr Index kChunk = 128;

  // As [element][problem].
  Matrix run_of(const Tensor& tensor) const {
    return {tensor.data + first * tensor.stride[0], tensor.stride[1], tensor.stride[0]};
  }

  template <class Body>
  void for_each_run(Grid<V> grid, const Tensor& tensor, Index row, Index rows,
                    const Body& body) const {
    if (!tensor) return;
    const Index columns = tensor.size[2];
    const Matrix start{slice(tensor, first).at(row, 0), tensor.stride[2], tensor.stride[0]};
    if (grid.row_stride == columns && tensor.stride[1] == columns * tensor.stride[2]) {
      return body(grid.data, start, rows * columns);
    }
    for (Index i = 0; i < rows; ++i) {
      body(&grid(i, 0), {start.data + i * tensor.stride[1], start.row_stride, start.column_stride},
           columns);
    }
  }

  void gather(V* to, Matrix from, Index elements) const {
    if constexpr (kIsWide) {
      float buffer[kChunk * kCount];
      if (count < kCount) fill(buffer, 0, std::min(kChunk, elements) * kCount);
      for (Index begin = 0; begin < elements; begin += kChunk) {
        const Index n = std::min(kChunk, elements - begin);
        copy_matrix({buffer, kCount, 1}, from.from(begin, 0), n, count);
        for (Index i = 0; i < n; ++i) to[begin + i] = widen(load<HalfVec>(buffer + i * kCount));
      }
    } else {
      for (Index i = 0; count < kCount && i < elements; ++i) to[i] = V{};
      copy_matrix({reinterpret_cast<float*>(to), kCount, 1}, from, elements, count);
    }
  }

  void scatter(Matrix to, V* from, Index elements) const {
    if constexpr (kIsWide) {
      float buffer[kChunk * kCount];
      for (Index begin = 0; begin < elements; begin += kChunk) {
        const Index n = std::min(kChunk, elements - begin);
        for (Index i = 0; i < n; ++i) store(buffer + i * kCount, narrow(from[begin + i]));
        copy_matrix(to.from(begin, 0), {buffer, kCount, 1}, n, count);
      }
    } else {
      copy_matrix(to, {reinterpret_cast<float*>(from), kCount, 1}, elements, count);
    }
  }
};

}  // namespace tsfast::TSFAST_ISA::cholesky

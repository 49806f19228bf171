// The convolutions of wide layers with fewer multiplications: Toom-Cook's F(2, taps).
//
// Two neighbouring outputs take taps + 1 products of transformed weights and inputs, and not 2
// taps. With finite points p_j and a last one at infinity, and L_j the product of (x - p_l) over l
// != j:
//   U_j = sum over k of w_k p_j^k / L_j(p_j)      V_j = sum over m of d_m [x^m] L_j
//   y_i = sum over j of p_j^i U_j V_j
// Summed over the channels, each point is one matrix product. The weights' gradient is the adjoint.
// Larger tiles would save more, and round several times worse.
#pragma once

#include "simd/matmul.h"

namespace tsfast::TSFAST_ISA::winograd {

template <int kTaps>
struct Transforms {
  static constexpr int kPoints = kTaps + 1;
  float weights[kPoints][kTaps] = {}, inputs[kPoints][kPoints] = {}, outputs[2][kPoints] = {};

  constexpr Transforms() {
    constexpr double kFinite[] = {0, 1, -1, 2, -0.5};
    for (int j = 0; j < kPoints; ++j) {
      double product[kPoints] = {1}, at_point = 1, power = 1;
      for (int l = 0; l < kTaps; ++l) {
        if (l == j) continue;
        for (int m = kTaps; m >= 0; --m)
          product[m] = (m ? product[m - 1] : 0) - kFinite[l] * product[m];
        if (j < kTaps) at_point *= kFinite[j] - kFinite[l];
      }
      for (int m = 0; m < kPoints; ++m) inputs[j][m] = product[m];
      for (int k = 0; j < kTaps && k < kTaps; power *= kFinite[j], ++k)
        weights[j][k] = power / at_point;
      outputs[0][j] = j < kTaps;
      outputs[1][j] = j < kTaps ? kFinite[j] : 1;
    }
    weights[kTaps][kTaps - 1] = 1;
  }
};

// to[j] = the sum over m of matrix(j, m) from[m]. Unrolled, the zeros and ones cost nothing.
template <int kTo, int kFrom, class Entry>
TSFAST_INLINE void apply(Vec (&to)[kTo], const Vec (&from)[kFrom], const Entry& matrix) {
  TSFAST_UNROLL
  for (int j = 0; j < kTo; ++j) {
    to[j] = -Vec{};  // The compiler drops an addition of -0.
    TSFAST_UNROLL
    for (int m = 0; m < kFrom; ++m) {
      if (matrix(j, m) != 0) to[j] += matrix(j, m) * from[m];
    }
  }
}

constexpr Index kColumns = 64;  // Of pairs, at a time.

// Whether the transforms cost less than they save. Rows are [step][width].
inline bool pays(Index taps, Index rows, Index positions, Index width) {
  return (taps == 3 || taps == 5) && width % kLanes == 0 && rows >= 16 &&
         positions >= std::max<Index>(256, 4 * width);
}

inline Index scratch_floats(Index inputs, Index outputs) {
  const Index plane = round_up(inputs * outputs, 16) + 16;
  return 11 * plane + 6 * (inputs + outputs) * kColumns;
}

// For `rows` outputs of a layer, over `steps` output steps.
template <int kTaps>
class Pass {
 public:
  Pass(Index inputs, Index rows, Index steps, Index width, float* scratch)
      : inputs_(inputs),
        rows_(rows),
        steps_(steps),
        width_(width),
        count_(inputs * rows),
        taps_{scratch, round_up(count_, 16) + 16},
        points_(taps_.from(kTaps)),
        transformed_{points_[kPoints], kColumns},
        products_(transformed_.from(kPoints * inputs)) {}

  // With a negative tap step it is the transposed convolution, whose weights lie the other way
  // round.
  void convolve(const Convolution& conv, Index first_row) const {
    const bool is_transposed = conv.tap_step < 0;
    float* const weight = const_cast<float*>(conv.weight) + first_row * conv.weight_row_stride;
    if (is_transposed) {
      for (Index c = 0; c < inputs_; ++c)
        split_taps(c * rows_, weight + c * conv.weight_channel_stride, rows_);
    } else {
      split_taps(0, weight, count_);
    }
    for (Index p = 0; p < count_; p += kLanes) {
      Vec taps[kTaps], points[kPoints];
      TSFAST_UNROLL
      for (int k = 0; k < kTaps; ++k) taps[k] = load(taps_[is_transposed ? kTaps - 1 - k : k] + p);
      apply(points, taps, [](int j, int k) { return kTransforms.weights[j][k]; });
      TSFAST_UNROLL
      for (int j = 0; j < kPoints; ++j) store(points_[j] + p, points[j]);
    }
    const Rows x{const_cast<float*>(conv.input) - is_transposed * (kTaps - 1) * width_,
                 conv.input_stride};
    const Rows y = Rows{conv.output, conv.output_stride}.from(first_row);
    for_each_chunk([&](Range columns) {
      transform_inputs(x, columns);
      for (int j = 0; j < kPoints; ++j) {
        const Matrix u =
            is_transposed ? Matrix{points_[j], 1, rows_} : Matrix{points_[j], inputs_, 1};
        multiply(products_.from(j * rows_), u, matrix_of(transformed_.from(j * inputs_)),
                 {rows_, columns.size(), inputs_});
      }
      for_each_pair(columns, rows_, [&](Index row, Index column, Index at, bool is_whole) {
        Vec products[kPoints], pair[2];
        TSFAST_UNROLL
        for (int j = 0; j < kPoints; ++j) products[j] = load(products_[j * rows_ + row] + column);
        apply(pair, products, [](int i, int j) { return kTransforms.outputs[i][j]; });
        const float bias = conv.bias ? conv.bias[first_row + row] : 0;
        store(y[row] + at, pair[0] + bias);
        if (is_whole) store(y[row] + at + width_, pair[1] + bias);
      });
    });
  }

  // `grad_weight` and `grad_y` start at the first row.
  void weight_gradient(float* grad_weight, bool adds, Rows grad_y, Rows x) const {
    for_each_chunk([&](Range columns) {
      transform_inputs(x, columns);
      for_each_pair(columns, rows_, [&](Index row, Index column, Index at, bool is_whole) {
        const Vec pair[] = {load(grad_y[row] + at),
                            is_whole ? load(grad_y[row] + at + width_) : Vec{}};
        Vec products[kPoints];
        apply(products, pair, [](int j, int i) { return kTransforms.outputs[i][j]; });
        TSFAST_UNROLL
        for (int j = 0; j < kPoints; ++j) store(products_[j * rows_ + row] + column, products[j]);
      });
      for (int j = 0; j < kPoints; ++j) {
        const Rows sums{points_[j], inputs_};
        multiply(sums, matrix_of(products_.from(j * rows_)),
                 matrix_of(transformed_.from(j * inputs_)).transposed(),
                 {rows_, inputs_, columns.size()}, added_to(columns.begin > 0 ? sums : Rows{}));
      }
    });
    for (Index p = 0; p < count_; p += kLanes) {
      Vec points[kPoints], taps[kTaps];
      TSFAST_UNROLL
      for (int j = 0; j < kPoints; ++j) points[j] = load(points_[j] + p);
      apply(taps, points, [](int k, int j) { return kTransforms.weights[j][k]; });
      TSFAST_UNROLL
      for (int k = 0; k < kTaps; ++k) store(taps_[k] + p, taps[k]);
    }
    float* const merged = adds ? points_.data : grad_weight;
    copy_matrix({merged, kTaps, 1}, matrix_of(taps_).transposed(), count_, kTaps);
    if (adds) add(grad_weight, merged, count_ * kTaps);
  }

 private:
  static constexpr int kPoints = kTaps + 1;
  static constexpr Transforms<kTaps> kTransforms{};

  void split_taps(Index at, float* weight, Index count) const {
    copy_matrix(matrix_of(taps_).from(0, at), {weight, 1, kTaps}, kTaps, count);
  }

  // A column is one sample of one pair of steps.
  template <class Body>
  void for_each_chunk(const Body& body) const {
    const Index columns = ceil_div(steps_, 2) * width_;
    for (Index first = 0; first < columns; first += kColumns)
      body(Range{first, std::min(columns, first + kColumns)});
  }

  // Calls body(row, column in the chunk, the first step's place in a row, whether there is a
  // second).
  template <class Body>
  TSFAST_INLINE void for_each_pair(Range columns, Index rows, const Body& body) const {
    Index places[kColumns / kLanes];
    for (Index c = columns.begin; c < columns.end; c += kLanes)
      places[(c - columns.begin) / kLanes] = c + c / width_ * width_;
    const Index end = (steps_ - 1) * width_;
    for (Index row = 0; row < rows; ++row) {
      for (Index c = 0; c < columns.size(); c += kLanes)
        body(row, c, places[c / kLanes], places[c / kLanes] < end);
    }
  }

  void transform_inputs(Rows x, Range columns) const {
    const Index width = width_, inputs = inputs_;
    const Rows to = transformed_;
    for_each_pair(columns, inputs, [=](Index row, Index column, Index at, bool is_whole) {
      Vec steps[kPoints], points[kPoints];
      TSFAST_UNROLL
      for (int m = 0; m < kPoints; ++m)
        steps[m] = m < kTaps || is_whole ? load(x[row] + at + m * width) : Vec{};
      apply(points, steps, [](int j, int m) { return kTransforms.inputs[j][m]; });
      TSFAST_UNROLL
      for (int j = 0; j < kPoints; ++j) store(to[j * inputs + row] + column, points[j]);
    });
  }

  const Index inputs_, rows_, steps_, width_, count_;
  const Rows taps_, points_, transformed_, products_;
};

// Calls body(pass) for the taps, which `pays` has accepted.
template <class Body>
void with_pass(Index taps, Index inputs, Index rows, Index positions, Index width, float* scratch,
               const Body& body) {
  if (taps == 3) return body(Pass<3>(inputs, rows, positions / width, width, scratch));
  body(Pass<5>(inputs, rows, positions / width, width, scratch));
}

}  // namespace tsfast::TSFAST_ISA::winograd

// A dilated convolution of a tile whose rows are [step][sample]. A tap is one product over the rows
// that it reaches, so the zero padding takes no memory and no work.
#pragma once

#include "layers/linear.h"

namespace tsfast::TSFAST_ISA::seasonal {

// A thread's own copy of the weights, in the order that one direction reads them.
class StepConvolution {
 public:
  StepConvolution() = default;

  // `shelves` gives room for the weights and, unless `is_forward`, for their gradient.
  StepConvolution(const Tensor& weight, float* bias, Index dilation, bool is_forward,
                  Shelves& shelves)
      : bias_(bias),
        maps_(weight.size[0]),
        channels_(weight.size[1]),
        taps_(weight.size[2]),
        dilation_(dilation),
        packed_(shelves.take_flat(round_up(weight.count, 16))),
        sums_(is_forward ? nullptr : shelves.take_flat(round_up(weight.count, 16))) {
    if (!packed_) return;
    for (Index tap = 0; tap < taps_; ++tap) {
      const Matrix own{weight.data + tap, channels_ * taps_, taps_};
      is_forward ? copy_matrix({part(packed_, tap), maps_, 1}, own.transposed(), channels_, maps_)
                 : copy_matrix({part(packed_, tap), channels_, 1}, own, maps_, channels_);
    }
    if (sums_) fill(sums_, 0, weight.count);
  }

  void forward(Rows y, Rows x, Index steps, Index samples) const {
    if (taps_ % 2 == 0) fill_rows(y, steps * samples, maps_, bias_);
    for_each_tap(steps, samples, [&](Index tap, Index row, Index from, Index rows, bool is_first) {
      multiply(y.from(row), matrix_of(x.from(from)), {part(packed_, tap), maps_, 1},
               {rows, maps_, channels_}, is_first ? with_bias(bias_) : added_to(y.from(row)));
    });
  }

  // grad_x = the gradient + `residual`, if that has data. The weights' gradient is kept until
  // `flush`.
  void backward(Rows grad_x, Rows grad_y, Rows x, Index steps, Index samples, Rows residual,
                bool wants_weight, float* grad_bias) const {
    if (grad_bias) sum_columns(grad_bias, grad_y, steps * samples, {0, maps_}, true);
    if (taps_ % 2 == 0) {
      residual.data ? copy(grad_x.data, residual.data, steps * samples * channels_)
                    : fill_rows(grad_x, steps * samples, channels_, nullptr);
    }
    for_each_tap(steps, samples, [&](Index tap, Index row, Index from, Index rows, bool is_first) {
      const Linear layer{part(packed_, tap), nullptr, maps_, channels_};
      layer.backward(grad_x.from(from), grad_y.from(row), rows,
                     added_to(is_first ? residual : grad_x.from(from)));
      if (wants_weight)
        layer.with(part(sums_, tap), nullptr).collect(grad_y.from(row), x.from(from), rows);
    });
  }

  void flush(float* grad_weight) const {
    if (grad_weight)
      copy_matrix({grad_weight, taps_, 1}, {sums_, 1, maps_ * channels_}, maps_ * channels_, taps_);
  }

 private:
  float* part(float* all, Index tap) const { return all + tap * maps_ * channels_; }

  static void fill_rows(Rows to, Index rows, Index width, const float* values) {
    for (Index row = 0; row < rows; ++row)
      values ? copy(to[row], values, width) : fill(to[row], 0, width);
  }

  // Calls body(tap, its first output row, its first input row, how many, whether it covers all rows
  // and comes first). The middle one of an odd number does.
  template <class Body>
  void for_each_tap(Index steps, Index samples, const Body& body) const {
    for (Index i = 0; i < taps_; ++i) {
      const Index tap = (i + taps_ / 2) % taps_,
                  shift = tap * dilation_ - dilation_ * (taps_ - 1) / 2;
      const Index begin = std::max<Index>(0, -shift), end = std::min(steps, steps - shift);
      if (begin < end)
        body(tap, begin * samples, (begin + shift) * samples, (end - begin) * samples,
             i == 0 && taps_ % 2);
    }
  }

  float* bias_;
  Index maps_, channels_, taps_, dilation_;
  float *packed_, *sums_;
};

}  // namespace tsfast::TSFAST_ISA::seasonal

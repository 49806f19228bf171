// One level of lifting on some channels of one sample.
//
// Both directions and both orders are the same two steps on the even and the odd half: one half
// takes a filter of the other, and then the other takes a filter of the result. The backward pass
// runs them again, which costs less than fetching their activations from memory.
#pragma once

#include "ops/lifting/filter.h"

namespace tsfast::TSFAST_ISA::lifting {

enum Half { kEven, kOdd };  // Also the approximation and the detail.

// Each as [channel][time]. A result without data is not written.
struct Halves {
  Matrix of[2];

  static Halves interleaved(Matrix whole) {
    if (!whole.data) return {};
    return {{{whole.data, whole.row_stride, 2 * whole.column_stride},
             {whole.at(0, 1), whole.row_stride, 2 * whole.column_stride}}};
  }
};

class Level {
 public:
  using Declared = declared::lifting::Filter;

  Level(const Declared& predict, const Declared& update, bool merges, bool update_first,
        Index length)
      : filters_{&update, &predict},
        merges_(merges),
        first_(merges == update_first ? kOdd : kEven),
        length_(length),
        margin_(round_up(std::max(predict.weight.size[2], update.weight.size[2]), kLanes)),
        stride_(padded_row(length + 2 * margin_)) {}

  // A layer norm ties all of a sample's channels together.
  bool ties_channels() const {
    return filters_[kEven]->kind == Kind::kNormalised || filters_[kOdd]->kind == Kind::kNormalised;
  }
  Index scratch_floats(Index channels) const {
    return (5 + 2 * Filter::kBuffers) * channels * stride_;
  }
  static double cycles(double series, Index length) {
    return 140 * series * ceil_div(length, kLanes);
  }

  void forward(Halves to, Halves from, Range channels, float* scratch) const {
    const Work work{*this, channels, scratch};
    const int second = 1 - first_;
    work.read(from, 0);
    work.filter(first_, 2).forward<false>(work.buffer(second), work.buffer(first_));
    work.filter(second, 2).forward<false>(work.buffer(first_), work.buffer(second));
    work.write(to, 0);
  }

  // `grads` are this thread's sums for the update and the predict filter, by the half they change.
  void backward(Halves grad_from, Halves grad_to, Halves from, const Parameters (&grads)[2],
                Range channels, float* scratch) const {
    constexpr int kGrads = 2, kUnused = 4;
    const Work work{*this, channels, scratch};
    const int first = first_, second = 1 - first;
    Filter early = work.filter(first, 5), late = work.filter(second, 5 + Filter::kBuffers);
    work.read(from, 0);
    early.forward<true>(work.buffer(second), work.buffer(first));
    fill(work.buffer(kUnused).data, 0, channels.size() * stride_ - margin_);
    late.forward<true>(work.buffer(first), work.buffer(kUnused));

    work.read(grad_to, kGrads);
    const Rows grad_first = work.buffer(kGrads + first), grad_second = work.buffer(kGrads + second);
    late.backward(work.buffer(first), grad_second, grad_first, grads[second]);
    early.backward(work.buffer(second), grad_first,
                   grad_from.of[second].data ? grad_second : Rows{}, grads[first]);
    work.write(grad_from, kGrads);
  }

  static Parameters sums_of(const Declared& grads, const SharedGradients& shared, Team team) {
    return {shared.of(grads.weight, team), shared.of(grads.bias, team),
            shared.of(grads.second_weight, team), shared.of(grads.second_bias, team)};
  }

 private:
  struct Work {
    const Level& level;
    Range channels;
    float* scratch;

    Rows buffer(int index) const {
      return {scratch + index * channels.size() * level.stride_ + level.margin_, level.stride_};
    }

    Filter filter(int target, int first_buffer) const {
      const Declared& own = *level.filters_[target];
      return Filter(own.kind,
                    {own.weight.data, own.bias.data, own.second_weight.data, own.second_bias.data},
                    own.weight.size[2], level.length_, channels,
                    (target == kOdd) == level.merges_ ? 1.0f : -1.0f, buffer(first_buffer));
    }

    void read(const Halves& from, int first_buffer) const {
      for (int half : {kEven, kOdd}) {
        copy_matrix(matrix_of(buffer(first_buffer + half)), from.of[half].from(channels.begin, 0),
                    channels.size(), level.length_);
      }
    }

    void write(const Halves& to, int first_buffer) const {
      for (int half : {kEven, kOdd}) {
        if (!to.of[half].data) continue;
        copy_matrix(to.of[half].from(channels.begin, 0), matrix_of(buffer(first_buffer + half)),
                    channels.size(), level.length_);
      }
    }
  };

  const Declared* const filters_[2];  // By the half that each changes.
  const bool merges_;
  const int first_;  // The half that changes first.
  const Index length_, margin_, stride_;
};

// A sample of a [batch, time, channels] tensor as [channel][time], for reading and for writing.
inline Matrix source_of(const Tensor& tensor, Index sample) {
  return slice(tensor, sample).transposed();
}
inline Matrix target_of(const Tensor& tensor, Index sample) {
  return tensor ? source_of(tensor, sample) : Matrix{};
}

}  // namespace tsfast::TSFAST_ISA::lifting

// One level of lifting on some channels of some samples.
//
// Both directions and both orders are the same two steps on the even and the odd half: one half
// takes a filter of the other, and then the other takes a filter of the result. The backward pass
// runs them again, which costs less than fetching their activations from memory.
#pragma once

#include "ops/lifting/lanes.h"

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
        taps_(std::max(predict.weight.size[2], update.weight.size[2])),
        margin_(round_up(taps_, kLanes)),
        stride_(padded_row(length + 2 * margin_)) {}

  // A layer norm ties all of a sample's channels together.
  bool ties_channels() const {
    return filters_[kEven]->kind == Kind::kNormalised || filters_[kOdd]->kind == Kind::kNormalised;
  }
  // Whether so many samples are faster with one in each lane.
  bool takes_lanes(Index samples, Index channels) const {
    const Index vectors = ceil_div(length_, kLanes);
    return channels * length_ <= 1024 && samples * (vectors + 2) > length_ + 3;
  }
  Index scratch_floats(Index channels) const {
    const Index by_lanes = takes_lanes(kLanes, channels) ? Lanes{*this, {0, channels}}.floats() : 0;
    return std::max((5 + 2 * Filter::kBuffers) * channels * stride_, by_lanes);
  }
  static double cycles(double series, Index length) {
    return 140 * series * ceil_div(length, kLanes);
  }

  // `to` and `from` give a sample's `Halves`, which are evenly spaced.
  template <class To, class From>
  void forward(Range samples, const To& to, const From& from, Range channels,
               float* scratch) const {
    in_groups(
        samples, channels, [&](Index s) { forward(to(s), from(s), channels, scratch); },
        [&](Range group) {
          const Lanes lanes{*this, channels, reinterpret_cast<Vec*>(scratch), group.size()};
          lanes.forward(Group(to, group), Group(from, group));
        });
  }

  // `grads` are this thread's sums for the update and the predict filter, by the half they change.
  template <class GradFrom, class GradTo, class From>
  void backward(Range samples, const GradFrom& grad_from, const GradTo& grad_to, const From& from,
                const Parameters (&grads)[2], Range channels, float* scratch) const {
    in_groups(
        samples, channels,
        [&](Index s) { backward(grad_from(s), grad_to(s), from(s), grads, channels, scratch); },
        [&](Range group) {
          const Lanes lanes{*this, channels, reinterpret_cast<Vec*>(scratch), group.size()};
          lanes.backward(Group(grad_from, group), Group(grad_to, group), Group(from, group), grads);
        });
  }

  static Parameters sums_of(const Declared& grads, const SharedGradients& shared, Team team) {
    return {shared.of(grads.weight, team), shared.of(grads.bias, team),
            shared.of(grads.second_weight, team), shared.of(grads.second_bias, team)};
  }

 private:
  template <class One, class Several>
  void in_groups(Range samples, Range channels, const One& one, const Several& several) const {
    for (Index s = samples.begin; s < samples.end;) {
      const Index count = std::min<Index>(kLanes, samples.end - s);
      const bool is_group = count > 1 && takes_lanes(count, channels.size());
      is_group ? several(Range{s, s + count}) : one(s);
      s += is_group ? count : 1;
    }
  }

  Parameters parameters_of(int target) const {
    const Declared& own = *filters_[target];
    return {own.weight.data, own.bias.data, own.second_weight.data, own.second_bias.data};
  }
  float sign_of(int target) const { return (target == kOdd) == merges_ ? 1.0f : -1.0f; }

  void forward(Halves to, Halves from, Range channels, float* scratch) const {
    const Work work{*this, channels, scratch};
    const int second = 1 - first_;
    work.read(from, 0);
    work.filter(first_, 2).forward<false>(work.buffer(second), work.buffer(first_));
    work.filter(second, 2).forward<false>(work.buffer(first_), work.buffer(second));
    work.write(to, 0);
  }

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

  // The first sample's halves, and how far on the next one's are.
  struct Group {
    template <class Of>
    Group(const Of& of, Range samples) : first(of(samples.begin)) {
      for (int half : {kEven, kOdd}) {
        strides[half] = of(samples.begin + 1).of[half].data - first.of[half].data;
      }
    }

    Halves first;
    Index strides[2];
  };

  struct Lanes {
    const Level& level;
    Range channels;
    Vec* scratch = nullptr;
    Index samples = 0;

    // The sums over taps read seven at a time.
    Index stride() const { return 2 * (level.length_ + level.taps_ + 7) + 1; }
    Index buffers() const { return Filter::kBuffers * channels.size() * level.length_; }
    Index floats() const { return kLanes * (2 * (channels.size() + 1) * stride() + 2 * buffers()); }

    // Of the values, or of their gradients.
    LaneHalf half(int which, bool is_gradient = false) const {
      const Index start = is_gradient * channels.size() * stride() + level.taps_ / 2 * 2;
      return {scratch + start + which, stride()};
    }

    LaneFilter filter(int target, int number) const {
      Vec* const memory = scratch + 2 * channels.size() * stride();
      const Declared& own = *level.filters_[target];
      return LaneFilter(own.kind, level.parameters_of(target), own.weight.size[2], level.length_,
                        channels, level.sign_of(target), memory + number * buffers(),
                        memory + 2 * buffers());
    }

    // Each copy goes along whichever axis is adjacent in the caller's memory.
    void move(const Group& group, bool is_gradient, bool reads) const {
      const Matrix even = group.first.of[kEven], odd = group.first.of[kOdd];
      const bool are_one = even.data && odd.data && even.row_stride == odd.row_stride &&
                           even.column_stride == odd.column_stride &&
                           even.column_stride == 2 * (odd.data - even.data) &&
                           group.strides[kEven] == group.strides[kOdd];
      for (int which = 0; which < 2 - are_one; ++which) {
        if (!group.first.of[which].data) continue;
        Matrix outer = group.first.of[which].from(channels.begin, 0);
        Grid<Vec> inner{half(which, is_gradient).data, stride(), 2};
        Index lines = channels.size(), count = level.length_;
        if (are_one) outer.column_stride /= 2, inner.column_stride = 1, count *= 2;
        if (outer.column_stride != 1 && outer.row_stride == 1) {
          outer = outer.transposed(), inner = inner.transposed(), std::swap(lines, count);
        }
        const Index joined = outer.row_stride == count * outer.column_stride ? lines : 1;
        for (Index line = 0; line < lines; line += joined) {
          const Matrix theirs{outer.at(line, 0), outer.column_stride, group.strides[which]};
          (this->*(reads ? &Lanes::turn<true> : &Lanes::turn<false>))(theirs, inner.from(line, 0),
                                                                      joined, count);
        }
      }
    }

    // `theirs` is [value][sample], with the values of all lines in a row. Short lines would each
    // leave a transposition ragged, so they pass through a buffer together.
    template <bool kReads>
    void turn(Matrix theirs, Grid<Vec> ours, Index lines, Index count) const {
      constexpr Index kPiece = 96;
      Vec piece[kPiece];
      const Matrix staged{reinterpret_cast<float*>(piece), kLanes, 1};
      if (kReads && samples < kLanes) std::fill_n(piece, std::min(kPiece, lines * count), Vec{});
      for (Index start = 0, i = 0; start < lines * count; start += kPiece) {
        const Index size = std::min(kPiece, lines * count - start);
        if (kReads) copy_matrix(staged, theirs.from(start, 0), size, samples);
        for (Index k = 0; k < size; ++k) {
          (kReads ? ours(0, i) : piece[k]) = kReads ? piece[k] : ours(0, i);
          if (++i == count) i = 0, ours = ours.from(1, 0);
        }
        if (!kReads) copy_matrix(theirs.from(start, 0), staged, size, samples);
      }
    }

    void forward(const Group& to, const Group& from) const {
      const int first = level.first_, second = 1 - first;
      move(from, false, true);
      filter(first, 0).forward(half(second), half(first));
      filter(second, 0).forward(half(first), half(second));
      move(to, false, false);
    }

    void backward(const Group& grad_from, const Group& grad_to, const Group& from,
                  const Parameters (&grads)[2]) const {
      const int first = level.first_, second = 1 - first;
      LaneFilter early = filter(first, 0), late = filter(second, 1);
      move(from, false, true);
      early.forward(half(second), half(first));
      late.forward(half(first), {});
      move(grad_to, true, true);
      late.backward(half(first), half(second, true), half(first, true), grads[second]);
      const bool is_wanted = grad_from.first.of[second].data;
      early.backward(half(second), half(first, true), is_wanted ? half(second, true) : LaneHalf{},
                     grads[first]);
      move(grad_from, true, false);
    }
  };

  struct Work {
    const Level& level;
    Range channels;
    float* scratch;

    Rows buffer(int index) const {
      return {scratch + index * channels.size() * level.stride_ + level.margin_, level.stride_};
    }

    Filter filter(int target, int first_buffer) const {
      const Declared& own = *level.filters_[target];
      return Filter(own.kind, level.parameters_of(target), own.weight.size[2], level.length_,
                    channels, level.sign_of(target), buffer(first_buffer));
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
  const Index length_, taps_, margin_, stride_;
};

// A sample of a [batch, time, channels] tensor as [channel][time], for reading and for writing.
inline Matrix source_of(const Tensor& tensor, Index sample) {
  return slice(tensor, sample).transposed();
}
inline Matrix target_of(const Tensor& tensor, Index sample) {
  return tensor ? source_of(tensor, sample) : Matrix{};
}

// The floats that any of a transform's levels needs.
template <class Plan>
Index largest_scratch(const Plan& plan) {
  Index most = 0;
  for (Index i = 0; i < plan.levels; ++i) {
    most = std::max(most, plan.level(i).scratch_floats(plan.channels));
  }
  return most;
}

}  // namespace tsfast::TSFAST_ISA::lifting

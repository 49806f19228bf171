// One lifting filter on some channels of one sample, forward and backward.
//
// Each channel is a row over time, so a tap is an offset and its weight a broadcast. Rows have
// slack on both sides. Vector loops run into it, and sums mask it out.
#pragma once

#include "declared/lifting.h"
#include "simd/convolve.h"
#include "simd/copy.h"
#include "simd/math.h"
#include "simd/wide.h"

namespace tsfast::TSFAST_ISA::lifting {

using Kind = declared::lifting::Filter::Kind;
constexpr double kNormEps = 1e-5;

// A filter's parameters, or their gradients. The last two belong to the norm or the second layer.
struct Parameters {
  float *weight, *bias, *second_weight, *second_bias;
};

// sum over tap of weight[tap] * row[tap * kStep + lane]
template <int kStep>
TSFAST_INLINE Vec correlate(const float* weight, Index taps, const float* row, Vec even) {
  Vec odd = {};
  Index tap = 0;
  for (; tap + 1 < taps; tap += 2) {
    even += weight[tap] * load(row + tap * kStep);
    odd += weight[tap + 1] * load(row + (tap + 1) * kStep);
  }
  if (tap < taps) even += weight[tap] * load(row + tap * kStep);
  return even + odd;
}

// Calls body(position in the padding, the step that it reflects).
template <class Body>
TSFAST_INLINE void for_each_pad(Index taps, Index length, const Body& body) {
  const Index left = taps / 2, period = std::max<Index>(1, 2 * (length - 1));
  for (Index i = 0; i < taps - 1; ++i) {
    const Index pad = i < left ? i - left : length + i - left, distance = std::abs(pad);
    const Index phase = distance < period ? distance : distance % period;
    body(pad, phase < length ? phase : period - phase);
  }
}

class Filter {
 public:
  // What the forward pass leaves for the backward pass: three buffers of rows.
  //   plain:       -      slope
  //   normalised:  GELU   slope
  //   two-layer:   first  second hidden map, and the output
  static constexpr int kBuffers = 3;

  Filter(Kind kind, Parameters parameters, Index taps, Index length, Range channels, float sign,
         Rows memory)
      : kind_(kind),
        parameters_(parameters),
        taps_(taps),
        left_(taps / 2),
        length_(length),
        first_(channels.begin),
        count_(channels.size()),
        sign_(sign),
        values_(memory),
        slopes_{memory[count_], memory.stride},
        outputs_{memory[2 * count_], memory.stride} {}

  // target += sign * filter(source). With kKeeps, `backward` may follow.
  template <bool kKeeps>
  void forward(Rows source, Rows target) {
    for_each_pad(taps_, length_, [&](Index pad, Index step) {
      for (Index c = 0; c < count_; ++c) source[c][pad] = source[c][step];
    });
    switch (kind_) {
      case Kind::kIdentity:
        return plain<kKeeps>(source, target, [](Vec z) { return ValueAndSlope{z, splat(1)}; });
      case Kind::kTanh:
        return plain<kKeeps>(source, target, [](Vec z) {
          const Vec t = tanh(z);
          return ValueAndSlope{t, 1.0f - t * t};
        });
      case Kind::kGelu:
        return plain<kKeeps>(source, target, [](Vec z) { return gelu(z); });
      case Kind::kNormalised:
        return normalised<kKeeps>(source, target);
      case Kind::kTwoLayer:
        return two_layer<kKeeps>(source, target);
    }
  }

  // Adds to the parameters' gradients, and to the source's unless its data is null.
  void backward(Rows source, Rows grad_target, Rows grad_source, Parameters grads) const {
    // First the gradient of each convolved map replaces `slopes_`, and `values_` for a second map.
    if (kind_ == Kind::kTwoLayer) {
      undo_second_layer(grad_target, grads);
    } else if (kind_ == Kind::kNormalised) {
      undo_norm(grad_target, grads);
    } else {
      for (Index c = 0; c < count_; ++c) {
        for (Index p = 0; p < length_; p += kLanes) {
          store(slopes_[c] + p, sign_ * load(grad_target[c] + p) * load(slopes_[c] + p));
        }
      }
    }
    kind_ == Kind::kTwoLayer ? undo_convolution<2>(values_, source, grad_source, grads)
                             : undo_convolution<1>(slopes_, source, grad_source, grads);
  }

 private:
  TSFAST_INLINE Vec convolved(Index map, const float* row) const {
    const Vec bias = parameters_.bias ? splat(parameters_.bias[map]) : Vec{};
    return correlate<1>(parameters_.weight + map * taps_, taps_, row - left_, bias);
  }

  template <bool kKeeps, class Activation>
  void plain(Rows source, Rows target, const Activation& activation) const {
    const float sign = sign_;
    for (Index c = 0; c < count_; ++c) {
      for (Index p = 0; p < length_; p += kLanes) {
        const ValueAndSlope y = activation(convolved(first_ + c, source[c] + p));
        if (kKeeps) store(slopes_[c] + p, y.slope);
        add_to(target[c] + p, sign * y.value);
      }
    }
  }

  // The sum of term(c, p) over all channels and steps.
  template <class Term>
  TSFAST_INLINE double total(const Term& term) const {
    Wide all;
    for (Index c = 0; c < count_; ++c) {
      Vec row = {};
      Index p = 0;
      for (; p + kLanes < length_; p += kLanes) row += term(c, p);
      all += Wide(row + first_lanes(term(c, p), length_ - p));
    }
    return all.total();
  }

  TSFAST_INLINE Vec at_step(const float* table, Index c, Index p) const {
    return load_first(table + c * length_ + p, length_ - p);
  }

  template <bool kKeeps>
  void normalised(Rows source, Rows target) {
    const double size = count_ * length_;
    for (Index c = 0; c < count_; ++c) {
      for (Index p = 0; p < length_; p += kLanes)
        store(values_[c] + p, convolved(c, source[c] + p));
    }
    const float mean = total([&](Index c, Index p) __attribute__((always_inline)) {
                         const ValueAndSlope y = gelu(load(values_[c] + p));
                         store(values_[c] + p, y.value);
                         if (kKeeps) store(slopes_[c] + p, y.slope);
                         return y.value;
                       }) /
                       size;
    const double variance = total([&](Index c, Index p) {
                              const Vec centred = load(values_[c] + p) - mean;
                              return centred * centred;
                            }) /
                            size;
    const float scale = scale_ = 1 / std::sqrt(variance + kNormEps), sign = sign_;
    for (Index c = 0; c < count_; ++c) {
      for (Index p = 0; p < length_; p += kLanes) {
        const Vec unit = (load(values_[c] + p) - mean) * scale;
        if (kKeeps) store(values_[c] + p, unit);
        add_to(target[c] + p, sign * (unit * at_step(parameters_.second_weight, c, p) +
                                      at_step(parameters_.second_bias, c, p)));
      }
    }
  }

  // With u the unit-variance value and h = weight * g:  d GELU = (h - mean(h) - u mean(h u)) / std.
  void undo_norm(Rows grad_target, Parameters grads) const {
    const double size = count_ * length_;
    const float sign = sign_, scale = scale_;
    const auto add_at_step = [&](float* table, Index c, Index p, Vec v) {
      if (table) store_first(table + c * length_ + p, at_step(table, c, p) + v, length_ - p);
    };
    const float mean = total([&](Index c, Index p) __attribute__((always_inline)) {
                         const Vec g = sign * load(grad_target[c] + p);
                         const Vec h = g * at_step(parameters_.second_weight, c, p);
                         add_at_step(grads.second_weight, c, p, g * load(values_[c] + p));
                         add_at_step(grads.second_bias, c, p, g);
                         store(outputs_[c] + p, h);
                         return h;
                       }) /
                       size;
    const float along =
        total([&](Index c, Index p) { return load(outputs_[c] + p) * load(values_[c] + p); }) /
        size;
    for (Index c = 0; c < count_; ++c) {
      for (Index p = 0; p < length_; p += kLanes) {
        const Vec h = load(outputs_[c] + p) - mean - load(values_[c] + p) * along;
        store(slopes_[c] + p, h * scale * load(slopes_[c] + p));
      }
    }
  }

  template <bool kKeeps>
  void two_layer(Rows source, Rows target) const {
    const float sign = sign_;
    for (Index c = 0; c < count_; ++c) {
      const Index map = 2 * (first_ + c);
      for (Index p = 0; p < length_; p += kLanes) {
        const Vec first = convolved(map, source[c] + p), second = convolved(map + 1, source[c] + p);
        store(values_[c] + p, tanh(first));
        store(slopes_[c] + p, tanh(second));
      }
    }
    for (Index c = 0; c < count_; ++c) {
      const float* weight = parameters_.second_weight + 2 * (first_ + c);
      const float w0 = weight[0], w1 = weight[1], bias = parameters_.second_bias[first_ + c];
      for (Index p = 0; p < length_; p += kLanes) {
        const Vec y = tanh(bias + w0 * load(values_[c] + p) + w1 * load(slopes_[c] + p));
        if (kKeeps) store(outputs_[c] + p, y);
        add_to(target[c] + p, sign * y);
      }
    }
  }

  void undo_second_layer(Rows grad_target, Parameters grads) const {
    const float sign = sign_;
    for (Index c = 0; c < count_; ++c) {
      const Index map = 2 * (first_ + c);
      const float w0 = parameters_.second_weight[map], w1 = parameters_.second_weight[map + 1];
      Vec sums[3] = {};
      for (Index p = 0; p < length_; p += kLanes) {
        const Vec y = load(outputs_[c] + p), h0 = load(values_[c] + p), h1 = load(slopes_[c] + p);
        const Vec g = sign * load(grad_target[c] + p) * (1.0f - y * y);
        sums[0] += first_lanes(g * h0, length_ - p);
        sums[1] += first_lanes(g * h1, length_ - p);
        sums[2] += first_lanes(g, length_ - p);
        store(values_[c] + p, g * w0 * (1.0f - h0 * h0));
        store(slopes_[c] + p, g * w1 * (1.0f - h1 * h1));
      }
      const Quad totals = sum4(sums[0], sums[1], sums[2], Vec{});
      for (int i = 0; grads.second_weight && i < 2; ++i) grads.second_weight[map + i] += totals[i];
      if (grads.second_bias) grads.second_bias[first_ + c] += totals[2];
    }
  }

  // Channel c's maps are rows c and, if there are two, count_ + c of `grad`.
  template <int kMaps>
  void undo_convolution(Rows grad, Rows source, Rows grad_source, Parameters grads) const {
    for (Index row = 0; row < kMaps * count_; ++row) {
      for (Index p = kLanes; p < taps_ - 1 + kLanes; p += kLanes) store(grad[row] - p, Vec{});
      for (Index p = 0; p < taps_ - 1; p += kLanes) store(grad[row] + length_ + p, Vec{});
    }
    for (Index c = 0; c < count_; ++c) {
      const Index map = kMaps * (first_ + c);
      for (int m = 0; grads.bias && m < kMaps; ++m)
        grads.bias[map + m] += sum(grad[m * count_ + c], length_);
      for (Index tap = 0; grads.weight && tap < taps_; tap += 4) {
        const float* columns[4];
        for (int i = 0; i < 4; ++i) columns[i] = source[c] - left_ + std::min(tap + i, taps_ - 1);
        dot_tile<kMaps>(grad[c], count_ * grad.stride, columns, {0, length_},
                        grads.weight + map * taps_ + tap, taps_, taps_ - tap);
      }
    }
    if (!grad_source.data) return;
    // The gradient of the padded source goes to `outputs_`, and is then folded onto the steps.
    for (Index c = 0; c < count_; ++c) {
      const float* weight = parameters_.weight + kMaps * (first_ + c) * taps_;
      for (Index p = 0; p < length_ + taps_ - 1; p += kLanes) {
        Vec g = correlate<-1>(weight, taps_, grad[c] + p, Vec{});
        if (kMaps == 2) g = correlate<-1>(weight + taps_, taps_, grad[count_ + c] + p, g);
        store(outputs_[c] + p, g);
      }
    }
    for (Index c = 0; c < count_; ++c) {
      for (Index p = 0; p < length_; p += kLanes)
        add_to(grad_source[c] + p, load(outputs_[c] + left_ + p));
    }
    for_each_pad(taps_, length_, [&](Index pad, Index step) {
      for (Index c = 0; c < count_; ++c) grad_source[c][step] += outputs_[c][left_ + pad];
    });
  }

  const Kind kind_;
  const Parameters parameters_;
  const Index taps_, left_, length_, first_, count_;
  const float sign_;
  const Rows values_, slopes_, outputs_;
  float scale_ = 1;  // 1 / std of the norm.
};

}  // namespace tsfast::TSFAST_ISA::lifting

// One lifting filter with a sample in each lane, for levels too short to fill vectors with steps.
//
// Nothing is masked, and a norm's sums cross no lane. Only the parameters' gradients do.
#pragma once

#include "ops/lifting/filter.h"

namespace tsfast::TSFAST_ISA::lifting {

// A half as (channel, step), with room for the padding. The other half lies between its steps.
struct LaneHalf {
  Vec* data;
  Index stride;

  Vec& operator()(Index c, Index t) const { return data[c * stride + 2 * t]; }
};

class LaneFilter {
 public:
  // The buffers are as those of `Filter`. `line` has room for two padded rows.
  LaneFilter(Kind kind, Parameters parameters, Index taps, Index length, Range channels, float sign,
             Vec* buffers, Vec* line)
      : kind_(kind),
        parameters_(parameters),
        taps_(taps),
        length_(length),
        first_(channels.begin),
        count_(channels.size()),
        sign_(sign),
        values_(buffers),
        slopes_(values_ + count_ * length),
        outputs_(slopes_ + count_ * length),
        line_(line) {}

  // target += sign * filter(source). Without a target's data, it only prepares `backward`.
  void forward(LaneHalf source, LaneHalf target) {
    for_each_pad(taps_, length_, [&](Index pad, Index step) {
      for (Index c = 0; c < count_; ++c) source(c, pad) = source(c, step);
    });
    Vec total = {};
    for (Index c = 0; c < count_; ++c) {
      Vec *values = values_ + c * length_, *slopes = slopes_ + c * length_;
      const Index map = (kind_ == Kind::kTwoLayer ? 2 : 1) * (first_ + c);
      convolve(values, map, &source(c, 0));
      if (kind_ == Kind::kTwoLayer) {
        convolve(slopes, map + 1, &source(c, 0));
        const float w0 = parameters_.second_weight[map], w1 = parameters_.second_weight[map + 1];
        const float bias = parameters_.second_bias[first_ + c];
        for (Index t = 0; t < length_; ++t)
          values[t] = tanh(values[t]), slopes[t] = tanh(slopes[t]);
        for (Index t = 0; t < length_; ++t) {
          outputs_[c * length_ + t] = tanh(bias + w0 * values[t] + w1 * slopes[t]);
        }
      } else if (kind_ == Kind::kIdentity) {
        for (Index t = 0; t < length_; ++t) slopes[t] = splat(1);
      } else if (kind_ == Kind::kTanh) {
        for (Index t = 0; t < length_; ++t) {
          values[t] = tanh(values[t]);
          slopes[t] = 1.0f - values[t] * values[t];
        }
      } else {
        Vec row = {};
        for (Index t = 0; t < length_; ++t) {
          const ValueAndSlope y = gelu(values[t]);
          values[t] = y.value, slopes[t] = y.slope, row += y.value;
        }
        total += row;
      }
    }
    if (kind_ == Kind::kNormalised) standardise(total / size());
    const float sign = sign_;
    for (Index c = 0; target.data && c < count_; ++c) {
      const Vec* y = (kind_ == Kind::kTwoLayer ? outputs_ : values_) + c * length_;
      if (kind_ != Kind::kNormalised) {
        for (Index t = 0; t < length_; ++t) target(c, t) += sign * y[t];
        continue;
      }
      const float* gain = parameters_.second_weight + c * length_;
      const float* shift = parameters_.second_bias + c * length_;
      for (Index t = 0; t < length_; ++t) target(c, t) += sign * (y[t] * gain[t] + shift[t]);
    }
  }

  // Adds to the parameters' gradients, and to the source's unless its data is null.
  void backward(LaneHalf source, LaneHalf grad_target, LaneHalf grad_source, Parameters grads) {
    const float sign = sign_;
    Vec mean = {}, along = {};
    if (kind_ == Kind::kNormalised) undo_gain(grad_target, grads, mean, along);
    Vec *first = line_ + taps_, *second = first + length_ + taps_;
    for (Index t = 0; t < taps_; ++t) line_[t] = first[length_ + t] = second[length_ + t] = Vec{};
    for (Index c = 0; c < count_; ++c) {
      const Vec *values = values_ + c * length_, *slopes = slopes_ + c * length_;
      const Vec* outputs = outputs_ + c * length_;
      const Index map = (kind_ == Kind::kTwoLayer ? 2 : 1) * (first_ + c);
      if (kind_ == Kind::kNormalised) {
        for (Index t = 0; t < length_; ++t) {
          first[t] = (outputs[t] - mean - values[t] * along) * scale_ * slopes[t];
        }
      } else if (kind_ == Kind::kTwoLayer) {
        const float w0 = parameters_.second_weight[map], w1 = parameters_.second_weight[map + 1];
        Vec sums[3] = {};
        for (Index t = 0; t < length_; ++t) {
          const Vec g = sign * grad_target(c, t) * (1.0f - outputs[t] * outputs[t]);
          sums[0] += g * values[t], sums[1] += g * slopes[t], sums[2] += g;
          first[t] = g * w0 * (1.0f - values[t] * values[t]);
          second[t] = g * w1 * (1.0f - slopes[t] * slopes[t]);
        }
        const Quad totals = sum4(sums[0], sums[1], sums[2], Vec{});
        for (int i = 0; grads.second_weight && i < 2; ++i)
          grads.second_weight[map + i] += totals[i];
        if (grads.second_bias) grads.second_bias[first_ + c] += totals[2];
        undo_convolution(second, map + 1, c, source, grad_source, grads);
      } else {
        for (Index t = 0; t < length_; ++t) first[t] = sign * grad_target(c, t) * slopes[t];
      }
      undo_convolution(first, map, c, source, grad_source, grads);
    }
  }

 private:
  float size() const { return count_ * length_; }

  // Calls body(t, start + the sum over taps of weight[tap] * from[t * kStride + tap * kStep]).
  template <int kStride, int kStep, class Body>
  TSFAST_INLINE void correlate(const float* weight, const Vec* from, Index count, Vec start,
                               const Body& body) const {
    const auto tile = [&](Index t, auto size) __attribute__((always_inline)) {
      constexpr int kWidth = decltype(size)::value;
      Vec sums[kWidth];
      TSFAST_UNROLL
      for (int i = 0; i < kWidth; ++i) sums[i] = start;
      const Vec* at = from + t * kStride;
      for (Index tap = 0; tap < taps_; ++tap, at += kStep) {
        TSFAST_UNROLL
        for (int i = 0; i < kWidth; ++i) sums[i] += weight[tap] * at[i * kStride];
      }
      TSFAST_UNROLL
      for (int i = 0; i < kWidth; ++i) body(t + i, sums[i]);
    };
    Index t = 0;
    for (; t + 6 <= count; t += 6) tile(t, std::integral_constant<int, 6>{});
    for (; t < count; ++t) tile(t, std::integral_constant<int, 1>{});
  }

  void convolve(Vec* to, Index map, const Vec* source) const {
    const Vec bias = splat(parameters_.bias ? parameters_.bias[map] : 0);
    correlate<2, 2>(parameters_.weight + map * taps_, source - taps_ / 2 * 2, length_, bias,
                    [to](Index t, Vec total) { to[t] = total; });
  }

  void standardise(Vec mean) {
    Vec squares = {};
    for (Index c = 0; c < count_; ++c) {
      Vec row = {};
      for (Index i = c * length_; i < (c + 1) * length_; ++i) {
        row += (values_[i] - mean) * (values_[i] - mean);
      }
      squares += row;
    }
    const Vec scale = scale_ = 1.0f / square_root(squares / size() + static_cast<float>(kNormEps));
    for (Index i = 0; i < count_ * length_; ++i) values_[i] = (values_[i] - mean) * scale;
  }

  // Leaves h = gain * g in `outputs_`, and gives the means of h and of h times the unit value.
  void undo_gain(LaneHalf grad_target, Parameters grads, Vec& mean, Vec& along) const {
    const float sign = sign_;
    for (Index c = 0; c < count_; ++c) {
      const Index start = c * length_;
      const Vec* values = values_ + start;
      Vec sums = {}, products = {};
      for (Index t = 0; t < length_; ++t) {
        const Vec h = grad_target(c, t) * (sign * parameters_.second_weight[start + t]);
        outputs_[start + t] = h, sums += h, products += h * values[t];
      }
      mean += sums / size(), along += products / size();
      for (Index t = 0; t < length_; t += 2) {
        const Index next = std::min(t + 1, length_ - 1);
        const Vec a = grad_target(c, t), b = grad_target(c, next);
        const Quad totals = sign * sum4(a * values[t], b * values[next], a, b);
        for (Index i = 0; i <= next - t; ++i) {
          if (grads.second_weight) grads.second_weight[start + t + i] += totals[i];
          if (grads.second_bias) grads.second_bias[start + t + i] += totals[2 + i];
        }
      }
    }
  }

  // `grad` is of one map, with zeros on both sides.
  void undo_convolution(const Vec* grad, Index map, Index c, LaneHalf source, LaneHalf grad_source,
                        Parameters grads) const {
    const Index left = taps_ / 2;
    for (Index tap = 0; (grads.weight || grads.bias) && tap < taps_; tap += 7) {
      Vec sums[8] = {};  // The last is the bias's.
      const Vec* window = &source(c, tap - left);
      for (Index t = 0; t < length_; ++t, window += 2) {
        TSFAST_UNROLL
        for (int i = 0; i < 7; ++i) sums[i] += grad[t] * window[2 * i];
        sums[7] += grad[t];
      }
      const Quad totals[] = {sum4(sums[0], sums[1], sums[2], sums[3]),
                             sum4(sums[4], sums[5], sums[6], sums[7])};
      for (Index i = 0; grads.weight && i < std::min<Index>(7, taps_ - tap); ++i) {
        grads.weight[map * taps_ + tap + i] += totals[i / 4][i % 4];
      }
      if (grads.bias && tap == 0) grads.bias[map] += totals[1][3];
    }
    if (!grad_source.data) return;
    Vec* const padded = &grad_source(c, -left);
    for_each_pad(taps_, length_, [&](Index pad, Index) { grad_source(c, pad) = Vec{}; });
    correlate<1, -1>(parameters_.weight + map * taps_, grad, length_ + taps_ - 1, Vec{},
                     [padded](Index t, Vec total) { padded[2 * t] += total; });
    for_each_pad(taps_, length_,
                 [&](Index pad, Index step) { grad_source(c, step) += grad_source(c, pad); });
  }

  const Kind kind_;
  const Parameters parameters_;
  const Index taps_, length_, first_, count_;
  const float sign_;
  Vec *const values_, *const slopes_, *const outputs_, *const line_;
  Vec scale_ = {};  // 1 / std of the norm.
};

}  // namespace tsfast::TSFAST_ISA::lifting

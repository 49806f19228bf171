// Normalising each row by its own mean and variance.
#pragma once

#include <cmath>

#include "layers/linear.h"

namespace tsfast::TSFAST_ISA {

// The mean of term(p, count) over a row. What a term holds past `count` is ignored.
template <class Term>
TSFAST_INLINE float row_mean(Index width, const Term& term) {
  Vec total = {};
  for_each_vector({0, width}, [&](Index p, Index count) __attribute__((always_inline)) {
    total += count < kLanes ? first_lanes(term(p, count), count) : term(p, count);
  });
  return sum(total) / width;
}

// In place. scales[row] receives 1 / std. Each pass takes all rows, so that their sums overlap.
inline void standardise(Rows x, Rows scales, Index rows, Index width, float eps) {
  for (Index row = 0; row < rows; ++row) {
    const float* values = x[row];
    *scales[row] = row_mean(width, [=](Index p, Index n) { return load_first(values + p, n); });
  }
  for (Index row = 0; row < rows; ++row) {
    float* const values = x[row];
    const float mean = *scales[row];
    const float variance = row_mean(width, [=](Index p, Index n) {
      const Vec centred = load_first(values + p, n) - mean;
      store_first(values + p, centred, n);
      return centred * centred;
    });
    *scales[row] = 1 / std::sqrt(variance + eps);
  }
  for (Index row = 0; row < rows; ++row) {
    float* const values = x[row];
    const float scale = *scales[row];
    for_each_vector({0, width}, [=](Index p, Index n) {
      store_first(values + p, load_first(values + p, n) * scale, n);
    });
  }
}

// With u the standardised row and h = grad_y * weight:  d x = (h - mean(h) - u mean(h u)) / std.
// `weight` may be null, and `grad_x` may be `grad_y`.
inline void standardise_backward(Rows grad_x, Rows grad_y, const float* weight, Rows unit,
                                 Rows scales, Index rows, Index width) {
  for (Index row = 0; row < rows; ++row) {
    const float *g = grad_y[row], *u = unit[row];
    const auto h = [=](Index p, Index n) __attribute__((always_inline)) {
      return weight ? load_first(g + p, n) * load_first(weight + p, n) : load_first(g + p, n);
    };
    const float mean = row_mean(width, h), scale = *scales[row];
    const float along =
        row_mean(width, [=](Index p, Index n) { return h(p, n) * load_first(u + p, n); });
    for_each_vector({0, width}, [=](Index p, Index n) {
      store_first(grad_x[row] + p, (h(p, n) - mean - load_first(u + p, n) * along) * scale, n);
    });
  }
}

// The weight and bias of a layer norm, or their gradients.
struct Gain {
  float *weight, *bias;

  void apply(Rows y, Rows unit, Index rows, Index width) const {
    for (Index row = 0; row < rows; ++row) {
      for_each_vector({0, width}, [&](Index p, Index n) {
        const Vec scaled = load_first(unit[row] + p, n) * load_first(weight + p, n);
        store_first(y[row] + p, bias ? scaled + load_first(bias + p, n) : scaled, n);
      });
    }
  }

  void collect(Rows grad_y, Rows unit, Index rows, Index width, bool adds, Team team) const {
    const Range mine = team.share(width);
    if (bias) sum_columns(bias, grad_y, rows, mine, adds);
    if (!weight) return;
    sum_columns(weight, rows, mine, adds, [=](Index row, Index p, Index n) {
      return load_first(grad_y[row] + p, n) * load_first(unit[row] + p, n);
    });
  }
};

}  // namespace tsfast::TSFAST_ISA

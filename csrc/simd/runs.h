// Sums over runs of contiguous floats. Nothing past a run's end is touched.
#pragma once

#include "simd/vec.h"

namespace tsfast::TSFAST_ISA {

// The sum of `count` floats.
inline float sum(const float* values, Index count) {
  Vec sums[4] = {};
  Index i = 0;
  for (; i + 4 * kLanes <= count; i += 4 * kLanes) {
    TSFAST_UNROLL
    for (int k = 0; k < 4; ++k) sums[k] += load(values + i + k * kLanes);
  }
  for (; i < count; i += kLanes) sums[0] += load_first(values + i, count - i);
  return sum((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

inline float dot(const float* a, const float* b, Index count) {
  Vec total = {};
  for_each_vector({0, count},
                  [&](Index p, Index n) { total += load_first(a + p, n) * load_first(b + p, n); });
  return sum(total);
}

inline void add_scaled(float* to, float scale, const float* from, Index count) {
  for_each_vector({0, count}, [=](Index p, Index n) {
    store_first(to + p, load_first(to + p, n) + scale * load_first(from + p, n), n);
  });
}

inline void add(float* to, const float* from, Index count) { add_scaled(to, 1, from, count); }

}  // namespace tsfast::TSFAST_ISA

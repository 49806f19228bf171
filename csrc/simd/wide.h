// float64 counterparts of a vector, for sums that would lose too much in float32.
#pragma once

#include <cmath>
#include <utility>

#include "simd/vec.h"

namespace tsfast::TSFAST_ISA {

TSFAST_INLINE DoubleVec widen(HalfVec v) {
#if defined(__AVX512F__)
  return _mm512_maskz_cvtps_pd(0xff, v);
#elif defined(__AVX2__) && TSFAST_LANES == 8
  return _mm256_cvtps_pd(v);
#else
  return __builtin_convertvector(v, DoubleVec);
#endif
}

TSFAST_INLINE HalfVec narrow(DoubleVec v) { return __builtin_convertvector(v, HalfVec); }

template <class V>
TSFAST_INLINE V square_root(V v) {
#if defined(__AVX512F__)
  if constexpr (std::is_same_v<V, Vec>) return _mm512_maskz_sqrt_ps(0xffff, v);
  if constexpr (std::is_same_v<V, DoubleVec>) return _mm512_maskz_sqrt_pd(0xff, v);
#elif defined(__AVX2__) && TSFAST_LANES == 8
  if constexpr (std::is_same_v<V, Vec>) return _mm256_sqrt_ps(v);
  if constexpr (std::is_same_v<V, DoubleVec>) return _mm256_sqrt_pd(v);
#endif
  TSFAST_UNROLL
  for (unsigned lane = 0; lane < sizeof v / sizeof v[0]; ++lane) v[lane] = std::sqrt(v[lane]);
  return v;
}

// All kLanes lanes of a Vec in float64.
struct Wide {
  DoubleVec low = {}, high = {};

  Wide() = default;
  TSFAST_INLINE Wide(DoubleVec low, DoubleVec high) : low(low), high(high) {}
  TSFAST_INLINE explicit Wide(Vec v)
      : low(widen(half<0>(v, kHalfLanes))), high(widen(half<kLanes / 2>(v, kHalfLanes))) {}

  TSFAST_INLINE Vec rounded() const {
    return join(narrow(low), narrow(high), std::make_index_sequence<kLanes>{});
  }

  double total() const {
    const DoubleVec both = low + high;
    double result = 0;
    for (int lane = 0; lane < kLanes / 2; ++lane) result += both[lane];
    return result;
  }

  TSFAST_INLINE Wide operator+(Wide other) const { return {low + other.low, high + other.high}; }
  TSFAST_INLINE Wide operator-(Wide other) const { return {low - other.low, high - other.high}; }
  TSFAST_INLINE Wide operator*(Wide other) const { return {low * other.low, high * other.high}; }
  TSFAST_INLINE Wide operator/(Wide other) const { return {low / other.low, high / other.high}; }
  TSFAST_INLINE Wide operator*(double factor) const { return {low * factor, high * factor}; }
  TSFAST_INLINE void operator+=(Wide other) { *this = *this + other; }

 private:
  static constexpr std::make_index_sequence<kLanes / 2> kHalfLanes{};

  template <int kFirst, std::size_t... kLane>
  static TSFAST_INLINE HalfVec half(Vec v, std::index_sequence<kLane...>) {
    return __builtin_shufflevector(v, v, (kFirst + kLane)...);
  }
  template <std::size_t... kLane>
  static TSFAST_INLINE Vec join(HalfVec a, HalfVec b, std::index_sequence<kLane...>) {
    return __builtin_shufflevector(a, b, kLane...);
  }
};

}  // namespace tsfast::TSFAST_ISA

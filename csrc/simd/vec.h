// The vector types of the instruction set being compiled, which the build names in TSFAST_ISA.
// See Note [One definition per instruction set].
#pragma once

#include <cstdint>
#include <cstring>
#include <type_traits>

#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "runtime.h"

#define TSFAST_INLINE inline __attribute__((always_inline))
// For loops over a register tile, which must be unrolled for the tile to stay in registers.
#define TSFAST_UNROLL _Pragma("GCC unroll 16")

namespace tsfast::TSFAST_ISA {

constexpr int kLanes = TSFAST_LANES;
#ifdef __aarch64__
constexpr int kRegisters = 32;
#else
constexpr int kRegisters = kLanes == 16 ? 32 : 16;
#endif

typedef float Vec __attribute__((vector_size(4 * kLanes)));
typedef std::int32_t IntVec __attribute__((vector_size(4 * kLanes)));
typedef std::uint32_t UintVec __attribute__((vector_size(4 * kLanes)));
typedef float Quad __attribute__((vector_size(16)));
typedef float HalfVec __attribute__((vector_size(2 * kLanes)));
typedef double DoubleVec __attribute__((vector_size(4 * kLanes)));

template <class V = Vec>
TSFAST_INLINE V load(const float* from) {
  V v;
  std::memcpy(&v, from, sizeof v);
  return v;
}

template <class V>
TSFAST_INLINE void store(float* to, V v) {
  typedef float Unaligned __attribute__((vector_size(sizeof(V)), aligned(4)));
  *reinterpret_cast<Unaligned*>(to) = (Unaligned)v;  // Unlike memcpy, this aliases floats alone.
}

TSFAST_INLINE void add_to(float* to, Vec v) { store(to, load(to) + v); }

// Keeps GCC from loading v again at each use, and from reordering a register tile until it spills.
TSFAST_INLINE Vec in_register(Vec v) {
#if defined(__AVX512F__) || (defined(__x86_64__) && TSFAST_LANES < 16)
  asm("" : "+v"(v));
#endif
  return v;
}

// Hides where a pointer came from. GCC otherwise gives every offset from it a register, and spills.
template <class T>
TSFAST_INLINE T* opaque(T* pointer) {
  asm("" : "+r"(pointer));
  return pointer;
}

TSFAST_INLINE Vec splat(float value) { return value - Vec{}; }

TSFAST_INLINE IntVec lane_index() {
  IntVec index;
  TSFAST_UNROLL
  for (int lane = 0; lane < kLanes; ++lane) index[lane] = lane;
  return index;
}

// The first `count` lanes of v, and zero in the rest, whatever they held.
TSFAST_INLINE Vec first_lanes(Vec v, Index count) {
  return lane_index() < static_cast<int>(std::min<Index>(count, kLanes)) ? v : Vec{};
}

// Loads min(count, kLanes) floats and touches no more.
TSFAST_INLINE Vec load_first(const float* from, Index count) {
  if (count >= kLanes) return load(from);
#if defined(__AVX512F__)
  return _mm512_maskz_loadu_ps((1u << count) - 1, from);
#elif defined(__AVX2__) && TSFAST_LANES == 8
  return _mm256_maskload_ps(from, (__m256i)(lane_index() < static_cast<int>(count)));
#else
  Vec v = {};
  for (int lane = 0; lane < count; ++lane) v[lane] = from[lane];
  return v;
#endif
}

// Stores min(count, kLanes) floats and touches no more.
TSFAST_INLINE void store_first(float* to, Vec v, Index count) {
  if (count >= kLanes) return store(to, v);
#if defined(__AVX512F__)
  _mm512_mask_storeu_ps(to, (1u << count) - 1, v);
#elif defined(__AVX2__) && TSFAST_LANES == 8
  // AVX2's masked store takes over 40 micro-operations on AMD, so overlap plain ones.
  if (count >= 4) {
    const Vec last =
        _mm256_permutevar8x32_ps(v, (__m256i)(lane_index() + static_cast<int>(count - 4)));
    store(to, __builtin_shufflevector(v, v, 0, 1, 2, 3));
    store(to + count - 4, __builtin_shufflevector(last, last, 0, 1, 2, 3));
  } else {
    if (count > 0) to[0] = v[0];
    if (count > 1) to[1] = v[1];
    if (count > 2) to[2] = v[2];
  }
#else
  for (int lane = 0; lane < count; ++lane) to[lane] = v[lane];
#endif
}

// Calls body(offset, count) for each vector of a span, with a constant count for the whole ones.
template <class Body>
TSFAST_INLINE void for_each_vector(Range span, const Body& body) {
  Index p = span.begin;
  for (; p + kLanes <= span.end; p += kLanes) body(p, kLanes);
  if (p < span.end) body(p, span.end - p);
}

constexpr auto kAdd = [](auto x, auto y) { return x + y; };

// Combines a vector's 128-bit parts.
template <class Combine>
TSFAST_INLINE Quad fold(Vec v, [[maybe_unused]] Combine combine) {
#if TSFAST_LANES == 16
  const HalfVec half = combine(__builtin_shufflevector(v, v, 0, 1, 2, 3, 4, 5, 6, 7),
                               __builtin_shufflevector(v, v, 8, 9, 10, 11, 12, 13, 14, 15));
#elif TSFAST_LANES == 8
  const Vec half = v;
#endif
#if TSFAST_LANES > 4
  return combine(__builtin_shufflevector(half, half, 0, 1, 2, 3),
                 __builtin_shufflevector(half, half, 4, 5, 6, 7));
#else
  return v;
#endif
}

TSFAST_INLINE float sum(Vec v) {
  const Quad q = fold(v, kAdd);
  return (q[0] + q[2]) + (q[1] + q[3]);
}

// Combines the lanes of each of four vectors, for a third of the instructions of one at a time.
template <class Combine>
TSFAST_INLINE Quad reduce4(Vec a, Vec b, Vec c, Vec d, Combine combine) {
  const auto pairs = [=](Quad x, Quad y) {
    return combine(__builtin_shufflevector(x, y, 0, 2, 4, 6),
                   __builtin_shufflevector(x, y, 1, 3, 5, 7));
  };
  return pairs(pairs(fold(a, combine), fold(b, combine)),
               pairs(fold(c, combine), fold(d, combine)));
}

TSFAST_INLINE Quad sum4(Vec a, Vec b, Vec c, Vec d) { return reduce4(a, b, c, d, kAdd); }

// It may pass over NaN.
TSFAST_INLINE Quad largest4(Vec a, Vec b, Vec c, Vec d) {
  return reduce4(a, b, c, d, [](auto x, auto y) { return x > y ? x : y; });
}

// Calls body(std::integral_constant<int, n>) for the run-time n in [1, kMax].
template <int kMax, class Body>
TSFAST_INLINE void with_constant(Index n, const Body& body) {
  if constexpr (kMax > 1) {
    if (n < kMax) return with_constant<kMax - 1>(n, body);
  }
  body(std::integral_constant<int, kMax>{});
}

}  // namespace tsfast::TSFAST_ISA

// Elementary functions on vectors. The polynomials are minimax fits whose own error is below
// float32's rounding, so results are good to a few units in the last place. NaN gives NaN.
#pragma once

#include "simd/vec.h"

namespace tsfast::TSFAST_ISA {

// c0 + c1 x + c2 x^2 + ...
template <class... Rest>
TSFAST_INLINE Vec polynomial(Vec x, float c0, Rest... rest) {
  if constexpr (sizeof...(rest) == 0) {
    return splat(c0);
  } else {
    return polynomial(x, rest...) * x + c0;
  }
}

// To [-limit, limit]. NaN stays NaN.
TSFAST_INLINE Vec clamp(Vec x, float limit) {
  const Vec high = in_register(splat(limit)), low = -high;  // Opaque, or GCC blends, not min/max.
  x = low > x ? low : x;
  return high < x ? high : x;
}

TSFAST_INLINE Vec abs(Vec x) { return (Vec)((IntVec)x & 0x7fffffff); }

constexpr float kLog2E = 1.44269504f;
// Adding 1.5 * 2^23 rounds to an integer and leaves it in the low bits, here with the bias.
constexpr float kRounder = 12582912.0f + 127.0f;

// Valid for x <= 87. Below -80 it is exactly zero, so that no product of it is subnormal.
TSFAST_INLINE Vec exp(Vec x) {
  const Vec shifted = x * kLog2E + kRounder;
  const Vec n = shifted - kRounder, power = (Vec)((UintVec)shifted << 23);
  const Vec r = (x - n * 0.693359375f) + n * 2.12194440e-4f;
  const Vec tail = polynomial(r, 4.999999815e-1f, 1.666654361e-1f, 4.166719984e-2f, 8.366522017e-3f,
                              1.388252677e-3f);
  return x < -80.0f ? Vec{} : power * (tail * (r * r) + r) + power;
}

// For a softmax, so x <= 0. It saves two operations, and errs by a further 1e-7 (1 + |x|), which
// is little beside the largest weight of 1.
TSFAST_INLINE Vec exp_of_negative(Vec x) {
  const Vec shifted = x * kLog2E + kRounder, r = x * kLog2E - (shifted - kRounder);
  const Vec power = (Vec)((UintVec)shifted << 23);
  return x < -80.0f ? Vec{}
                    : power * polynomial(r, 1.0f, 6.931469776e-1f, 2.402224208e-1f, 5.550733744e-2f,
                                         9.671512688e-3f, 1.326472725e-3f);
}

// Valid for |x| <= 1, the range of tanh.
TSFAST_INLINE Vec exp_of_unit(Vec x) {
  return polynomial(x, 1.0f, 9.999999544e-1f, 5.000002017e-1f, 1.666675757e-1f, 4.166547428e-2f,
                    8.329403408e-3f, 1.390748751e-3f, 2.042419526e-4f, 2.419624081e-5f);
}

// A rational fit up to 9.2, where float32 saturates. Valid everywhere, to 3e-7 relative.
TSFAST_INLINE Vec tanh(Vec x) {
  x = clamp(x, 9.2f);
  const Vec square = x * x;
  const Vec numerator = polynomial(square, 1.0f, 1.337098373e-01f, 3.483554969e-03f,
                                   2.040708710e-05f, 1.306776829e-08f);
  const Vec denominator = polynomial(square, 1.0f, 4.670430269e-01f, 2.583147520e-02f,
                                     3.265780830e-04f, 7.660592432e-07f);
  return clamp(x * numerator / denominator, 1.0f);
}

struct ValueAndSlope {
  Vec value, slope;
};

// The exact (erf) GELU. Valid everywhere; the normal CDF has an absolute error of about 1e-7.
TSFAST_INLINE ValueAndSlope gelu(Vec x) {
  const Vec bell = exp(x * x * -0.5f);
  const Vec t = 1.0f / (abs(x) * 0.27f + 1.0f);
  const Vec upper_tail = bell * t *
                         polynomial(t, 1.191809388e-1f, 1.635041232e-2f, 3.990478864e-1f,
                                    -4.230341755e-1f, 5.100522019e-1f, -1.215972514e-1f);
  const Vec cdf = x < 0.0f ? upper_tail : 1.0f - upper_tail;
  return {x * cdf, x * bell * 0.398942280f + cdf};
}

}  // namespace tsfast::TSFAST_ISA

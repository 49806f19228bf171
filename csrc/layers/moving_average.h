// A moving average down the rows of a matrix, and what it leaves.
//
// Note [Window sums]
// A running sum that adds one step and subtracts another would carry a NaN, or the rounding error
// of a spike, along the rest of the series. So time is cut into blocks of one window. Every window
// is the end of one block plus the start of the next, which takes two additions per step whatever
// its size, and no subtraction. The replicated padding is a multiple of the first or the last step.
#pragma once

#include "simd/strips.h"
#include "simd/wide.h"

namespace tsfast::TSFAST_ISA {

// The window of step t is [t - left, t + right].
struct Window {
  Index left, right, length;

  static Window of(Index size, Index length) { return {size / 2, (size - 1) / 2, length}; }
  Window mirrored() const { return {right, left, length}; }
  // How often the window of step t holds the first and the last step again as padding.
  Index before(Index t) const { return left - t; }
  Index after(Index t) const { return right - (length - 1 - t); }
};

// How the sums are taken: which columns at a time, and in which type.
struct InFloat64 {
  using Columns = Column;
  using Sum = Wide;
  using Factor = double;
  static constexpr Index kCount = kLanes;
  static TSFAST_INLINE Vec rounded(Wide sum) { return sum.rounded(); }
};

// For a single column.
struct OneByOne {
  struct Columns {
    Index first;
    Columns(Index first, Index) : first(first) {}
    TSFAST_INLINE float load(Rows rows, Index t) const { return rows[t][first]; }
    TSFAST_INLINE void store(Rows rows, Index t, float value) const { rows[t][first] = value; }
  };
  using Sum = double;
  using Factor = double;
  static constexpr Index kCount = 1;
  static TSFAST_INLINE float rounded(double sum) { return sum; }
};

// For whole vectors within a block, whose products have already rounded as much.
struct InFloat32 {
  struct Columns {
    Index first;
    Columns(Index first, Index) : first(first) {}
    TSFAST_INLINE Vec load(Rows rows, Index t) const { return TSFAST_ISA::load(rows[t] + first); }
    TSFAST_INLINE void store(Rows rows, Index t, Vec v) const {
      TSFAST_ISA::store(rows[t] + first, v);
    }
  };
  using Sum = Vec;
  using Factor = float;
  static constexpr Index kCount = kLanes;
  static TSFAST_INLINE Vec rounded(Vec sum) { return sum; }
};

// Calls emit(column, t, the sum of read(column, i) over the steps i of t's window that exist).
// `scratch` has room for a Wide at every step.
template <class How, class Read, class Emit>
TSFAST_INLINE void window_sums(Window window, Index width, float* scratch, const Read read,
                               const Emit emit) {
  using Sum = typename How::Sum;
  Sum* const ends = reinterpret_cast<Sum*>(scratch);
  const Index length = window.length;
  const Index left = std::min(window.left, length - 1), right = std::min(window.right, length - 1);
  for (Index begin = 0; begin < length; begin += left + right + 1) {
    const Index end = std::min(length, begin + left + right + 1);
    const Index low = std::max<Index>(0, begin - left), high = std::min(length, begin + right + 1);
    for (Index first = 0; first < width; first += How::kCount) {
      const typename How::Columns column(first, width);
      Sum sum = {};
      for (Index i = high - 1; i >= low; --i) ends[i - low] = sum = sum + read(column, i);
      sum = Sum{};
      for (Index t = begin; t < end; ++t) {
        emit(column, t, sum + ends[std::max(t - left, low) - low]);
        if (t + right + 1 < length) sum += read(column, t + right + 1);
      }
    }
  }
}

// The same over the series with its padding.
template <class How, class Read, class Emit>
TSFAST_INLINE void padded_sums(Window window, Index width, float* scratch, const Read read,
                               const Emit emit) {
  using Factor = typename How::Factor;
  window_sums<How>(window, width, scratch, read,
                   [=](auto column, Index t, auto sum) __attribute__((always_inline)) {
                     if (window.before(t) > 0) sum += read(column, 0) * Factor(window.before(t));
                     if (window.after(t) > 0)
                       sum += read(column, window.length - 1) * Factor(window.after(t));
                     emit(column, t, sum);
                   });
}

// With kMasked, `counts` has each window's observed points.
template <class How, bool kMasked = false>
void average(Window window, Index width, float* scratch, Rows seasonal, Rows trend, Rows x,
             Rows mask = {}, Rows counts = {}) {
  using Sum = typename How::Sum;
  const typename How::Factor scale = 1.0 / (window.left + window.right + 1);
  padded_sums<How>(
      window, width, scratch,
      [=](auto column, Index t) __attribute__((always_inline)) {
        auto value = column.load(x, t);
        if constexpr (kMasked) value = column.load(mask, t) > 0.0f ? value : Vec{};
        return Sum(value);
      },
      [=](auto column, Index t, Sum sum) __attribute__((always_inline)) {
        const auto mean = How::rounded(kMasked ? sum / Sum(column.load(counts, t)) : sum * scale);
        column.store(seasonal, t, column.load(x, t) - mean);
        column.store(trend, t, mean);
      });
}

// With h = (d trend - d seasonal) / count, a step receives h from every window that holds it.
template <class How, bool kMasked = false>
void average_backward(Window window, Index width, float* scratch, Rows grad, Rows seasonal,
                      Rows trend, Rows mask = {}, Rows counts = {}) {
  using Sum = typename How::Sum;
  using Factor = typename How::Factor;
  const Index last = window.length - 1;
  const Factor scale = kMasked ? 1 : 1.0 / (window.left + window.right + 1);
  const auto read = [=](auto column, Index t) __attribute__((always_inline)) {
    const auto difference = column.load(trend, t) - column.load(seasonal, t);
    return Sum(kMasked ? difference / column.load(counts, t) : difference);
  };
  window_sums<How>(window.mirrored(), width, scratch, read,
                   [=](auto column, Index i, Sum sum) __attribute__((always_inline)) {
                     for (Index t = 0; i == 0 && t <= last && window.before(t) > 0; ++t)
                       sum += read(column, t) * Factor(window.before(t));
                     for (Index t = last; i == last && t >= 0 && window.after(t) > 0; --t)
                       sum += read(column, t) * Factor(window.after(t));
                     auto received = How::rounded(sum * scale);
                     if constexpr (kMasked)
                       received = column.load(mask, i) > 0.0f ? received : Vec{};
                     column.store(grad, i, column.load(seasonal, i) + received);
                   });
}

}  // namespace tsfast::TSFAST_ISA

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

// Calls emit(column, t, the sum of read(column, i) over the steps i of t's window that exist).
template <class Read, class Emit>
TSFAST_INLINE void window_sums(Window window, Index width, Wide* ends, const Read read,
                               const Emit emit) {
  const Index length = window.length;
  const Index left = std::min(window.left, length - 1), right = std::min(window.right, length - 1);
  for (Index begin = 0; begin < length; begin += left + right + 1) {
    const Index end = std::min(length, begin + left + right + 1);
    const Index low = std::max<Index>(0, begin - left), high = std::min(length, begin + right + 1);
    for (Index first = 0; first < width; first += kLanes) {
      const Column column(first, width);
      Wide sum;
      for (Index i = high - 1; i >= low; --i) ends[i - low] = sum = sum + read(column, i);
      sum = {};
      for (Index t = begin; t < end; ++t) {
        emit(column, t, sum + ends[std::max(t - left, low) - low]);
        if (t + right + 1 < length) sum += read(column, t + right + 1);
      }
    }
  }
}

// The same over the series with its padding.
template <class Read, class Emit>
TSFAST_INLINE void padded_sums(Window window, Index width, Wide* ends, const Read read,
                               const Emit emit) {
  window_sums(window, width, ends, read, [=](Column column, Index t, Wide sum) {
    if (window.before(t) > 0) sum += read(column, 0) * window.before(t);
    if (window.after(t) > 0) sum += read(column, window.length - 1) * window.after(t);
    emit(column, t, sum);
  });
}

// `ends` has room for every step. With kMasked, `counts` has each window's observed points.
template <bool kMasked>
void average(Window window, Index width, Wide* ends, Rows seasonal, Rows trend, Rows x,
             Rows mask = {}, Rows counts = {}) {
  const double scale = 1.0 / (window.left + window.right + 1);
  padded_sums(
      window, width, ends,
      [=](Column column, Index t) {
        const Vec value = column.load(x, t);
        return Wide(!kMasked ? value : column.load(mask, t) > 0.0f ? value : Vec{});
      },
      [=](Column column, Index t, Wide sum) {
        const Vec mean = (kMasked ? sum / Wide(column.load(counts, t)) : sum * scale).rounded();
        column.store(seasonal, t, column.load(x, t) - mean);
        column.store(trend, t, mean);
      });
}

// With h = (d trend - d seasonal) / count, a step receives h from every window that holds it.
template <bool kMasked>
void average_backward(Window window, Index width, Wide* ends, Rows grad, Rows seasonal, Rows trend,
                      Rows mask = {}, Rows counts = {}) {
  const Index last = window.length - 1;
  const double scale = kMasked ? 1 : 1.0 / (window.left + window.right + 1);
  const auto read = [=](Column column, Index t) {
    const Vec difference = column.load(trend, t) - column.load(seasonal, t);
    return Wide(kMasked ? difference / column.load(counts, t) : difference);
  };
  window_sums(window.mirrored(), width, ends, read, [=](Column column, Index i, Wide sum) {
    for (Index t = 0; i == 0 && t <= last && window.before(t) > 0; ++t) {
      sum += read(column, t) * window.before(t);
    }
    for (Index t = last; i == last && t >= 0 && window.after(t) > 0; --t) {
      sum += read(column, t) * window.after(t);
    }
    Vec received = (sum * scale).rounded();
    if (kMasked) received = column.load(mask, i) > 0.0f ? received : Vec{};
    column.store(grad, i, column.load(seasonal, i) + received);
  });
}

}  // namespace tsfast::TSFAST_ISA

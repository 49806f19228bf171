// A short real DFT down the rows of a matrix, as products whose vectors run along the columns.
//
// Steps t and N - t share a cosine and have opposite sines. Folding them into a sum and a
// difference halves the work. Row 2m of a spectrum is the real part at frequency m, and row 2m + 1
// the other.
#pragma once

#include <cmath>

#include "layers/linear.h"

namespace tsfast::TSFAST_ISA {

class Fourier {
 public:
  explicit Fourier(Index length)
      : length(length), size(length / 2 + 1), memory_(2 * size * size + 2 * length) {
    float *const cosines = basis(2).data, *const sines = cosines + length;
    for (Index turn = 0; turn < size; ++turn) {
      const double angle = 2 * M_PI * turn / length;
      const Index mirror = (length - turn) % length;
      cosines[turn] = cosines[mirror] = std::cos(angle);
      sines[mirror] = turn == mirror ? 0 : std::sin(angle);
      sines[turn] = -sines[mirror];
    }
    for (Index m = 0; m < size; ++m) {
      for (Index t = 0, turn = 0; t < size; ++t, turn += m - (turn + m >= length) * length) {
        *basis(0).at(m, t) = cosines[turn];
        *basis(1).at(m, t) = sines[turn];
      }
    }
  }

  // rfft. `folded` has room for a spectrum. With `from_first`, the first step is taken from all.
  void analyse(Rows spectrum, Rows x, Index columns, Rows folded, bool from_first = false) const {
    for (Index t = 0; t < size; ++t) {
      const bool is_paired = t > 0 && 2 * t < length;
      for_each_vector({0, columns}, [&](Index p, Index n) __attribute__((always_inline)) {
        const Vec origin = from_first ? load_first(x[0] + p, n) : Vec{};
        const Vec early = load_first(x[t] + p, n) - origin;
        const Vec late = is_paired ? load_first(x[length - t] + p, n) - origin : Vec{};
        store_first(folded[2 * t] + p, early + late, n);
        store_first(folded[2 * t + 1] + p, early - late, n);
      });
    }
    apply(spectrum, folded, columns);
  }

  // The adjoint of `analyse`. It is irfft if each frequency has been scaled by `weight`.
  void synthesise(Rows x, Rows spectrum, Index columns, Rows folded) const {
    apply(folded, spectrum, columns);
    for (Index t = 0; t < size; ++t) {
      for_each_vector({0, columns}, [&](Index p, Index n) __attribute__((always_inline)) {
        const Vec even = load_first(folded[2 * t] + p, n),
                  odd = load_first(folded[2 * t + 1] + p, n);
        if (t > 0) store_first(x[length - t] + p, even - odd, n);
        store_first(x[t] + p, even + odd, n);
      });
    }
  }

  float weight(Index m) const { return (m == 0 || 2 * m == length ? 1.0f : 2.0f) / length; }

  const Index length, size;

 private:
  // Both are symmetric.
  Matrix basis(Index part) const { return {memory_[0] + part * size * size, size, 1}; }

  void apply(Rows to, Rows from, Index columns) const {
    for (Index part = 0; part < 2; ++part) {
      multiply({to[part], 2 * to.stride}, basis(part), {from[part], 2 * from.stride, 1},
               {size, columns, size});
    }
  }

  const Scratch memory_;
};

}  // namespace tsfast::TSFAST_ISA

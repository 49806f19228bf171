// The middle of parity_spectral_mix for narrow heads, as one real matrix for a frequency and a
// head.
//
// The correction is linear, so it folds into the weights. With s = 1 for the even result and -1 for
// the odd one, that result is
//   F_even (W_mean + s W_even) / 2 + F_odd (W_mean - s W_odd) / 2 + b_mean + s (b_even - b_odd)
//   / 2.
// A matrix takes a head's [part][parity][channel] to the same, with the scale of irfft folded in
// too.
#pragma once

#include "layers/fourier.h"

namespace tsfast::TSFAST_ISA::seasonal {

class Mixer {
 public:
  Mixer(const Tensor& weight, const Fourier& fourier)
      : fourier_(fourier), heads_(weight.size[1]), width_(weight.size[2]), side_(4 * width_) {}

  // Each matrix has its bias as one more row.
  Index matrix_floats() const { return fourier_.size * heads_ * (side_ + 1) * side_; }
  Index staging_floats() const { return 2 * kBand * (weights() + biases()); }

  // Fills this thread's share of the frequencies.
  void build(float* matrices, float* weight, float* bias, float* staging, Team team) const {
    for_each_band(team.share(fourier_.size), [&](Range band) {
      move(staging, weight, bias, band, true);
      for_each_row(matrices, staging, band,
                   [&](float* row, Index in, float* const* own, float scale, Index p, Index n) {
                     for (int part = 0; part < 2; ++part) {
                       const Term term = term_of(in, part);
                       const auto at = [&](int t) {
                         return load_first(own[term.part] + t * term.branch + p, n);
                       };
                       const Vec mean = at(2) * (term.of_mean * scale);
                       const Vec difference = (at(0) * term.of_even + at(1) * term.of_odd) * scale;
                       store_first(row + 2 * part * width_ + p, mean + difference, n);
                       store_first(row + (2 * part + 1) * width_ + p, mean - difference, n);
                     }
                   });
    });
  }

  // The adjoint of `build`, for all frequencies. Either result may be null.
  void unbuild(float* grad_weight, float* grad_bias, float* grad_matrices, float* staging) const {
    for_each_band({0, fourier_.size}, [&](Range band) {
      fill(staging, 0, staging_floats());
      for_each_row(grad_matrices, staging, band,
                   [&](float* row, Index in, float* const* own, float scale, Index p, Index n) {
                     for (int part = 0; part < 2; ++part) {
                       const Term term = term_of(in, part);
                       const Vec even = load_first(row + 2 * part * width_ + p, n) * scale;
                       const Vec odd = load_first(row + (2 * part + 1) * width_ + p, n) * scale;
                       const auto add_at = [&](int t, Vec v) {
                         float* to = own[term.part] + t * term.branch + p;
                         store_first(to, load_first(to, n) + v, n);
                       };
                       if (term.of_even != 0) add_at(0, (even - odd) * term.of_even);
                       if (term.of_odd != 0) add_at(1, (even - odd) * term.of_odd);
                       add_at(2, (even + odd) * term.of_mean);
                     }
                   });
      move(staging, grad_weight, grad_bias, band, false);
    });
  }

  // In place on a spectrum of [frequency][part][parity][sample][channel]. `inputs` receives it as
  // the matrices take it. `results` has room for one matrix's.
  void forward(float* spectrum, float* inputs, float* results, float* matrices,
               Index samples) const {
    for_each_matrix(spectrum, samples, [&](Index index, float* corner) {
      const Rows matrix = matrix_at(matrices, index), x{inputs + index * samples * side_, side_};
      regroup<true>(x, corner, samples);
      multiply({results, side_}, matrix_of(x), matrix_of(matrix), {samples, side_, side_},
               with_bias(matrix[side_]));
      regroup<false>({results, side_}, corner, samples);
    });
  }

  // In place on the spectrum's gradient. `results` has room for two matrices'.
  void backward(float* spectrum, float* inputs, float* results, float* matrices,
                float* grad_matrices, bool adds, Index samples) const {
    const Rows grad_y{results, side_}, grad_x = grad_y.from(samples);
    for_each_matrix(spectrum, samples, [&](Index index, float* corner) {
      regroup<true>(grad_y, corner, samples);
      if (grad_matrices) {
        const Rows sums = matrix_at(grad_matrices, index),
                   x{inputs + index * samples * side_, side_};
        multiply(sums, transposed(x), matrix_of(grad_y), {side_, side_, samples},
                 added_to(adds ? sums : Rows{}));
        sum_columns(sums[side_], grad_y, samples, {0, side_}, adds);
      }
      multiply(grad_x, matrix_of(grad_y), transposed(matrix_at(matrices, index)),
               {samples, side_, side_});
      regroup<false>(grad_x, corner, samples);
    });
  }

 private:
  static constexpr Index kBand = 4;  // Frequencies at a time.
  static constexpr Index kBias = 4;  // In place of an input's part and parity.

  // Which part of the parameters one block of a matrix is made from, and by which factors.
  struct Term {
    int part;
    Index branch;  // From one branch's parameters to the next's.
    float of_even, of_odd, of_mean;
  };

  Term term_of(Index in, int out_part) const {
    if (in == kBias) return {out_part, biases() / 3, 0.5f, -0.5f, 1};
    const int in_part = in / 2, is_odd = in % 2;
    const float half = in_part == 1 && out_part == 0 ? -0.5f : 0.5f;
    return {in_part ^ out_part, weights() / 3, is_odd ? 0 : half, is_odd ? -half : 0, half};
  }

  Index biases() const { return 3 * heads_ * width_; }
  Index weights() const { return biases() * width_; }
  Rows matrix_at(float* all, Index index) const {
    return {all + index * (side_ + 1) * side_, side_};
  }

  template <class Body>
  static void for_each_band(Range all, const Body& body) {
    for (Index m = all.begin; m < all.end; m += kBand) body(Range{m, std::min(all.end, m + kBand)});
  }

  // The parameters have their frequencies last. Staged, a row holds one part of one frequency.
  void move(float* staging, float* weight, float* bias, Range band, bool inward) const {
    const auto one = [&](float* tensor, Index first, Index count) {
      if (!tensor) return;
      const Matrix inside{staging + first, weights() + biases(), 1},
          outside{tensor + 2 * band.begin, 1, 2 * fourier_.size};
      copy_matrix(inward ? inside : outside, inward ? outside : inside, 2 * band.size(), count);
    };
    one(weight, 0, weights());
    one(bias, weights(), biases());
  }

  // Calls body(a matrix's row, its input's part and parity, the two parts of the first branch's
  // staged parameters, the scale, a vector's first output channel, its count).
  template <class Body>
  TSFAST_INLINE void for_each_row(float* matrices, float* staging, Range band,
                                  const Body& body) const {
    const Rows staged{staging, weights() + biases()};
    for (Index m = band.begin; m < band.end; ++m) {
      const float scale = fourier_.weight(m);
      for (Index head = 0; head < heads_; ++head) {
        const Rows matrix = matrix_at(matrices, m * heads_ + head);
        TSFAST_UNROLL
        for (Index in = 0; in <= kBias; ++in) {
          for (Index i = 0; i < (in == kBias ? 1 : width_); ++i) {
            const Index at = in == kBias ? weights() + head * width_ : (head * width_ + i) * width_;
            float* const own[] = {staged[2 * (m - band.begin)] + at,
                                  staged[2 * (m - band.begin) + 1] + at};
            for_each_vector({0, width_}, [&](Index p, Index n) __attribute__((always_inline)) {
              body(matrix[in * width_ + i], in, own, scale, p, n);
            });
          }
        }
      }
    }
  }

  template <class Body>
  void for_each_matrix(float* spectrum, Index samples, const Body& body) const {
    for (Index m = 0; m < fourier_.size; ++m) {
      for (Index head = 0; head < heads_; ++head) {
        body(m * heads_ + head, spectrum + (4 * m * samples * heads_ + head) * width_);
      }
    }
  }

  template <bool kInward>
  void regroup(Rows rows, float* corner, Index samples) const {
    const Index channels = heads_ * width_;
    for (Index q = 0; q < 4; ++q) {
      const Matrix inside{rows.data + q * width_, side_, 1},
          outside{corner + q * samples * channels, channels, 1};
      copy_matrix(kInward ? inside : outside, kInward ? outside : inside, samples, width_);
    }
  }

  const Fourier& fourier_;
  const Index heads_, width_, side_;
};

}  // namespace tsfast::TSFAST_ISA::seasonal

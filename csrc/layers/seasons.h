// The adaptive decomposition of a tile whose rows are time steps. A row holds several groups of
// `width` columns, and each group is averaged over its own strongest period.
#pragma once

#include "layers/fourier.h"
#include "layers/moving_average.h"

namespace tsfast::TSFAST_ISA {

// In the order of `Frequency` in tsfast/declarations/__init__.py.
enum class Frequency { kFirst, kSecond, kThird, kMean };

class Seasons {
 public:
  // A `window` other than 0 takes the place of every period. `is_inner` says that the input
  // comes from a block's own products.
  Seasons(Index length, Index width, Frequency frequency, Index window, bool will_split,
          bool is_inner)
      : length_(length),
        width_(width),
        is_inner_(is_inner),
        frequency_(frequency),
        window_(window       ? window
                : length < 4 ? length
                             : 0),
        fourier_(will_split && !window_ ? length : 1) {}

  static Index scratch_floats(Index length, Index columns) {
    return round_up(std::max(2 * (length + 2) * columns, 2 * kLanes * length), 16);
  }

  // `periods` receives one for each group. A float holds any that a DFT of this kind can reach.
  void split(Rows seasonal, Rows trend, float* periods, Rows x, Index groups,
             float* scratch) const {
    if (!window_) find_periods(periods, x, groups, scratch);
    for_each_group(groups, [&](auto how, Index g) {
      average<decltype(how)>(window_of(periods, g), width_, scratch, group(seasonal, g),
                             group(trend, g), group(x, g));
    });
  }

  void backward(Rows grad_x, Rows grad_seasonal, Rows grad_trend, const float* periods,
                Index groups, float* scratch) const {
    for_each_group(groups, [&](auto how, Index g) {
      average_backward<decltype(how)>(window_of(periods, g), width_, scratch, group(grad_x, g),
                                      group(grad_seasonal, g), group(grad_trend, g));
    });
  }

 private:
  static constexpr float kTie = 1e-4f;  // As in tsfast/reference/adaptive_decompose.py.

  template <class Body>
  void for_each_group(Index groups, const Body& body) const {
    const bool is_narrow = is_inner_ && width_ % kLanes == 0 && length_ <= 512;
    for (Index g = 0; g < groups; ++g) {
      width_ == 1 ? body(OneByOne{}, g) : is_narrow ? body(InFloat32{}, g) : body(InFloat64{}, g);
    }
  }

  Rows group(Rows rows, Index g) const { return {rows.data + g * width_, rows.stride}; }
  Window window_of(const float* periods, Index g) const {
    return Window::of(window_ ? window_ : static_cast<Index>(periods[g]), length_);
  }

  void find_periods(float* periods, Rows x, Index groups, float* scratch) const {
    const Index columns = groups * width_, count = length_ / 2;
    const Rows spectrum{scratch, columns}, strengths = spectrum.from(2 * fourier_.size);
    // A constant then has no rounding noise to find a period in.
    fourier_.analyse(spectrum, x, columns, strengths, true);
    for (Index m = 1; m <= count; ++m) {
      float* const row = strengths[m];
      for_each_vector({0, columns}, [&](Index p, Index n) {
        const Vec real = load_first(spectrum[2 * m] + p, n),
                  imaginary = load_first(spectrum[2 * m + 1] + p, n);
        const Vec amplitude = square_root(real * real + imaginary * imaginary);
        store_first(row + p, amplitude == amplitude ? amplitude : splat(__builtin_inff()), n);
      });
      for (Index g = 0; width_ > 1 && g < groups; ++g) row[g] = sum(row + g * width_, width_);
    }
    const bool averages = frequency_ == Frequency::kMean;
    const int last = averages ? 2 : static_cast<int>(frequency_);
    for_each_vector({0, groups}, [&](Index g, Index n) {
      Vec best[3] = {}, slack = {};
      for (int rank = 0; rank <= last; ++rank) {
        const Vec first = best[0], second = best[1], never = splat(-__builtin_inff());
        const auto left = [&](Index m) {
          const Vec at = splat(m);
          return (at == first) | (at == second) ? never : load_first(strengths[m] + g, n);
        };
        Vec peak = {}, found = rank ? best[rank - 1] : Vec{};
        for (Index m = 1; m <= count; ++m) peak = left(m) > peak ? left(m) : peak;
        if (rank == 0) slack = peak < __builtin_inff() ? kTie * peak : Vec{};
        // Of equal strengths, the longest period comes first.
        for (Index m = count; m >= 1; --m) found = left(m) >= peak - slack ? splat(m) : found;
        best[rank] = found;
      }
      for (Index i = 0; i < n && i < kLanes; ++i) {
        const auto period = [&](int rank) { return length_ / static_cast<Index>(best[rank][i]); };
        periods[g + i] = averages ? (period(0) + period(1) + period(2)) / 3 : period(last);
      }
    });
  }

  const Index length_, width_;
  const bool is_inner_;
  const Frequency frequency_;
  const Index window_;
  const Fourier fourier_;
};

// Moves samples between a [batch, steps, width] tensor and rows of [sample][column], one for a
// step.
inline void read_steps(float* to, const Tensor& from, Range samples, Index steps, Index width) {
  if (width == 1 && from) {
    return copy_matrix({to, samples.size(), 1},
                       {slice(from, samples.begin).data, from.stride[1], from.stride[0]}, steps,
                       samples.size());
  }
  for (Index s = 0; s < samples.size(); ++s) {
    copy_matrix({to + s * width, samples.size() * width, 1}, slice(from, samples.begin + s), steps,
                width);
  }
}

inline void write_steps(const Tensor& to, float* from, Range samples) {
  const Index width = to.size[2];
  if (width == 1) {
    return copy_matrix({slice(to, samples.begin).data, to.size[1], 1}, {from, 1, samples.size()},
                       samples.size(), to.size[1]);
  }
  for (Index s = 0; to && s < samples.size(); ++s) {
    copy_matrix(slice(to, samples.begin + s), {from + s * width, samples.size() * width, 1},
                to.size[1], width);
  }
}

}  // namespace tsfast::TSFAST_ISA

// spectral_product: all of parity_spectral_mix that lies between the forward and the inverse
// transform.
//
// The corrected branches are Y_mean + D and Y_mean - D, with D = (Y_even - Y_odd) / 2. So with
// A = (F_even / 2, -F_odd / 2, F_mean), Y_mean is A[2] W[2], and D is A[0] W[0] + A[1] W[1].
//
// Frequencies lie across the lanes as (real, imaginary) pairs, which is how the weights are stored.
// A task is a band of frequencies of one head, and owns its part of every gradient. The band's
// spectra stay in cache while the weights stream past, a few channels at a time.
//
// The adjoint of irfft is rfft scaled by c / length, where c is 1 at frequencies 0 and length / 2
// and 2 between, and the adjoint of rfft is irfft scaled by the inverse. The scales cancel in the
// input's gradient, so the caller leaves them out and they are applied to weight and bias alone.
#include "declared/spectral_product.h"
#include "simd/copy.h"

namespace tsfast::TSFAST_ISA {
namespace {

using declared::spectral_product::Call;

constexpr int kTileRows = kRegisters == 32 ? 3 : 2, kTileColumns = kRegisters == 32 ? 4 : 3;
constexpr Index kSamples = 33;  // At a time.
constexpr Index kResidentBytes = Index{3} << 19;

template <int k0, int k1>
TSFAST_INLINE Vec within_pairs(Vec v) {
  return shuffle_quads<k0, k1, k0 + 2, k1 + 2>(v, v, std::make_index_sequence<kLanes>{});
}

TSFAST_INLINE Vec pairs_of(float real, float imaginary) {
  return (lane_index() & 1) == 0 ? splat(real) : splat(imaginary);
}

// Real and imaginary parts of a have sums of their own, so the loop needs no shuffle of b.
template <int kRows, int kColumns>
__attribute__((noinline)) void multiply_tile(Grid<Vec> out, Grid<Vec> a, const Vec* b,
                                             Index depth) {
  Vec real[kRows][kColumns] = {}, imaginary[kRows][kColumns] = {};
  for (Index k = 0; k < depth; ++k) {
    Vec right[kColumns];
    TSFAST_UNROLL
    for (int c = 0; c < kColumns; ++c) right[c] = in_register(b[k * kTileColumns + c]);
    TSFAST_UNROLL
    for (int r = 0; r < kRows; ++r) {
      const Vec* left = &a(r, k);
      const Vec x = within_pairs<0, 0>(*left);
      TSFAST_UNROLL
      for (int c = 0; c < kColumns; ++c) real[r][c] = in_register(real[r][c] + x * right[c]);
      // A second load duplicates lanes for free; a shuffle would not.
      const Vec y = within_pairs<1, 1>(*opaque(left));
      TSFAST_UNROLL
      for (int c = 0; c < kColumns; ++c)
        imaginary[r][c] = in_register(imaginary[r][c] + y * right[c]);
    }
  }
  const Vec signs = pairs_of(-1, 1);
  TSFAST_UNROLL
  for (int r = 0; r < kRows; ++r) {
    TSFAST_UNROLL
    for (int c = 0; c < kColumns; ++c)
      out(r, c) = real[r][c] + signs * within_pairs<1, 0>(imaginary[r][c]);
  }
}

// out = a b, where b is a panel: rows of kTileColumns, of which `columns` are used.
void multiply(Grid<Vec> out, Grid<Vec> a, Grid<Vec> b, Index rows, Index columns, Index depth) {
  with_constant<kTileColumns>(columns, [&](auto width) {
    for (Index row = 0; row < rows; row += kTileRows) {
      with_constant<kTileRows>(rows - row, [&](auto height) {
        multiply_tile<decltype(height)::value, decltype(width)::value>(
            out.from(row, 0), a.from(row, 0), b.data, depth);
      });
    }
  });
}

// One grid for each vector of a band.
struct Band {
  Vec* data;
  Index rows, row_stride;

  Index size() const { return (rows * row_stride) | 1; }  // Odd, like row_stride, for the cache.
  Grid<Vec> operator[](Index j) const { return {data + j * size(), row_stride, 1}; }
};

struct Plan {
  explicit Plan(const Call& call)
      : batch(call.args.spectra.size[0]),
        heads(call.args.weight.size[1]),
        width(call.args.weight.size[2]),
        row(2 * call.args.weight.size[4]),
        vectors(ceil_div(row, kLanes)),
        samples(ceil_div(batch, ceil_div(batch, kSamples))),
        band(band_for(call.threads)),
        per_head(ceil_div(vectors, band)),
        threads(threads_for(call.threads, heads * per_head,
                            4.0 * heads * vectors * batch * width * (width + 4))) {}

  Index band_for(int threads) const {
    const Index fits = std::max<Index>(1, kResidentBytes / (3 * samples * width * sizeof(Vec)));
    return ceil_div(vectors,
                    std::max(ceil_div(vectors, fits), heads % threads ? Index{threads} : 1));
  }

  // A task's buffers, without their memory.
  Band resident() const { return {nullptr, samples, (3 * width) | 1}; }
  Band panel() const { return {nullptr, 3 * std::max(width, samples), kTileColumns}; }
  Index scratch_floats() const { return kLanes * band * (resident().size() + 2 * panel().size()); }

  const Index batch, heads, width;
  const Index row, vectors;  // Floats and vectors in one channel's spectrum.
  const Index samples, band, per_head;
  const int threads;
};

class Task {
 public:
  Task(const Call& call, const Plan& plan, Index item, Vec* scratch)
      : call_(call),
        plan_(plan),
        e_(plan.width),
        head_(item / plan.per_head),
        first_(item % plan.per_head * plan.band * kLanes),
        floats_(std::min(plan.band * kLanes, plan.row - first_)),
        parity_(plan.heads * e_ * plan.row),
        resident_(plan.resident()),
        panel_(plan.panel()),
        result_(plan.panel()) {
    resident_.data = scratch;
    panel_.data = resident_[plan.band].data;
    result_.data = panel_[plan.band].data;
  }

  void forward(Range samples) const {
    const Index count = samples.size();
    pack_inputs(samples, {0, e_}, splat(0.5f), [&](Index j, int t, Index b, Index i) -> Vec& {
      return resident_[j](b, t * e_ + i);
    });
    for (Index first = 0; first < e_; first += kTileColumns) {
      const Index columns = std::min<Index>(kTileColumns, e_ - first);
      for (int t = 0; t < 3; ++t) {
        for (Index i = 0; i < e_; ++i) {
          for (Index o = 0; o < columns; ++o) {
            const float* weight = weight_at(call_.args.weight, t, i, first + o);
            for_each_vector([&](Index j, Index p) {
              __builtin_prefetch(weight + 2 * e_ * plan_.row + p);
              panel_[j](t * e_ + i, o) = read(weight, p);
            });
          }
        }
      }
      for_each_vector([&](Index j, Index) {
        multiply(result_[j], resident_[j], panel_[j], count, columns, 2 * e_);
        multiply(result_[j].from(count, 0), resident_[j].from(0, 2 * e_), panel_[j].from(2 * e_, 0),
                 count, columns, e_);
        for (Index o = 0; o < columns; ++o) {
          const auto bias = [&](int t) {
            return read(bias_at(call_.args.bias, t, first + o), j * kLanes);
          };
          const Vec difference = 0.5f * (bias(0) - bias(1)), mean = bias(2);
          for (Index b = 0; b < count; ++b)
            result_[j](b, o) += difference, result_[j](count + b, o) += mean;
        }
      });
      for_each_channel(call_.outputs.mixed, samples, {first, first + columns},
                       [&](Index j, Index p, Index b, Index o, float* even) {
                         write(even, p, result_[j](count + b, o) + result_[j](b, o));
                         write(even + parity_, p, result_[j](count + b, o) - result_[j](b, o));
                       });
    }
  }

  // The gradients G of D and of Y_mean stay resident. Then d A = G W^H and d W = A^H G.
  void backward(Range samples) const {
    for_each_channel(call_.outputs.mixed, samples, {0, e_},
                     [&](Index j, Index p, Index b, Index o, float* even) {
                       resident_[j](b, o) = read(even, p) - read(even + parity_, p);
                       resident_[j](b, e_ + o) = read(even, p) + read(even + parity_, p);
                     });
    if (call_.grads.bias) add_bias_gradient(samples);
    for (Index first = 0; first < e_; first += kTileColumns) {
      const Range inputs{first, std::min(e_, first + kTileColumns)};
      if (call_.grads.spectra) write_input_gradient(samples, inputs);
      if (call_.grads.weight) add_weight_gradient(samples, inputs);
    }
  }

 private:
  // Calls body(vector, its first float).
  template <class Body>
  TSFAST_INLINE void for_each_vector(const Body& body) const {
    for (Index j = 0; j * kLanes < floats_; ++j) body(j, j * kLanes);
  }
  TSFAST_INLINE Vec read(const float* band, Index p) const {
    return load_first(band + p, floats_ - p);
  }
  TSFAST_INLINE void write(float* band, Index p, Vec v) const {
    store_first(band + p, v, floats_ - p);
  }

  float* bias_at(const Tensor& bias, int t, Index o) const {
    return bias.data + ((t * plan_.heads + head_) * e_ + o) * plan_.row + first_;
  }
  float* weight_at(const Tensor& weight, int t, Index i, Index o) const {
    return weight.data + (((t * plan_.heads + head_) * e_ + i) * e_ + o) * plan_.row + first_;
  }
  Grid<Vec> incoming(Index j, int t) const { return resident_[j].from(0, t == 2 ? e_ : 0); }

  // Calls body(vector, its first float, sample, channel, the even spectrum's band), counting from
  // the start of each range.
  template <class Body>
  TSFAST_INLINE void for_each_channel(const Tensor& spectra, Range samples, Range channels,
                                      const Body& body) const {
    for (Index b = 0; b < samples.size(); ++b) {
      float* even = slice(spectra, samples.begin + b).at(0, head_ * e_ + channels.begin) + first_;
      for (Index i = 0; i < channels.size(); ++i, even += plan_.row) {
        for_each_vector([&](Index j, Index p) __attribute__((always_inline)) {
          __builtin_prefetch(even + 2 * parity_ + p);
          __builtin_prefetch(even + 3 * parity_ + p);
          body(j, p, b, i, even);
        });
      }
    }
  }

  // place(vector, branch, sample, channel) = A, conjugated if `half` says so.
  template <class Place>
  void pack_inputs(Range samples, Range channels, Vec half, const Place& place) const {
    for_each_channel(call_.args.spectra, samples, channels,
                     [&](Index j, Index p, Index b, Index i, float* even) {
                       const Vec half_even = half * read(even, p),
                                 half_odd = half * read(even + parity_, p);
                       place(j, 0, b, i) = half_even;
                       place(j, 1, b, i) = -half_odd;
                       place(j, 2, b, i) = half_even + half_odd;
                     });
  }

  Vec adjoint_scale(Index p) const {
    const int length = call_.args.steps;
    const IntVec m = (lane_index() + static_cast<int>(first_ + p)) >> 1;
    return m == 0 || 2 * m == length ? splat(1.0f / length) : splat(2.0f / length);
  }

  void add_bias_gradient(Range samples) const {
    for_each_vector([&](Index j, Index p) {
      for (Index o = 0; o < e_; ++o) {
        Vec difference = {}, mean = {};
        for (Index b = 0; b < samples.size(); ++b)
          difference += incoming(j, 0)(b, o), mean += incoming(j, 2)(b, o);
        const Vec sums[] = {0.5f * difference, -0.5f * difference, mean};
        for (int t = 0; t < 3; ++t) {
          float* to = bias_at(call_.grads.bias, t, o);
          write(to, p, adjoint_scale(p) * sums[t] + (samples.begin ? read(to, p) : Vec{}));
        }
      }
    });
  }

  void write_input_gradient(Range samples, Range inputs) const {
    const Index count = samples.size();
    const Vec half_conjugate = pairs_of(0.5f, -0.5f);
    for (int t = 0; t < 3; ++t) {
      for (Index i = 0; i < inputs.size(); ++i) {
        const float* weight = weight_at(call_.args.weight, t, inputs.begin + i, 0);
        for (Index o = 0; o < e_; ++o, weight += plan_.row) {
          for_each_vector([&](Index j, Index p) {
            __builtin_prefetch(weight + 8 * plan_.row + p);
            panel_[j](o, i) = half_conjugate * read(weight, p);
          });
        }
      }
      for_each_vector([&](Index j, Index) {
        multiply(result_[j].from(t * count, 0), incoming(j, t), panel_[j], count, inputs.size(),
                 e_);
      });
    }
    for_each_channel(
        call_.grads.spectra, samples, inputs, [&](Index j, Index p, Index b, Index i, float* even) {
          write(even, p, result_[j](2 * count + b, i) + result_[j](b, i));
          write(even + parity_, p, result_[j](2 * count + b, i) - result_[j](count + b, i));
        });
  }

  void add_weight_gradient(Range samples, Range inputs) const {
    const Index count = samples.size();
    pack_inputs(
        samples, inputs, pairs_of(0.5f, -0.5f),
        [&](Index j, int t, Index b, Index i) -> Vec& { return panel_[j](t * count + b, i); });
    for (int t = 0; t < 3; ++t) {
      for_each_vector([&](Index j, Index) {
        multiply(result_[j], incoming(j, t).transposed(), panel_[j].from(t * count, 0), e_,
                 inputs.size(), count);
      });
      for (Index i = 0; i < inputs.size(); ++i) {
        float* to = weight_at(call_.grads.weight, t, inputs.begin + i, 0);
        for (Index o = 0; o < e_; ++o, to += plan_.row) {
          for_each_vector([&](Index j, Index p) {
            __builtin_prefetch(to + 8 * plan_.row + p, 1);
            write(to, p,
                  adjoint_scale(p) * result_[j](o, i) + (samples.begin ? read(to, p) : Vec{}));
          });
        }
      }
    }
  }

  const Call& call_;
  const Plan& plan_;
  const Index e_, head_;
  const Index first_, floats_;  // The band within a channel's spectrum.
  const Index parity_;          // From an even spectrum to the odd one.
  Band resident_, panel_, result_;
};

template <bool kForward>
void run(const Call& call) {
  const Plan plan(call);
  const Scratch scratch(plan.scratch_floats(), plan.threads);
  parallel(plan.threads, [&](Team team) {
    const Range mine = team.share(plan.heads * plan.per_head);
    for (Index item = mine.begin; item < mine.end; ++item) {
      const Task task(call, plan, item, scratch.as<Vec>(team.rank));
      for (Index first = 0; first < plan.batch; first += plan.samples) {
        const Range samples{first, std::min(plan.batch, first + plan.samples)};
        kForward ? task.forward(samples) : task.backward(samples);
      }
    }
  });
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(spectral_product, run<true>, run<false>)

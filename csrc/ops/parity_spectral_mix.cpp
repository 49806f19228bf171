// parity_spectral_mix: all that lies between the forward and the inverse transform.
//   inputs:  spectra [batch, 2, channels, 2M] of the even and the odd steps, weight, bias
//   options: the length of the transform
//   outputs: the corrected spectra, in the same layout
//
// The corrected branches are Y_mean + D and Y_mean - D, with D = (Y_even - Y_odd) / 2. So with
// A = (F_even / 2, -F_odd / 2, F_mean), Y_mean is A[2] W[2], and D is A[0] W[0] + A[1] W[1].
//
// Frequencies lie across the lanes as (real, imaginary) pairs, which is how the weights are stored.
// A task is one vector of frequencies of one head. It owns its part of every gradient.
//
// The adjoint of irfft is rfft scaled by c / length, where c is 1 at frequencies 0 and length / 2
// and 2 between, and the adjoint of rfft is irfft scaled by the inverse. The scales cancel in the
// input's gradient, so the caller leaves them out and they are applied to weight and bias alone.
#include "simd/copy.h"

namespace tsfast::TSFAST_ISA {
namespace {

constexpr int kTileRows = kRegisters == 32 ? 3 : 2, kTileColumns = kRegisters == 32 ? 4 : 3;
constexpr Index kSamples = 24;  // At a time, so that their spectra stay in cache.

template <int k0, int k1>
TSFAST_INLINE Vec within_pairs(Vec v) {
  return shuffle_quads<k0, k1, k0 + 2, k1 + 2>(v, v, std::make_index_sequence<kLanes>{});
}

TSFAST_INLINE Vec pairs_of(float real, float imaginary) {
  return (lane_index() & 1) == 0 ? splat(real) : splat(imaginary);
}

// out (+)= a b, with a conjugated if `conjugates`.
struct Product {
  Grid<Vec> a, b, out;
  Index depth;
  bool conjugates, accumulates;
};

// Real and imaginary parts of a have sums of their own, so the loop needs no shuffle of b.
template <int kRows, int kColumns>
__attribute__((noinline)) void multiply_tile(const Product& product, Index row, Index column) {
  const Grid<Vec> a = product.a.from(row, 0), b = product.b.from(0, column);
  Vec real[kRows][kColumns] = {}, imaginary[kRows][kColumns] = {};
  for (Index k = 0; k < product.depth; ++k) {
    Vec right[kColumns];
    TSFAST_UNROLL
    for (int c = 0; c < kColumns; ++c) right[c] = in_register(b(k, c));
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
  const Vec signs = product.conjugates ? pairs_of(1, -1) : pairs_of(-1, 1);
  const Grid<Vec> out = product.out.from(row, column);
  TSFAST_UNROLL
  for (int r = 0; r < kRows; ++r) {
    TSFAST_UNROLL
    for (int c = 0; c < kColumns; ++c) {
      const Vec value = real[r][c] + signs * within_pairs<1, 0>(imaginary[r][c]);
      out(r, c) = product.accumulates ? out(r, c) + value : value;
    }
  }
}

void multiply(const Product& product, Index rows, Index columns) {
  for (Index column = 0; column < columns; column += kTileColumns) {
    with_constant<kTileColumns>(columns - column, [&](auto width) {
      for (Index row = 0; row < rows; row += kTileRows) {
        with_constant<kTileRows>(rows - row, [&](auto height) {
          multiply_tile<decltype(height)::value, decltype(width)::value>(product, row, column);
        });
      }
    });
  }
}

struct Plan {
  explicit Plan(const Call& call)
      : batch(call.inputs[0].size[0]),
        heads(call.inputs[1].size[1]),
        width(call.inputs[1].size[2]),
        row(2 * call.inputs[1].size[4]),
        per_head(ceil_div(row, kLanes)),
        threads(
            threads_for(call, heads * per_head, 4.0 * heads * per_head * batch * width * width)) {}

  // Odd strides, so that a column spreads over all cache sets.
  Index weight_stride() const { return width | 1; }
  Index sample_stride() const { return (3 * width) | 1; }

  const Index batch, heads, width;
  const Index row;  // Floats in one channel's spectrum.
  const Index per_head;
  const int threads;
};

class Task {
 public:
  static Index scratch_floats(const Plan& plan) {
    return kLanes * (3 * kSamples * plan.sample_stride() + 3 * plan.width * plan.weight_stride() +
                     2 * plan.width);
  }

  Task(const Call& call, const Plan& plan, Index item, Vec* scratch)
      : call_(call),
        plan_(plan),
        e_(plan.width),
        head_(item / plan.per_head),
        first_(item % plan.per_head * kLanes),
        count_(plan.row - first_),
        a_{scratch, plan.sample_stride(), 1},
        y_(a_.from(kSamples, 0)),
        grad_a_(y_.from(kSamples, 0)),
        weights_{&grad_a_(kSamples, 0), plan.weight_stride(), 1},
        biases_(&weights_(3 * e_, 0)) {}

  void forward() const {
    pack_weights(splat(1));
    for (Index o = 0; o < e_; ++o) {
      const auto bias = [&](int t) { return load_first(bias_at(call_.inputs[2], t, o), count_); };
      biases_[o] = 0.5f * (bias(0) - bias(1));
      biases_[e_ + o] = bias(2);
    }
    for (Index first = 0; first < plan_.batch; first += kSamples) {
      const Index samples = std::min(kSamples, plan_.batch - first);
      pack_inputs(first, samples);
      multiply({a_, weights_, y_, 2 * e_, false, false}, samples, e_);
      multiply({a_.from(0, 2 * e_), weights_.from(2 * e_, 0), y_.from(0, e_), e_, false, false},
               samples, e_);
      for_each_channel(
          call_.outputs[0], first, samples, [&](Index b, Index o, float* even, float* odd) {
            const Vec difference = y_(b, o) + biases_[o], mean = y_(b, e_ + o) + biases_[e_ + o];
            store_first(even, mean + difference, count_);
            store_first(odd, mean - difference, count_);
          });
    }
  }

  // With y_ the gradients of D and Y_mean:  d A = y_ W^H,  d W = A^H y_.
  void backward(Vec* weight_sums) const {
    const Tensor &grad_x = call_.grads[0], &grad_weight = call_.grads[1],
                 &grad_bias = call_.grads[2];
    const Grid<Vec> sums{weight_sums, weights_.row_stride, 1}, grad_mean = y_.from(0, e_);
    if (grad_x) pack_weights(pairs_of(1, -1));
    for (Index o = 0; o < 2 * e_; ++o) biases_[o] = Vec{};
    for (Index first = 0; first < plan_.batch; first += kSamples) {
      const Index samples = std::min(kSamples, plan_.batch - first);
      for_each_channel(
          call_.outputs[0], first, samples, [&](Index b, Index o, float* even, float* odd) {
            const Vec from_even = load_first(even, count_), from_odd = load_first(odd, count_);
            biases_[o] += y_(b, o) = from_even - from_odd;
            biases_[e_ + o] += grad_mean(b, o) = from_even + from_odd;
          });
      if (grad_weight) {
        pack_inputs(first, samples);
        multiply({a_.transposed(), y_, sums, samples, true, first > 0}, 2 * e_, e_);
        multiply({a_.from(0, 2 * e_).transposed(), grad_mean, sums.from(2 * e_, 0), samples, true,
                  first > 0},
                 e_, e_);
      }
      if (!grad_x) continue;
      multiply({y_, weights_.transposed(), grad_a_, e_, false, false}, samples, 2 * e_);
      multiply({grad_mean, weights_.from(2 * e_, 0).transposed(), grad_a_.from(0, 2 * e_), e_,
                false, false},
               samples, e_);
      for_each_channel(grad_x, first, samples, [&](Index b, Index i, float* even, float* odd) {
        store_first(even, 0.5f * (grad_a_(b, 2 * e_ + i) + grad_a_(b, i)), count_);
        store_first(odd, 0.5f * (grad_a_(b, 2 * e_ + i) - grad_a_(b, e_ + i)), count_);
      });
    }

    const Vec scale = adjoint_scale();
    if (grad_weight) {
      for_each_weight(grad_weight, [&](Index row, Index o, float* to) {
        store_first(to, scale * sums(row, o), count_);
      });
    }
    for (Index o = 0; grad_bias && o < e_; ++o) {
      store_first(bias_at(grad_bias, 0, o), 0.5f * scale * biases_[o], count_);
      store_first(bias_at(grad_bias, 1, o), -0.5f * scale * biases_[o], count_);
      store_first(bias_at(grad_bias, 2, o), scale * biases_[e_ + o], count_);
    }
  }

 private:
  Vec adjoint_scale() const {
    const Index length = call_.integer(0);
    Vec scale;
    for (int lane = 0; lane < kLanes; ++lane) {
      const Index m = (first_ + lane) / 2;
      scale[lane] = (m == 0 || 2 * m == length ? 1.0 : 2.0) / length;
    }
    return scale;
  }

  float* bias_at(const Tensor& bias, int branch, Index o) const {
    return bias.data + ((branch * plan_.heads + head_) * e_ + o) * plan_.row + first_;
  }

  // Calls body(branch * e + in, out, address).
  template <class Body>
  TSFAST_INLINE void for_each_weight(const Tensor& weight, const Body& body) const {
    for (Index branch = 0; branch < 3; ++branch) {
      float* at = weight.data + (branch * plan_.heads + head_) * e_ * e_ * plan_.row + first_;
      for (Index row = branch * e_; row < (branch + 1) * e_; ++row) {
        for (Index o = 0; o < e_; ++o, at += plan_.row) body(row, o, at);
      }
    }
  }

  // Calls body(sample, channel, the even spectrum's address, the odd one's).
  template <class Body>
  TSFAST_INLINE void for_each_channel(const Tensor& spectra, Index first, Index samples,
                                      const Body& body) const {
    const Index parity = plan_.heads * e_ * plan_.row;
    for (Index b = 0; b < samples; ++b) {
      float* at = spectra.data + (first + b) * 2 * parity + head_ * e_ * plan_.row + first_;
      for (Index i = 0; i < e_; ++i, at += plan_.row) body(b, i, at, at + parity);
    }
  }

  void pack_weights(Vec signs) const {
    for_each_weight(call_.inputs[1], [&](Index row, Index o, const float* at) {
      weights_(row, o) = signs * load_first(at, count_);
    });
  }

  void pack_inputs(Index first, Index samples) const {
    for_each_channel(call_.inputs[0], first, samples,
                     [&](Index b, Index i, float* even, float* odd) {
                       const Vec half_even = 0.5f * load_first(even, count_),
                                 half_odd = 0.5f * load_first(odd, count_);
                       a_(b, i) = half_even;
                       a_(b, e_ + i) = -half_odd;
                       a_(b, 2 * e_ + i) = half_even + half_odd;
                     });
  }

  const Call& call_;
  const Plan& plan_;
  const Index e_, head_, first_, count_;
  const Grid<Vec> a_, y_, grad_a_, weights_;
  Vec* const biases_;  // Of D, then of Y_mean; or their gradients.
};

template <bool kForward>
void run(const Call& call) {
  const Plan plan(call);
  const Scratch scratch(Task::scratch_floats(plan), plan.threads);
  const Scratch sums(call.grads[1] ? 3 * plan.width * plan.weight_stride() * kLanes : 0,
                     plan.threads);
  parallel(plan.threads, [&](Team team) {
    const Range mine = team.share(plan.heads * plan.per_head);
    for (Index item = mine.begin; item < mine.end; ++item) {
      const Task task(call, plan, item, scratch.as<Vec>(team.rank));
      kForward ? task.forward() : task.backward(sums.as<Vec>(team.rank));
    }
  });
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(parity_spectral_mix, run<true>, run<false>)

// instance_norm: zero mean and unit variance over time, for each channel of each sample.
//
// The moments are taken in one pass, in float64 and around the first observed value, so that a
// large offset costs no accuracy. With y the normalised value, g its gradient and n observed
// points,
//   d x = (g - mean(g) - y mean(g y)) / std + (d mean + y d std) / n.
#include "declared/instance_norm.h"
#include "simd/strips.h"
#include "simd/wide.h"

namespace tsfast::TSFAST_ISA {
namespace {

using declared::instance_norm::Call;

enum Buffer { kMask, kInput, kNormalised, kMean, kStd, kGradient, kBuffers };

// All that is known of kLanes channels of one sample.
struct State {
  Vec origin, count;
  Wide sum, squares;             // Of x - origin.
  Wide grad_sum, grad_products;  // Of g, and of g (x - origin).
  Vec mean, std;
  Vec mean_error;  // What rounding took from the mean.
  Vec scale, slope, constant, mean_grad;

  TSFAST_INLINE Vec centred(Vec x) const { return (x - mean) - mean_error; }
};

template <bool kMasked>
class Normaliser {
 public:
  Normaliser(const Call& call, const Strip& strip, Index length, State* states)
      : call_(call),
        strip_(strip),
        length_(length),
        x_(strip.read(call.args.x, kInput)),
        mask_(kMasked ? strip.read(call.args.mask, kMask) : Rows{}),
        states_(states) {}

  void forward() const {
    const Rows y = strip_.write(call_.outputs.normalised, kNormalised);
    const Rows mean = strip_.write(call_.outputs.mean, kMean),
               std = strip_.write(call_.outputs.std, kStd);
    take_moments<false>({});
    for_each_column([&](Column column, const State& state) {
      column.store(mean, 0, state.mean);
      column.store(std, 0, state.std);
    });
    for_each_piece([&](Column column, const State state, Range steps) {
      for (Index t = steps.begin; t < steps.end; ++t) {
        column.store(y, t, observed(state.centred(column.load(x_, t)), column, t) * state.scale);
      }
    });
    strip_.commit(call_.outputs.normalised, y);
    strip_.commit(call_.outputs.mean, mean);
    strip_.commit(call_.outputs.std, std);
  }

  void backward() const {
    const Rows grad_y = strip_.read(call_.outputs.normalised, kNormalised);
    const Rows grad_mean = strip_.read(call_.outputs.mean, kMean, 1);
    const Rows grad_std = strip_.read(call_.outputs.std, kStd, 1);
    const Rows grad_x = strip_.write(call_.grads.x, kGradient);
    take_moments<true>(grad_y);
    for_each_column([&](Column column, State& state) {
      const Wide offset = state.sum / Wide(state.count);
      const Vec along_y = (state.grad_products - state.grad_sum * offset).rounded() * state.scale;
      state.slope = (column.load(grad_std, 0) - along_y * state.scale) * state.scale / state.count;
      state.constant = column.load(grad_mean, 0) / state.count;
      state.mean_grad = state.grad_sum.rounded() / state.count;
    });
    for_each_piece([&](Column column, const State state, Range steps) {
      for (Index t = steps.begin; t < steps.end; ++t) {
        const Vec direct =
            (column.load(grad_y, t) - state.mean_grad) * state.scale + state.constant;
        const Vec total = direct + state.centred(column.load(x_, t)) * state.slope;
        column.store(grad_x, t, observed(total, column, t));
      }
    });
    strip_.commit(call_.grads.x, grad_x);
  }

 private:
  TSFAST_INLINE Vec observed(Vec value, Column column, Index t) const {
    return !kMasked ? value : column.load(mask_, t) > 0.0f ? value : Vec{};
  }

  template <class Body>
  TSFAST_INLINE void for_each_column(const Body& body) const {
    for (Index first = 0; first < strip_.width; first += kLanes) {
      body(Column(first, strip_.width), states_[first / kLanes]);
    }
  }

  // A wide strip is crossed a few rows at a time, so that memory is read in order.
  template <class Body>
  TSFAST_INLINE void for_each_piece(const Body& body) const {
    const Index rows = std::max<Index>(6, 2048 / strip_.width);
    for (Index begin = 0; begin < length_; begin += rows) {
      const Range steps{begin, std::min(length_, begin + rows)};
      for_each_column([&](Column column, State& state)
                          __attribute__((always_inline)) { body(column, state, steps); });
    }
  }

  template <bool kWithGradient>
  void take_moments(Rows grad) const {
    for_each_column([&](Column column, State& state) {
      Vec first = {};
      for (Index t = kMasked ? length_ - 1 : 0; t >= 0; --t) {
        first = observed(splat(1), column, t) > 0.0f ? column.load(x_, t) : first;
      }
      state.origin = first * 0.0f == 0.0f ? first : Vec{};  // An infinite mean must not become NaN.
      state.count = splat(kMasked ? 0 : length_);
      state.sum = state.squares = state.grad_sum = state.grad_products = Wide();
    });
    for_each_piece([&](Column column, State& state, Range steps) {
      Wide sum, squares, grad_sum, grad_products;
      for (Index t = steps.begin; t < steps.end; ++t) {
        const Wide centred(observed(column.load(x_, t) - state.origin, column, t));
        sum += centred;
        squares += centred * centred;
        if (kMasked) state.count += column.load(mask_, t);
        if (!kWithGradient) continue;
        const Wide g(observed(column.load(grad, t), column, t));
        grad_sum += g;
        grad_products += g * centred;
      }
      state.sum += sum;
      state.squares += squares;
      if (kWithGradient) state.grad_sum += grad_sum, state.grad_products += grad_products;
    });
    for_each_column([&](Column, State& state) {
      state.count = state.count > 0.0f ? state.count : splat(1);
      const Wide offset = state.sum / Wide(state.count), mean = Wide(state.origin) + offset;
      const Vec variance = (state.squares / Wide(state.count) - offset * offset).rounded();
      state.mean = mean.rounded();
      state.mean_error = (mean - Wide(state.mean)).rounded();
      state.std =
          square_root((variance < 0.0f ? Vec{} : variance) + static_cast<float>(call_.args.eps));
      state.scale = 1.0f / state.std;
    });
  }

  const Call& call_;
  const Strip& strip_;
  const Index length_;
  const Rows x_, mask_;
  State* const states_;
};

template <bool kForward>
void run(const Call& call) {
  const Strips strips(call.args.x, call.threads, true, kBuffers, 8);
  const Scratch scratch(ceil_div(strips.width(), kLanes) * sizeof(State) / sizeof(float),
                        strips.threads);
  const auto finish = [](const auto& normaliser) {
    kForward ? normaliser.forward() : normaliser.backward();
  };
  strips.for_each([&](const Strip& strip) {
    State* states = scratch.as<State>(strip.rank);
    if (call.args.mask) return finish(Normaliser<true>(call, strip, strips.length, states));
    finish(Normaliser<false>(call, strip, strips.length, states));
  });
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(instance_norm, run<true>, run<false>)

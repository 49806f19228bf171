// instance_norm: zero mean and unit variance over time, for each channel of each sample.
//   inputs:  x, mask (float, optional)
//   options: eps
//   outputs: normalised, mean, std
//
// The moments are taken in one pass, in float64 and around the first observed value, so that a
// large offset costs no accuracy. With y the normalised value, g its gradient and n observed
// points,
//   d x = (g - mean(g) - y mean(g y)) / std + (d mean + y d std) / n.
#include "simd/strips.h"
#include "simd/wide.h"

namespace tsfast::TSFAST_ISA {
namespace {

enum Buffer { kMask, kInput, kNormalised, kMean, kStd, kGradient, kBuffers };

// kLanes channels of one sample.
template <bool kMasked>
struct Series {
  Column column;
  Rows x, mask;
  Index length;

  TSFAST_INLINE Vec observed(Vec value, Index t) const {
    return !kMasked ? value : column.load(mask, t) > 0.0f ? value : Vec{};
  }

  Vec origin() const {
    Vec first = {};
    for (Index t = kMasked ? length - 1 : 0; t >= 0; --t) {
      const Vec value = column.load(x, t);
      first = observed(splat(1), t) > 0.0f ? value : first;
    }
    return first * 0.0f == 0.0f ? first : Vec{};  // An infinite mean must not turn into NaN.
  }
};

struct Moments {
  Vec mean, std, count;
  Vec mean_error;  // What rounding took from the mean.
  Wide offset;     // From the origin to the mean.

  TSFAST_INLINE Vec centred(Vec x) const { return (x - mean) - mean_error; }
};

// Also calls visit(t, x - origin) at each step.
template <bool kMasked, class Visit>
TSFAST_INLINE Moments moments_of(const Series<kMasked>& series, float eps, const Visit& visit) {
  const Vec origin = series.origin();
  Wide sum, squares;
  Vec count = splat(kMasked ? 0 : series.length);
  for (Index t = 0; t < series.length; ++t) {
    const Wide centred(series.observed(series.column.load(series.x, t) - origin, t));
    sum += centred;
    squares += centred * centred;
    if (kMasked) count += series.column.load(series.mask, t);
    visit(t, centred);
  }
  count = count > 0.0f ? count : splat(1);
  const Wide offset = sum / Wide(count), mean = Wide(origin) + offset;
  const Vec variance = (squares / Wide(count) - offset * offset).rounded();
  return {mean.rounded(), square_root((variance < 0.0f ? Vec{} : variance) + eps), count,
          (mean - Wide(mean.rounded())).rounded(), offset};
}

template <bool kMasked>
void normalise(const Call& call, const Strip& strip, Index length) {
  const Rows x = strip.read(call.inputs[0], kInput);
  const Rows mask = kMasked ? strip.read(call.inputs[1], kMask) : Rows{};
  const Rows y = strip.write(call.outputs[0], kNormalised);
  const Rows mean = strip.write(call.outputs[1], kMean), std = strip.write(call.outputs[2], kStd);
  for (Index first = 0; first < strip.width; first += kLanes) {
    const Column column(first, strip.width);
    const Series<kMasked> series{column, x, mask, length};
    const Moments moments = moments_of(series, call.options[0], [](Index, Wide) {});
    column.store(mean, 0, moments.mean);
    column.store(std, 0, moments.std);
    const Vec scale = 1.0f / moments.std;
    for (Index t = 0; t < length; ++t) {
      column.store(y, t, series.observed(moments.centred(column.load(x, t)), t) * scale);
    }
  }
  strip.commit(call.outputs[0], y);
  strip.commit(call.outputs[1], mean);
  strip.commit(call.outputs[2], std);
}

template <bool kMasked>
void differentiate(const Call& call, const Strip& strip, Index length) {
  const Rows x = strip.read(call.inputs[0], kInput);
  const Rows mask = kMasked ? strip.read(call.inputs[1], kMask) : Rows{};
  const Rows grad_y = strip.read(call.outputs[0], kNormalised);
  const Rows grad_mean = strip.read(call.outputs[1], kMean, 1);
  const Rows grad_std = strip.read(call.outputs[2], kStd, 1);
  const Rows grad_x = strip.write(call.grads[0], kGradient);
  for (Index first = 0; first < strip.width; first += kLanes) {
    const Column column(first, strip.width);
    const Series<kMasked> series{column, x, mask, length};
    Wide sum, products;
    const Moments moments = moments_of(series, call.options[0], [&](Index t, Wide centred) {
      const Wide g(series.observed(column.load(grad_y, t), t));
      sum += g;
      products += g * centred;
    });
    const Vec scale = 1.0f / moments.std;
    const Vec along_y = (products - sum * moments.offset).rounded() * scale;
    const Vec slope = (column.load(grad_std, 0) - along_y * scale) * scale / moments.count;
    const Vec constant = column.load(grad_mean, 0) / moments.count;
    const Vec mean_g = sum.rounded() / moments.count;
    for (Index t = 0; t < length; ++t) {
      const Vec direct = (column.load(grad_y, t) - mean_g) * scale + constant;
      column.store(grad_x, t,
                   series.observed(direct + moments.centred(column.load(x, t)) * slope, t));
    }
  }
  strip.commit(call.grads[0], grad_x);
}

void run(const Call& call, void (*kernel)(const Call&, const Strip&, Index)) {
  const Strips strips(call, true, kBuffers, 8);
  strips.for_each([&](const Strip& strip) { kernel(call, strip, strips.length); });
}

void forward(const Call& call) { run(call, call.inputs[1] ? normalise<true> : normalise<false>); }

void backward(const Call& call) {
  run(call, call.inputs[1] ? differentiate<true> : differentiate<false>);
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(instance_norm, forward, backward)

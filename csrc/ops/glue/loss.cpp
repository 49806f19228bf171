// loss: its value and its gradient in one pass.
#include "declared/loss.h"

#include "simd/copy.h"
#include "simd/math.h"

namespace tsfast::TSFAST_ISA {
namespace {

constexpr Index kPiece = 1024;  // So many are summed in float32.

TSFAST_INLINE Vec sign(Vec x) { return x > 0.0f ? splat(1) : x < 0.0f ? splat(-1) : Vec{}; }

// `forecast` becomes its gradient. It returns the sum of the losses.
double of_points(float* forecast, const float* target, Index count, bool is_squared, float scale) {
  double total = 0;
  for (Index first = 0; first < count; first += kPiece) {
    Vec sums = {};
    for_each_vector({first, std::min(first + kPiece, count)}, [&](Index p, Index n) {
      const Vec error = load_first(forecast + p, n) - load_first(target + p, n);
      sums += is_squared ? error * error : abs(error);
      store_first(forecast + p, (is_squared ? error + error : sign(error)) * scale, n);
    });
    total += sum(sums);
  }
  return total;
}

// The same for one sample's CRPS, which is the sum of each draw's error times its slope.
double of_draws(Rows forecast, const float* target, Index draws, float scale, Vec* errors) {
  const float others = draws - 1, pairs = draws * others;
  double total = 0;
  for_each_vector({0, forecast.stride}, [&](Index p, Index n) {
    for (Index d = 0; d < draws; ++d)
      errors[d] = load_first(forecast[d] + p, n) - load_first(target + p, n);
    Vec sums = {};
    for (Index d = 0; d < draws; ++d) {
      Vec slope = sign(errors[d]) * others;
      for (Index other = 0; other < draws; ++other) slope -= sign(errors[d] - errors[other]);
      sums += errors[d] * slope;
      store_first(forecast[d] + p, slope * (scale / pairs), n);
    }
    total += sum(sums);
  });
  return total / pairs;
}

void forward(const declared::loss::Call& call) {
  const Tensor& forecast = call.args.forecast;
  const Index batch = forecast.size[0], draws = forecast.size[1], steps = forecast.size[2],
              channels = forecast.size[3], *stride = forecast.stride;
  const Rows rows{call.outputs.gradient.data, steps * channels};
  for (Index row = 0; row < batch * draws; ++row) {
    float* const from = forecast.data + row / draws * stride[0] + row % draws * stride[1];
    copy_matrix({rows[row], channels, 1}, {from, stride[2], stride[3]}, steps, channels);
  }
  const float *const target = call.args.target.data, scale = call.args.scale;
  double total = 0;
  if (draws == 1) {
    total = of_points(rows.data, target, forecast.count, call.args.is_squared, scale);
  } else {
    const Scratch errors(draws * kLanes);
    for (Index s = 0; s < batch; ++s) {
      total +=
          of_draws(rows.from(s * draws), target + s * rows.stride, draws, scale, errors.as<Vec>(0));
    }
  }
  *call.outputs.value.data = total * call.args.scale;
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(loss, forward)

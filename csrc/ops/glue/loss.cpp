// loss: its value and its gradient in one pass.
#include "declared/loss.h"

#include "simd/copy.h"
#include "simd/math.h"

namespace tsfast::TSFAST_ISA {
namespace {

constexpr Index kPiece = 1024;  // So many are summed in float32.

void forward(const declared::loss::Call& call) {
  const Tensor &forecast = call.args.forecast, &gradient = call.outputs.gradient;
  for (Index sample = 0; sample < forecast.size[0]; ++sample) {
    copy_matrix(slice(gradient, sample), slice(forecast, sample), forecast.size[1],
                forecast.size[2]);
  }
  const float scale = call.args.scale;
  double total = 0;
  for (Index first = 0; first < forecast.count; first += kPiece) {
    Vec sums = {};
    for_each_vector({first, std::min(first + kPiece, forecast.count)}, [&](Index p, Index n) {
      const Vec error = load_first(gradient.data + p, n) - load_first(call.args.target.data + p, n);
      const Vec sign = error > 0.0f ? splat(1) : error < 0.0f ? splat(-1) : Vec{};
      sums += call.args.is_squared ? error * error : abs(error);
      store_first(gradient.data + p, (call.args.is_squared ? error + error : sign) * scale, n);
    });
    total += sum(sums);
  }
  *call.outputs.value.data = total * call.args.scale;
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(loss, forward)

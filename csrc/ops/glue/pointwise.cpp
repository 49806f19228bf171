// pointwise: the functions that models apply between two kernels.
#include "declared/pointwise.h"

#include "simd/math.h"
#include "simd/wide.h"

namespace tsfast::TSFAST_ISA {
namespace {

using declared::pointwise::Call;
using Function = declared::pointwise::Arguments::Function;

// log(1 + t) = 2 atanh(t / (2 + t)), and that argument is at most a third.
ValueAndSlope softplus(Vec x) {
  const Vec t = exp(-abs(x)), s = t / (2.0f + t);
  const Vec series =
      polynomial(s * s, 2.0f, 2.0f / 3, 2.0f / 5, 2.0f / 7, 2.0f / 9, 2.0f / 11, 2.0f / 13);
  return {(x > 0.0f ? x : Vec{}) + s * series, (x > 0.0f ? splat(1) : t) / (1.0f + t)};
}

ValueAndSlope evaluate(const Call& call, Index p, Index count) {
  const Vec x = load_first(call.args.x.data + p, count);
  if (call.args.function == Function::kSoftplus) return softplus(x);
  if (call.args.function == Function::kSqrt) return {square_root(x), 0.5f / square_root(x)};
  const Vec inverse = 1.0f / x;
  return {inverse, -inverse * inverse};
}

void forward(const Call& call) {
  for_each_vector({0, call.args.x.count}, [&](Index p, Index n) {
    store_first(call.outputs.y.data + p, evaluate(call, p, n).value, n);
  });
}

// A replay passes both as one axis, so the incoming gradient is contiguous too.
void backward(const Call& call) {
  for_each_vector({0, call.args.x.count}, [&](Index p, Index n) {
    const Vec incoming = load_first(call.outputs.y.data + p, n);
    store_first(call.grads.x.data + p, incoming * evaluate(call, p, n).slope, n);
  });
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(pointwise, forward, backward)

// dropout: an optional GELU, then dropout. The backward pass hashes the mask again.
#include "declared/dropout.h"
#include "simd/dropout.h"

#include "simd/copy.h"
#include "simd/math.h"

namespace tsfast::TSFAST_ISA {
namespace {

using declared::dropout::Call;

constexpr Index kPiece = 4096;  // Floats at a time.

// Some steps of a sample as one run of floats: in place if the strides allow.
const float* run_of(const Tensor& tensor, Index sample, Range steps, float* buffer) {
  const Index channels = tensor.size[2];
  const Matrix part = slice(tensor, sample).from(steps.begin, 0);
  if (part.row_stride == channels && (part.column_stride == 1 || channels == 1)) return part.data;
  copy_matrix({buffer, channels, 1}, part, steps.size(), channels);
  return buffer;
}

template <bool kForward, bool kGelu>
void run(const Call& call) {
  const Tensor &x = call.args.x, &result = kForward ? call.outputs.y : call.grads.x;
  const Index length = x.size[1], channels = x.size[2];
  const Index rows = std::min(length, ceil_div(kPiece, channels)),
              per_sample = ceil_div(length, rows);
  const int threads =
      threads_for(call.threads, x.size[0] * per_sample, (kGelu ? 24.0 : 8.0) * x.count / kLanes);
  const Scratch scratch(rows * channels, threads);
  parallel(threads, [&](Team team) {
    const Dropout dropout(call.args.seed, call.args.probability);
    const std::uint32_t row_key = dropout.row_key(0);
    const Range mine = team.share(x.size[0] * per_sample);
    for (Index piece = mine.begin; piece < mine.end; ++piece) {
      const Index sample = piece / per_sample, begin = piece % per_sample * rows;
      const Range steps{begin, std::min(length, begin + rows)};
      float* to = slice(result, sample).at(begin, 0);
      const float* from = run_of(kForward ? x : call.outputs.y, sample, steps, to);
      const float* input =
          !kForward && kGelu ? run_of(x, sample, steps, scratch[team.rank]) : nullptr;
      const UintVec keys = dropout.step_keys(sample, begin * channels);
      for (Index i = 0, left = steps.size() * channels; left > 0; i += kLanes, left -= kLanes) {
        Vec v = load_first(from + i, left);
        if (kGelu) v = kForward ? gelu(v).value : v * gelu(load_first(input + i, left)).slope;
        if (dropout.active) v *= dropout.factor(row_key, Dropout::position_keys(keys, i));
        store_first(to + i, v, left);
      }
    }
  });
}

template <bool kForward>
void run(const Call& call) {
  call.args.gelu ? run<kForward, true>(call) : run<kForward, false>(call);
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(dropout, run<true>, run<false>)

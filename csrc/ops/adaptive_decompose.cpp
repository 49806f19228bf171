// adaptive_decompose: finds each period and averages over it, in one pass. Forward saves the
// periods.
#include "declared/adaptive_decompose.h"

#include "layers/seasons.h"

namespace tsfast::TSFAST_ISA {
namespace {

using declared::adaptive_decompose::Call;

Index groups_per_sample(const Call& call) {
  return call.args.per_channel ? call.args.x.size[2] : 1;
}
Index saved_floats(const Call& call) { return call.args.x.size[0] * groups_per_sample(call); }

template <bool kForward>
void run(const Call& call) {
  const Tensor& input = call.args.x;
  const Index batch = input.size[0], length = input.size[1], channels = input.size[2];
  const Index each = groups_per_sample(call);
  const double cycles =
      batch * length *
      (12.0 * each * ceil_div(channels / each, kLanes) + channels * length / (4.0 * kLanes));
  const int threads = threads_for(call.threads, batch, cycles);
  const Index tile = tile_size(batch, threads, 64 / channels), floats = length * tile * channels;
  const Seasons seasons(length, channels / each, Frequency(call.args.frequency), 0, kForward,
                        false);
  const Scratch buffers(3 * floats + tile * each, threads);
  const Scratch scratch(Seasons::scratch_floats(length, tile * channels), threads);
  parallel(threads, [&](Team team) {
    in_tiles(team, batch, tile, [&](Range samples) {
      const Rows x{buffers[team.rank], samples.size() * channels};
      const Rows seasonal = x.from(length), trend = x.from(2 * length);
      float* const periods = call.saved ? call.saved.data + samples.begin * each : x[3 * length];
      if (kForward) {
        read_steps(x.data, input, samples, length, channels);
        seasons.split(seasonal, trend, periods, x, samples.size() * each, scratch[team.rank]);
        write_steps(call.outputs.seasonal, seasonal.data, samples);
        write_steps(call.outputs.trend, trend.data, samples);
      } else {
        read_steps(seasonal.data, call.outputs.seasonal, samples, length, channels);
        read_steps(trend.data, call.outputs.trend, samples, length, channels);
        seasons.backward(x, seasonal, trend, periods, samples.size() * each, scratch[team.rank]);
        write_steps(call.grads.x, x.data, samples);
      }
    });
  });
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(adaptive_decompose, run<true>, run<false>, saved_floats)

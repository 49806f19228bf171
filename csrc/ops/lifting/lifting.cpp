// lifting: one level of split or of merge, a few channels of a few samples at a time.
#include "ops/lifting/level.h"

namespace tsfast::TSFAST_ISA::lifting {
namespace {

using declared::lifting::Call;

struct Plan {
  explicit Plan(const Call& call)
      : merges(call.args.merges),
        batch(call.args.x.size[0]),
        length(call.args.x.size[1] / (merges ? 1 : 2)),
        channels(call.args.x.size[2]),
        level(call.args.predict, call.args.update, merges, call.args.update_first, length),
        width(level.ties_channels() ? channels : ceil_div(channels, ceil_div(channels, 32))),
        per_sample(ceil_div(channels, width)),
        threads(
            threads_for(call.threads, batch * per_sample, Level::cycles(batch * channels, length))),
        scratch(level.scratch_floats(width), threads) {}

  // Calls body(samples, channels) for this thread's tiles.
  template <class Body>
  void for_each_tile(Team team, const Body& body) const {
    if (per_sample == 1) return body(team.share(batch), Range{0, channels});
    const Range mine = team.share(batch * per_sample);
    for (Index item = mine.begin; item < mine.end; ++item) {
      const Index sample = item / per_sample, first = item % per_sample * width;
      body(Range{sample, sample + 1}, Range{first, std::min(channels, first + width)});
    }
  }

  const bool merges;
  const Index batch, length, channels;
  const Level level;
  const Index width, per_sample;
  const int threads;
  const Scratch scratch;
};

// Every other step of one tensor, or the whole of each of two.
template <auto kView, class Tensors>
auto halves_of(const Tensors& tensors, bool interleaved) {
  return [&tensors, interleaved](Index sample) -> Halves {
    if (interleaved) return Halves::interleaved(kView(tensors.x, sample));
    return {{kView(tensors.x, sample), kView(tensors.detail, sample)}};
  };
}

void forward(const Call& call) {
  const Plan plan(call);
  parallel(plan.threads, [&](Team team) {
    plan.for_each_tile(team, [&](Range samples, Range channels) {
      plan.level.forward(samples, halves_of<target_of>(call.outputs, plan.merges),
                         halves_of<source_of>(call.args, !plan.merges), channels,
                         plan.scratch[team.rank]);
    });
  });
}

void backward(const Call& call) {
  const Plan plan(call);
  const SharedGradients shared(call.weight_grads(), plan.threads);
  parallel(plan.threads, [&](Team team) {
    shared.clear(team);
    const Parameters sums[] = {Level::sums_of(call.grads.update, shared, team),
                               Level::sums_of(call.grads.predict, shared, team)};
    plan.for_each_tile(team, [&](Range samples, Range channels) {
      plan.level.backward(samples, halves_of<target_of>(call.grads, !plan.merges),
                          halves_of<source_of>(call.outputs, plan.merges),
                          halves_of<source_of>(call.args, !plan.merges), sums, channels,
                          plan.scratch[team.rank]);
    });
    shared.add_up(team);
  });
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA::lifting

TSFAST_EXPORT(lifting, lifting::forward, lifting::backward)

// wavelet_synthesis: one sample goes through every level's merge, from the coarsest to the finest.
//
// All tensors are [batch, channels, time]. Forward saves each level's approximation plus its skip.
#include "declared/wavelet_synthesis.h"

#include "layers/linear.h"
#include "ops/lifting/level.h"

namespace tsfast::TSFAST_ISA::lifting {
namespace {

using declared::wavelet_synthesis::Call;

struct Plan {
  explicit Plan(const Call& call)
      : args(call.args),
        batch(args.approximation.size[0]),
        channels(args.approximation.size[1]),
        steps(args.skips.size[2]),
        levels(args.levels.count),
        threads(threads_for(call.threads, batch, 2 * Level::cycles(batch * channels, half(0)))) {}

  Index half(Index i) const { return args.approximation.size[2] << (levels - 1 - i); }
  Index start(Index i) const { return 2 * (half(0) - half(i)); }  // Within the skips and details.
  Level level(Index i) const {
    return Level(args.levels[i].predict, args.levels[i].update, true, args.update_first, half(i));
  }
  Index level_floats() const {
    Index most = 0;
    for (Index i = 0; i < levels; ++i) most = std::max(most, level(i).scratch_floats(channels));
    return most;
  }

  // A level's part of one sample's rows, which are laid out like the skips.
  Matrix part(float* rows, Index i) const { return {rows + start(i), steps, 1}; }
  Halves input(float* sums, Index i, Index sample) const {
    return {{part(sums, i), slice(args.details, sample).from(0, start(i))}};
  }

  const declared::wavelet_synthesis::Arguments& args;
  const Index batch, channels, steps, levels;
  const int threads;
};

Index saved_floats(const Call& call) { return call.args.skips.count; }

void forward(const Call& call) {
  const Plan plan(call);
  const Index channels = plan.channels, floats = channels * plan.steps, last = plan.levels - 1;
  const Scratch rows(2 * floats, plan.threads), scratch(plan.level_floats(), plan.threads);
  parallel(plan.threads, [&](Team team) {
    const Range mine = team.share(plan.batch);
    for (Index sample = mine.begin; sample < mine.end; ++sample) {
      float* const skips = rows[team.rank];
      float* const sums = call.saved ? call.saved.data + sample * floats : skips + floats;
      copy_matrix(plan.part(skips, 0), slice(plan.args.skips, sample), channels, plan.steps);
      copy_matrix(plan.part(sums, last), slice(plan.args.approximation, sample), channels,
                  plan.half(last));
      for (Index i = last; i >= 0; --i) {
        for (Index c = 0; c < channels; ++c) {
          add(plan.part(sums, i).at(c, 0), plan.part(skips, i).at(c, 0), plan.half(i));
        }
        const Matrix to = i ? plan.part(sums, i - 1) : slice(call.outputs.y, sample);
        plan.level(i).forward(Halves::interleaved(to), plan.input(sums, i, sample), {0, channels},
                              scratch[team.rank]);
      }
    }
  });
}

// A level's approximation and its skip have the same gradient.
void backward(const Call& call) {
  const Plan plan(call);
  const auto& grads = call.grads;
  const Index channels = plan.channels, floats = channels * plan.steps, last = plan.levels - 1;
  const Scratch unwanted(floats, plan.threads), scratch(plan.level_floats(), plan.threads);
  const SharedGradients shared(call.weight_grads(), plan.threads);
  parallel(plan.threads, [&](Team team) {
    shared.clear(team);
    const Range mine = team.share(plan.batch);
    for (Index sample = mine.begin; sample < mine.end; ++sample) {
      float* const grad_sums =
          grads.skips ? grads.skips.data + sample * floats : unwanted[team.rank];
      for (Index i = 0; i <= last; ++i) {
        const Parameters sums[] = {Level::sums_of(grads.levels[i].update, shared, team),
                                   Level::sums_of(grads.levels[i].predict, shared, team)};
        const Matrix grad_detail =
            grads.details ? plan.part(grads.details.data + sample * floats, i) : Matrix{};
        const Matrix incoming = i ? plan.part(grad_sums, i - 1) : slice(call.outputs.y, sample);
        plan.level(i).backward({{plan.part(grad_sums, i), grad_detail}},
                               Halves::interleaved(incoming),
                               plan.input(call.saved.data + sample * floats, i, sample), sums,
                               {0, channels}, scratch[team.rank]);
      }
      if (!grads.approximation) continue;
      copy_matrix(slice(grads.approximation, sample), plan.part(grad_sums, last), channels,
                  plan.half(last));
    }
    shared.add_up(team);
  });
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA::lifting

TSFAST_EXPORT(wavelet_synthesis, lifting::forward, lifting::backward, lifting::saved_floats)

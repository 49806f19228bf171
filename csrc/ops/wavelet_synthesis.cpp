// wavelet_synthesis: a tile of samples goes through every level's merge, from the coarsest on.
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
        threads(threads_for(call.threads, batch, 2 * Level::cycles(batch * channels, half(0)))),
        tile(tile_size(batch, threads, channels * steps <= 1 << 13 ? kLanes : 1)) {}

  Index half(Index i) const { return args.approximation.size[2] << (levels - 1 - i); }
  Index start(Index i) const { return 2 * (half(0) - half(i)); }  // Within the skips and details.
  Level level(Index i) const {
    return Level(args.levels[i].predict, args.levels[i].update, true, args.update_first, half(i));
  }

  // A level's part of one sample's rows, which are laid out like the skips.
  Matrix part(float* rows, Index i) const { return {rows + start(i), steps, 1}; }
  Halves input(float* sums, Index i, Index sample) const {
    return {{part(sums, i), slice(args.details, sample).from(0, start(i))}};
  }

  const declared::wavelet_synthesis::Arguments& args;
  const Index batch, channels, steps, levels;
  const int threads;
  const Index tile;
};

Index saved_floats(const Call& call) { return call.args.skips.count; }

void forward(const Call& call) {
  const Plan plan(call);
  const Index channels = plan.channels, floats = channels * plan.steps, last = plan.levels - 1;
  const Scratch rows(2 * plan.tile * floats, plan.threads),
      scratch(largest_scratch(plan), plan.threads);
  parallel(plan.threads, [&](Team team) {
    in_tiles(team, plan.batch, plan.tile, [&](Range tile) {
      const auto skips = [&](Index s) { return rows[team.rank] + (s - tile.begin) * floats; };
      const auto sums = [&](Index s) {
        return call.saved ? call.saved.data + s * floats : skips(s) + plan.tile * floats;
      };
      for (Index s = tile.begin; s < tile.end; ++s) {
        copy_matrix(plan.part(skips(s), 0), slice(plan.args.skips, s), channels, plan.steps);
        copy_matrix(plan.part(sums(s), last), slice(plan.args.approximation, s), channels,
                    plan.half(last));
      }
      for (Index i = last; i >= 0; --i) {
        for (Index row = 0; row < tile.size() * channels; ++row) {
          add(plan.part(sums(tile.begin), i).at(row, 0), plan.part(skips(tile.begin), i).at(row, 0),
              plan.half(i));
        }
        const auto to = [&](Index s) {
          return Halves::interleaved(i ? plan.part(sums(s), i - 1) : slice(call.outputs.y, s));
        };
        plan.level(i).forward(
            tile, to, [&](Index s) { return plan.input(sums(s), i, s); }, {0, channels},
            scratch[team.rank]);
      }
    });
  });
}

// A level's approximation and its skip have the same gradient.
void backward(const Call& call) {
  const Plan plan(call);
  const auto& grads = call.grads;
  const Index channels = plan.channels, floats = channels * plan.steps, last = plan.levels - 1;
  const Scratch unwanted(plan.tile * floats, plan.threads),
      scratch(largest_scratch(plan), plan.threads);
  const SharedGradients shared(call.weight_grads(), plan.threads);
  parallel(plan.threads, [&](Team team) {
    shared.clear(team);
    in_tiles(team, plan.batch, plan.tile, [&](Range tile) {
      const auto grad_sums = [&](Index s) {
        return grads.skips ? grads.skips.data + s * floats
                           : unwanted[team.rank] + (s - tile.begin) * floats;
      };
      for (Index i = 0; i <= last; ++i) {
        const Parameters sums[] = {Level::sums_of(grads.levels[i].update, shared, team),
                                   Level::sums_of(grads.levels[i].predict, shared, team)};
        const auto to = [&](Index s) -> Halves {
          const Matrix detail =
              grads.details ? plan.part(grads.details.data + s * floats, i) : Matrix{};
          return {{plan.part(grad_sums(s), i), detail}};
        };
        const auto incoming = [&](Index s) {
          return Halves::interleaved(i ? plan.part(grad_sums(s), i - 1) : slice(call.outputs.y, s));
        };
        const auto input = [&](Index s) { return plan.input(call.saved.data + s * floats, i, s); };
        plan.level(i).backward(tile, to, incoming, input, sums, {0, channels}, scratch[team.rank]);
      }
      for (Index s = tile.begin; grads.approximation && s < tile.end; ++s) {
        copy_matrix(slice(grads.approximation, s), plan.part(grad_sums(s), last), channels,
                    plan.half(last));
      }
    });
    shared.add_up(team);
  });
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA::lifting

TSFAST_EXPORT(wavelet_synthesis, lifting::forward, lifting::backward, lifting::saved_floats)

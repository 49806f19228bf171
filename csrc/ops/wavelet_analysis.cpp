// wavelet_analysis: a tile of samples goes through every level's split, norms and time maps.
//
// Each series is a row, and so are the outputs: they are [batch, channels, time]. Forward saves
// each level's normalised halves, of which the approximation is also the next level's input.
#include "declared/wavelet_analysis.h"

#include "layers/norm.h"
#include "ops/lifting/level.h"

namespace tsfast::TSFAST_ISA::lifting {
namespace {

using declared::wavelet_analysis::Call;

constexpr Index kTileRows = 96;
constexpr int kMaxLevels = 63;

struct Plan {
  explicit Plan(const Call& call)
      : args(call.args),
        batch(args.x.size[0]),
        channels(args.x.size[2]),
        levels(args.levels.count),
        threads(threads_for(call.threads, batch, 3 * Level::cycles(batch * channels, half(0)))),
        tile(tile_size(batch, threads,
                       channels <= 64 ? round_up(kTileRows / channels, kLanes) : 1)) {}

  Index half(Index i) const { return args.x.size[1] >> (i + 1); }
  Level level(Index i) const {
    return Level(args.levels[i].predict, args.levels[i].update, false, args.update_first, half(i));
  }
  // The steps of the outputs that the levels before this one fill.
  Index steps_before(Index level) const {
    Index steps = 0;
    for (Index i = 0; i < level; ++i) steps += args.levels[i].skip.weight.size[0];
    return steps;
  }

  const declared::wavelet_analysis::Arguments& args;
  const Index batch, channels, levels;
  const int threads;
  const Index tile;
};

// Each level's normalised halves and their 1 / std, from one row on.
struct Kept {
  Kept(const Plan& plan, Shelves shelves, Index row) {
    for (Index i = 0; i < plan.levels; ++i) {
      for (int half : {kEven, kOdd}) {
        units[i][half] = shelves.take(plan.half(i)).from(row);
        scales[i][half] = shelves.take(1).from(row);
      }
    }
    floats = shelves.floats();
  }

  // A level's input for the tile's s-th sample, which is `sample` of the batch.
  Halves input(const Plan& plan, Index i, Index s, Index sample) const {
    return Halves::interleaved(i ? matrix_of(units[i - 1][kEven].from(s * plan.channels))
                                 : source_of(plan.args.x, sample));
  }

  Rows units[kMaxLevels][2], scales[kMaxLevels][2];
  Index floats;
};

Halves halves_of(const Rows (&rows)[2], Index row) {
  return {{matrix_of(rows[kEven].from(row)), matrix_of(rows[kOdd].from(row))}};
}

template <class Record>
const declared::_layers::Affine& map_of(const Record& level, int half) {
  return half == kEven ? level.skip : level.detail;
}

Index saved_floats(const Call& call) {
  const Plan plan(call);
  return Kept(plan, {nullptr, plan.batch * plan.channels}, 0).floats;
}

void forward_tile(const Call& call, const Plan& plan, Range samples, const Kept& kept,
                  float* scratch) {
  const Index channels = plan.channels, rows = samples.size() * channels,
              first = samples.begin * channels;
  const Index steps = plan.steps_before(plan.levels), last = plan.levels - 1;
  for (Index i = 0; i < plan.levels; ++i) {
    const Level level = plan.level(i);
    level.forward(
        {0, samples.size()}, [&](Index s) { return halves_of(kept.units[i], s * channels); },
        [&](Index s) { return kept.input(plan, i, s, samples.begin + s); }, {0, channels}, scratch);
    for (int half : {kEven, kOdd}) {
      standardise(kept.units[i][half], kept.scales[i][half], rows, plan.half(i), kNormEps);
      const Tensor& output = half == kEven ? call.outputs.skips : call.outputs.details;
      const Rows to{output.data + first * steps + plan.steps_before(i), steps};
      Linear::of(map_of(plan.args.levels[i], half)).forward(to, kept.units[i][half], rows);
    }
  }
  const Rows coarsest{call.outputs.approximation.data, plan.half(last)};
  copy_matrix(matrix_of(coarsest.from(first)), matrix_of(kept.units[last][kEven]), rows,
              plan.half(last));
}

void forward(const Call& call) {
  const Plan plan(call);
  const Index tile_rows = plan.tile * plan.channels;
  const Scratch unsaved(call.saved ? 0 : Kept(plan, {nullptr, tile_rows}, 0).floats, plan.threads);
  const Scratch scratch(largest_scratch(plan), plan.threads);
  parallel(plan.threads, [&](Team team) {
    in_tiles(team, plan.batch, plan.tile, [&](Range samples) {
      const Kept kept = call.saved ? Kept(plan, {call.saved.data, plan.batch * plan.channels},
                                          samples.begin * plan.channels)
                                   : Kept(plan, {unsaved[team.rank], tile_rows}, 0);
      forward_tile(call, plan, samples, kept, scratch[team.rank]);
    });
  });
}

// The gradients within a tile.
struct Flowing {
  Flowing(const Plan& plan, float* memory) {
    Shelves shelves(memory, plan.tile * plan.channels);
    for (Rows& rows : halves) rows = shelves.take(plan.half(0));
    for (Rows& rows : mapped) rows = shelves.take(plan.steps_before(plan.levels));
    floats = shelves.floats();
  }

  Rows halves[2], mapped[2];
  Index floats;
};

void backward_tile(const Call& call, const Plan& plan, Range samples, const Flowing& grad,
                   const SharedGradients& shared, Team team, float* scratch) {
  const Index channels = plan.channels, count = samples.size() * channels,
              steps = plan.steps_before(plan.levels);
  const Range rows{samples.begin * channels, samples.end * channels};
  const Kept kept(plan, {call.saved.data, plan.batch * channels}, rows.begin);
  gather_rows(grad.halves[kEven], call.outputs.approximation, channels, plan.half(plan.levels - 1),
              rows);
  gather_rows(grad.mapped[kEven], call.outputs.skips, channels, steps, rows);
  gather_rows(grad.mapped[kOdd], call.outputs.details, channels, steps, rows);
  for (Index i = plan.levels - 1; i >= 0; --i) {
    const auto& own = call.grads.levels[i];
    for (int half : {kEven, kOdd}) {
      const Rows incoming{grad.mapped[half].data + plan.steps_before(i), grad.mapped[half].stride},
          to = grad.halves[half];
      const Linear map = Linear::of(map_of(plan.args.levels[i], half));
      map.with(shared.of(map_of(own, half).weight, team), shared.of(map_of(own, half).bias, team))
          .collect(incoming, kept.units[i][half], count);
      map.backward(to, incoming, count, added_to(half == kEven ? to : Rows{}));
      standardise_backward(to, to, nullptr, kept.units[i][half], kept.scales[i][half], count,
                           plan.half(i));
    }
    const Level level = plan.level(i);
    const Parameters sums[] = {Level::sums_of(own.update, shared, team),
                               Level::sums_of(own.predict, shared, team)};
    const auto to = [&](Index s) {
      return Halves::interleaved(i ? matrix_of(grad.halves[kEven].from(s * channels))
                                   : target_of(call.grads.x, samples.begin + s));
    };
    level.backward(
        {0, samples.size()}, to, [&](Index s) { return halves_of(grad.halves, s * channels); },
        [&](Index s) { return kept.input(plan, i, s, samples.begin + s); }, sums, {0, channels},
        scratch);
  }
}

void backward(const Call& call) {
  const Plan plan(call);
  const Scratch flowing(Flowing(plan, nullptr).floats, plan.threads),
      scratch(largest_scratch(plan), plan.threads);
  const SharedGradients shared(call.weight_grads(), plan.threads);
  parallel(plan.threads, [&](Team team) {
    shared.clear(team);
    const Flowing grad(plan, flowing[team.rank]);
    in_tiles(team, plan.batch, plan.tile, [&](Range samples) {
      backward_tile(call, plan, samples, grad, shared, team, scratch[team.rank]);
    });
    shared.add_up(team);
  });
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA::lifting

TSFAST_EXPORT(wavelet_analysis, lifting::forward, lifting::backward, lifting::saved_floats)

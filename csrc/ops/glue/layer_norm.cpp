// layer_norm: over the last axis. Nothing is saved. Backward standardises again.
#include "declared/layer_norm.h"

#include "layers/norm.h"

namespace tsfast::TSFAST_ISA {
namespace {

using declared::layer_norm::Call;

constexpr Index kTileRows = 32;

struct Plan {
  explicit Plan(const Call& call)
      : steps(call.args.x.size[1]),
        width(call.args.x.size[2]),
        rows(call.args.x.size[0] * steps),
        threads(threads_for(call.threads, rows, 20.0 * rows * width / kLanes)),
        scratch(kTileRows * (2 * padded_row(width) + 1), threads) {}

  // Calls body(the tile, its standardised rows, their 1 / std, as many spare rows).
  template <class Body>
  void for_each_tile(const Call& call, Team team, const Body& body) const {
    const Rows unit{scratch[team.rank], padded_row(width)}, spare = unit.from(kTileRows);
    const Rows scales{spare[kTileRows], 1};
    in_tiles(team, rows, kTileRows, [&](Range tile) {
      gather_rows(unit, call.args.x, steps, width, tile);
      standardise(unit, scales, tile.size(), width, call.args.eps);
      body(tile, unit, scales, spare);
    });
  }

  const Index steps, width, rows;
  const int threads;
  const Scratch scratch;
};

void forward(const Call& call) {
  const Plan plan(call);
  const Gain gain{call.args.weight.data, call.args.bias.data};
  const Rows y{call.outputs.y.data, plan.width};
  parallel(plan.threads, [&](Team team) {
    plan.for_each_tile(call, team, [&](Range tile, Rows unit, Rows, Rows) {
      gain.apply(y.from(tile.begin), unit, tile.size(), plan.width);
    });
  });
}

void backward(const Call& call) {
  const Plan plan(call);
  const SharedGradients shared(call.weight_grads(), plan.threads);
  const Rows grad_x{call.grads.x.data, plan.width};
  parallel(plan.threads, [&](Team team) {
    shared.clear(team);
    const Gain sums{shared.of(call.grads.weight, team), shared.of(call.grads.bias, team)};
    plan.for_each_tile(call, team, [&](Range tile, Rows unit, Rows scales, Rows incoming) {
      gather_rows(incoming, call.outputs.y, plan.steps, plan.width, tile);
      sums.collect(incoming, unit, tile.size(), plan.width, true, {});
      if (!call.grads.x) return;
      standardise_backward(grad_x.from(tile.begin), incoming, call.args.weight.data, unit, scales,
                           tile.size(), plan.width);
    });
    shared.add_up(team);
  });
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(layer_norm, forward, backward)

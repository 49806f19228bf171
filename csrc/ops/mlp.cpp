// mlp: a tile of rows goes through every layer. See Note [Waves] for the backward pass.
#include "declared/mlp.h"

#include "layers/linear.h"

namespace tsfast::TSFAST_ISA {
namespace {

using declared::mlp::Call;

constexpr Index kTileRows = 96;

struct Plan {
  explicit Plan(const Call& call)
      : layers(call.args.layers),
        steps(call.args.x.size[1]),
        rows(call.args.x.size[0] * steps),
        inputs(call.args.x.size[2]),
        threads(threads_for(call.threads, ceil_div(rows, 4), weights() * rows / kLanes / 2)),
        tile(tile_size(rows, threads, tile_rows(kTileRows, weights()))) {}

  double weights() const {
    double total = 0;
    for (const auto& layer : layers) total += layer.weight.count;
    return total;
  }

  const List<declared::mlp::Dense> layers;
  const Index steps, rows, inputs;
  const int threads;
  const Index tile;
};

// Each layer's input, and the slope of its activation if it has one.
struct Kept {
  Rows input, slopes;
};

void lay_out(const Plan& plan, Shelves& shelves, Kept* kept) {
  for (Index i = 0; i < plan.layers.count; ++i) {
    const Linear layer = Linear::of(plan.layers[i]);
    const bool is_linear = Activation(plan.layers[i].activation) == Activation::kIdentity;
    const Kept own{shelves.take(layer.inputs), is_linear ? Rows{} : shelves.take(layer.outputs)};
    if (kept) kept[i] = own;
  }
}

Index floats_for(const Plan& plan, Index rows) {
  Shelves counter(nullptr, rows);
  lay_out(plan, counter, nullptr);
  return counter.floats();
}

Index saved_floats(const Call& call) {
  const Plan plan(call);
  return floats_for(plan, plan.rows);
}

void forward(const Call& call) {
  const Plan plan(call);
  const Index count = plan.layers.count;
  const Scratch scratch(call.saved ? 0 : floats_for(plan, plan.tile), plan.threads);
  const Scratch tables(count * sizeof(Kept) / sizeof(float), plan.threads);
  parallel(plan.threads, [&](Team team) {
    Kept* const kept = tables.as<Kept>(team.rank);
    Shelves shelves =
        call.saved ? Shelves(call.saved.data, plan.rows) : Shelves(scratch[team.rank], plan.tile);
    lay_out(plan, shelves, kept);
    in_tiles(team, plan.rows, plan.tile, [&](Range tile) {
      const Index at = call.saved ? tile.begin : 0;
      gather_rows(kept[0].input.from(at), call.args.x, plan.steps, plan.inputs, tile);
      for (Index i = 0; i < count; ++i) {
        const Linear layer = Linear::of(plan.layers[i]);
        const Rows y{call.outputs.y.data, layer.outputs};
        Epilogue epilogue;
        epilogue.activation = Activation(plan.layers[i].activation);
        if (call.saved) epilogue.slopes = kept[i].slopes.from(at);
        layer.forward(i + 1 < count ? kept[i + 1].input.from(at) : y.from(tile.begin),
                      kept[i].input.from(at), tile.size(), epilogue);
      }
    });
  });
}

void backward(const Call& call) {
  const Plan plan(call);
  const Index count = plan.layers.count, wave_size = plan.threads * plan.tile;
  Shelves saved(call.saved.data, plan.rows), counter(nullptr, wave_size);
  for (const auto& layer : plan.layers) counter.take(layer.weight.size[0]);
  const Scratch scratch(counter.floats()), tables(count * sizeof(Kept) / sizeof(float), 2);
  Kept* const kept = tables.as<Kept>(0);
  Rows* const grads = tables.as<Rows>(1);  // Of each layer's output before its activation.
  lay_out(plan, saved, kept);
  Shelves shelves(scratch[0], wave_size);
  for (Index i = 0; i < count; ++i) grads[i] = shelves.take(plan.layers[i].weight.size[0]);

  const auto undo_layers = [&](Range tile, Range wave) {
    const Index at = tile.begin - wave.begin, outputs = plan.layers[count - 1].weight.size[0];
    const auto gated = [&](Index i) {
      Epilogue epilogue;
      epilogue.gate = kept[i].slopes.from(tile.begin);
      return epilogue;
    };
    const Rows last = grads[count - 1].from(at);
    gather_rows(last, call.outputs.y, plan.steps, outputs, tile);
    if (kept[count - 1].slopes.data)
      finish(last, last, {0, tile.size()}, outputs, gated(count - 1));
    for (Index i = count - 1; i > 0; --i) {
      Linear::of(plan.layers[i])
          .backward(grads[i - 1].from(at), grads[i].from(at), tile.size(), gated(i - 1));
    }
    if (!call.grads.x) return;
    const Rows grad_x{call.grads.x.data, plan.inputs};
    Linear::of(plan.layers[0]).backward(grad_x.from(tile.begin), grads[0].from(at), tile.size());
  };
  parallel(plan.threads, [&](Team team) {
    in_waves(team, plan.rows, wave_size, undo_layers, [&](Range wave) {
      for (Index i = 0; i < count; ++i) {
        const auto& own = call.grads.layers[i];
        Linear::of(plan.layers[i])
            .with(own.weight.data, own.bias.data)
            .collect(grads[i], kept[i].input.from(wave.begin), wave.size(), wave.begin > 0, team);
      }
    });
  });
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(mlp, forward, backward, saved_floats)

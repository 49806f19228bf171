// encoder_layer: a tile of samples goes through a whole post-norm Transformer layer.
// See Note [Waves] for the backward pass.
#include "declared/encoder_layer.h"

#include "layers/norm.h"
#include "ops/encoder_layer/attention.h"

namespace tsfast::TSFAST_ISA::encoder {
namespace {

using declared::encoder_layer::Call;

constexpr Index kTileRows = 256;
enum Site { kAfterAttention, kHidden, kAfterHidden };

struct Plan {
  explicit Plan(const Call& call)
      : layers(call.args.weights),
        batch(call.args.x.size[0]),
        tokens(call.args.x.size[1]),
        width(call.args.x.size[2]),
        hidden(layers.widen.weight.size[0]),
        dropout(call.args.seed, call.args.dropout),
        attention{tokens,
                  call.args.heads,
                  width / call.args.heads,
                  static_cast<float>(call.args.scale),
                  call.args.causal,
                  Dropout(call.args.seed, call.args.attention_dropout)},
        threads(threads_for(call.threads, batch,
                            1.0 * batch * tokens * width * (2 * width + hidden + tokens) / kLanes)),
        tile(tile_size(batch, threads, kTileRows / tokens)) {}

  Epilogue dropping(Site site, Index first_sample) const {
    Epilogue epilogue;
    epilogue.dropout = {&dropout, site, first_sample, tokens};
    return epilogue;
  }

  // Calls body(which, layer, its first column among the packed queries, keys and values).
  template <class Body>
  void for_each_projection(const Body& body) const {
    for (Index i = 0, column = 0; i < layers.projections.count; ++i) {
      const Linear layer = Linear::of(layers.projections[i]);
      body(i, layer, column);
      column += layer.outputs;
    }
  }

  const declared::encoder_layer::EncoderWeights& layers;
  const Index batch, tokens, width, hidden;
  const Dropout dropout;
  const Attention attention;
  const int threads;
  const Index tile;
};

Rows columns_from(Rows rows, Index column) { return {rows.data + column, rows.stride}; }
Gain gain_of(const declared::_layers::Affine& norm) { return {norm.weight.data, norm.bias.data}; }

// What forward leaves for backward, from one row on.
struct Kept {
  Kept(const Plan& plan, Shelves shelves, Index row) {
    for (Rows* rows : {&x, &attended, &first_unit, &middle, &second_unit}) {
      *rows = shelves.take(plan.width).from(row);
    }
    packed = shelves.take(3 * plan.width).from(row);
    for (Rows* rows : {&hidden, &slopes}) *rows = shelves.take(plan.hidden).from(row);
    for (Rows* rows : {&first_scales, &second_scales}) *rows = shelves.take(1).from(row);
    floats = shelves.floats();
  }

  Rows x, packed, attended, first_unit, first_scales, middle, hidden, slopes, second_unit,
      second_scales;
  Index floats;
};

// The gradients within a wave, from one row on: of each norm's and each linear layer's output.
struct Flowing {
  Flowing(const Plan& plan, Shelves shelves, Index row) {
    for (Rows* rows : {&second_norm, &narrow, &first_norm, &output, &skipped, &attended}) {
      *rows = shelves.take(plan.width).from(row);
    }
    widen = shelves.take(plan.hidden).from(row);
    packed = shelves.take(3 * plan.width).from(row);
    floats = shelves.floats();
  }

  Rows second_norm, narrow, widen, first_norm, output, packed;
  Rows skipped, attended;  // Of the sum before a norm, and of the attention's result.
  Index floats;
};

Index saved_floats(const Call& call) {
  const Plan plan(call);
  return Kept(plan, {nullptr, plan.batch * plan.tokens}, 0).floats;
}

void forward_tile(const Call& call, const Plan& plan, Range samples, const Kept& kept,
                  float* scratch) {
  const auto& layers = plan.layers;
  const Index tokens = plan.tokens, width = plan.width, rows = samples.size() * tokens;
  const float eps = call.args.eps;
  gather_rows(kept.x, call.args.x, tokens, width, {samples.begin * tokens, samples.end * tokens});
  plan.for_each_projection([&](Index, Linear layer, Index column) {
    layer.forward(columns_from(kept.packed, column), kept.x, rows);
  });
  for (Index s = 0; s < samples.size(); ++s) {
    plan.attention.forward(kept.attended.from(s * tokens), kept.packed.from(s * tokens),
                           samples.begin + s, scratch);
  }
  Epilogue epilogue = plan.dropping(kAfterAttention, samples.begin);
  epilogue.residual = kept.x;
  Linear::of(layers.output).forward(kept.first_unit, kept.attended, rows, epilogue);
  standardise(kept.first_unit, kept.first_scales, rows, width, eps);
  gain_of(layers.first_norm).apply(kept.middle, kept.first_unit, rows, width);

  epilogue = plan.dropping(kHidden, samples.begin);
  epilogue.activation = Activation(call.args.activation);
  if (call.saved) epilogue.slopes = kept.slopes;
  Linear::of(layers.widen).forward(kept.hidden, kept.middle, rows, epilogue);
  epilogue = plan.dropping(kAfterHidden, samples.begin);
  epilogue.residual = kept.middle;
  Linear::of(layers.narrow).forward(kept.second_unit, kept.hidden, rows, epilogue);
  standardise(kept.second_unit, kept.second_scales, rows, width, eps);
  const Rows y{call.outputs.y.data, width};
  gain_of(layers.second_norm).apply(y.from(samples.begin * tokens), kept.second_unit, rows, width);
}

void forward(const Call& call) {
  const Plan plan(call);
  const Index tile_rows = plan.tile * plan.tokens;
  const Scratch unsaved(call.saved ? 0 : Kept(plan, {nullptr, tile_rows}, 0).floats, plan.threads);
  const Scratch scratch(plan.attention.scratch_floats(), plan.threads);
  parallel(plan.threads, [&](Team team) {
    in_tiles(team, plan.batch, plan.tile, [&](Range samples) {
      const Kept kept = call.saved ? Kept(plan, {call.saved.data, plan.batch * plan.tokens},
                                          samples.begin * plan.tokens)
                                   : Kept(plan, {unsaved[team.rank], tile_rows}, 0);
      forward_tile(call, plan, samples, kept, scratch[team.rank]);
    });
  });
}

void backward_tile(const Call& call, const Plan& plan, Range samples, const Kept& kept,
                   const Flowing& grad, float* scratch) {
  const auto& layers = plan.layers;
  const Index tokens = plan.tokens, width = plan.width, rows = samples.size() * tokens;
  gather_rows(grad.second_norm, call.outputs.y, tokens, width,
              {samples.begin * tokens, samples.end * tokens});
  standardise_backward(grad.skipped, grad.second_norm, layers.second_norm.weight.data,
                       kept.second_unit, kept.second_scales, rows, width);
  finish(grad.narrow, grad.skipped, {0, rows}, width, plan.dropping(kAfterHidden, samples.begin));
  Epilogue gated;
  gated.gate = kept.slopes;
  Linear::of(layers.narrow).backward(grad.widen, grad.narrow, rows, gated);
  Linear::of(layers.widen).backward(grad.first_norm, grad.widen, rows, added_to(grad.skipped));

  standardise_backward(grad.skipped, grad.first_norm, layers.first_norm.weight.data,
                       kept.first_unit, kept.first_scales, rows, width);
  finish(grad.output, grad.skipped, {0, rows}, width,
         plan.dropping(kAfterAttention, samples.begin));
  Linear::of(layers.output).backward(grad.attended, grad.output, rows);
  for (Index s = 0, row = 0; s < samples.size(); ++s, row += tokens) {
    plan.attention.backward(grad.packed.from(row), grad.attended.from(row), kept.packed.from(row),
                            samples.begin + s, scratch);
  }
  if (!call.grads.x) return;
  const Rows grad_x = Rows{call.grads.x.data, width}.from(samples.begin * tokens);
  plan.for_each_projection([&](Index i, Linear layer, Index column) {
    layer.backward(grad_x, columns_from(grad.packed, column), rows,
                   added_to(i ? grad_x : grad.skipped));
  });
}

void collect_weights(const Call& call, const Plan& plan, Range wave, const Kept& kept,
                     const Flowing& grad, Team team) {
  const auto& grads = call.grads.weights;
  const Index rows = wave.size() * plan.tokens;
  const bool adds = wave.begin > 0;
  const auto collect = [&](Linear layer, const declared::_layers::Affine& own, Rows grad_y,
                           Rows x) {
    layer.with(own.weight.data, own.bias.data).collect(grad_y, x, rows, adds, team);
  };
  plan.for_each_projection([&](Index i, Linear layer, Index column) {
    collect(layer, grads.projections[i], columns_from(grad.packed, column), kept.x);
  });
  collect(Linear::of(plan.layers.output), grads.output, grad.output, kept.attended);
  collect(Linear::of(plan.layers.widen), grads.widen, grad.widen, kept.middle);
  collect(Linear::of(plan.layers.narrow), grads.narrow, grad.narrow, kept.hidden);
  gain_of(grads.first_norm).collect(grad.first_norm, kept.first_unit, rows, plan.width, adds, team);
  gain_of(grads.second_norm)
      .collect(grad.second_norm, kept.second_unit, rows, plan.width, adds, team);
}

void backward(const Call& call) {
  const Plan plan(call);
  const Index tokens = plan.tokens, wave_size = plan.threads * plan.tile;
  const Scratch flowing(Flowing(plan, {nullptr, wave_size * tokens}, 0).floats);
  const Scratch scratch(plan.attention.scratch_floats(), plan.threads);
  const Shelves saved(call.saved.data, plan.batch * tokens), grads(flowing[0], wave_size * tokens);
  parallel(plan.threads, [&](Team team) {
    in_waves(
        team, plan.batch, wave_size,
        [&](Range samples, Range wave) {
          backward_tile(call, plan, samples, Kept(plan, saved, samples.begin * tokens),
                        Flowing(plan, grads, (samples.begin - wave.begin) * tokens),
                        scratch[team.rank]);
        },
        [&](Range wave) {
          collect_weights(call, plan, wave, Kept(plan, saved, wave.begin * tokens),
                          Flowing(plan, grads, 0), team);
        });
  });
  // The keys' bias shifts all of a query's logits alike. Its gradient is zero, not that sum's
  // noise.
  const auto& projections = call.grads.weights.projections;
  const bool is_packed = projections.count == 1;
  if (float* bias = projections[!is_packed].bias.data)
    fill(bias + is_packed * plan.width, 0, plan.width);
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA::encoder

TSFAST_EXPORT(encoder_layer, encoder::forward, encoder::backward, encoder::saved_floats)

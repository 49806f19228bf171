// encoder_layer: a tile of samples goes through a whole Transformer layer.
// See Note [Waves] for the backward pass.
#include "declared/encoder_layer.h"

#include "layers/lane_attention.h"
#include "layers/norm.h"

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
        shows_weights(call.args.shows_weights),
        dropout(call.args.seed, call.args.dropout),
        attention{tokens,
                  tokens,
                  width / call.args.heads,
                  width / call.args.heads,
                  static_cast<float>(call.args.scale),
                  call.args.causal,
                  Dropout(call.args.seed, call.args.attention_dropout)},
        threads(threads_for(call.threads, batch,
                            1.0 * batch * tokens * width * (2 * width + hidden + tokens) / kLanes)),
        tile(tile_size(batch, threads,
                       tile_rows(kTileRows, width * (4 * width + 2 * hidden)) / tokens)) {}

  Index attention_floats() const {
    return std::max(attention.scratch_floats(), LaneAttention::scratch_floats(attention));
  }

  Epilogue dropping(Site site, Index first_sample) const {
    Epilogue epilogue;
    epilogue.dropout = {&dropout, site, first_sample, tokens};
    return epilogue;
  }

  // Calls body(place, how many samples from there on go together, a function from the rows of all
  // heads and their weights to one `Head`).
  template <class Body>
  void for_each_head(Range samples, const Body& body) const {
    for (Index sample = samples.begin, count; sample < samples.end; sample += count) {
      count = std::min<Index>(kLanes, samples.end - sample);
      if (shows_weights || !LaneAttention::is_faster(attention, count)) count = 1;
      for (Index head = 0; head * attention.width < width; ++head) {
        const auto part = [&](Rows rows, Index which) {
          const Index column = which * width + head * attention.width;
          return Rows{rows[(sample - samples.begin) * tokens] + column, rows.stride};
        };
        body(Attention::Place{sample, head}, count,
             [&](Rows packed, Rows attended, const Tensor& shown) {
               const Matrix weights{shown.data + sample * shown.stride[0] + head * shown.stride[1],
                                    shown.stride[2], shown.stride[3]};
               return Head{part(packed, 0), part(packed, 1), part(packed, 2), part(attended, 0),
                           weights};
             });
      }
    }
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
  const bool shows_weights;
  const Dropout dropout;
  const Attention attention;
  const int threads;
  const Index tile;
};

Rows columns_from(Rows rows, Index column) { return {rows.data + column, rows.stride}; }
Gain gain_of(const declared::_layers::Affine& norm) { return {norm.weight.data, norm.bias.data}; }

// What forward leaves for backward, from one row on. `x` and `middle` are what the two halves'
// products read, and a unit is a norm's input once it is standardised.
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
  const bool norm_first = call.args.norm_first;
  // With the norms first, the sum of the residuals stays in the result.
  const Rows y = Rows{call.outputs.y.data, width}.from(samples.begin * tokens);
  const auto norm = [&](const declared::_layers::Affine& own, Rows unit, Rows scales, Rows to) {
    if (norm_first) copy_matrix(matrix_of(unit), matrix_of(y), rows, width);
    standardise(unit, scales, rows, width, call.args.eps);
    gain_of(own).apply(to, unit, rows, width);
  };
  gather_rows(norm_first ? y : kept.x, call.args.x, tokens, width,
              {samples.begin * tokens, samples.end * tokens});
  if (norm_first) norm(layers.first_norm, kept.first_unit, kept.first_scales, kept.x);
  plan.for_each_projection([&](Index, Linear layer, Index column) {
    layer.forward(columns_from(kept.packed, column), kept.x, rows);
  });
  plan.for_each_head(samples, [&](Attention::Place place, Index count, const auto& head) {
    const Head own = head(kept.packed, kept.attended, call.outputs.weights);
    if (count == 1) return plan.attention.forward(own, place, scratch);
    LaneAttention(plan.attention, place, count, scratch).forward(own);
  });
  Epilogue epilogue = plan.dropping(kAfterAttention, samples.begin);
  epilogue.residual = norm_first ? y : kept.x;
  Linear::of(layers.output)
      .forward(norm_first ? kept.second_unit : kept.first_unit, kept.attended, rows, epilogue);
  if (norm_first) {
    copy_matrix(matrix_of(y), matrix_of(kept.second_unit), rows, width);
    norm(layers.second_norm, kept.second_unit, kept.second_scales, kept.middle);
  } else {
    norm(layers.first_norm, kept.first_unit, kept.first_scales, kept.middle);
  }

  epilogue = call.args.spares_hidden ? Epilogue{} : plan.dropping(kHidden, samples.begin);
  epilogue.activation = Activation(call.args.activation);
  if (call.saved) epilogue.slopes = kept.slopes;
  Linear::of(layers.widen).forward(kept.hidden, kept.middle, rows, epilogue);
  epilogue = plan.dropping(kAfterHidden, samples.begin);
  epilogue.residual = norm_first ? y : kept.middle;
  if (norm_first) {
    const Rows branch{scratch, width};
    Linear::of(layers.narrow).forward(branch, kept.hidden, rows);
    finish(y, branch, {0, rows}, width, epilogue);
  } else {
    Linear::of(layers.narrow).forward(kept.second_unit, kept.hidden, rows, epilogue);
    norm(layers.second_norm, kept.second_unit, kept.second_scales, y);
  }
}

void forward(const Call& call) {
  const Plan plan(call);
  const Index rows = plan.tile * plan.tokens;
  const Scratch unsaved(call.saved ? 0 : Kept(plan, {nullptr, rows}, 0).floats, plan.threads);
  const Index branch = call.args.norm_first ? rows * plan.width : 0;
  const Scratch scratch(std::max(plan.attention_floats(), branch), plan.threads);
  parallel(plan.threads, [&](Team team) {
    in_tiles(team, plan.batch, plan.tile, [&](Range samples) {
      const Kept kept = call.saved ? Kept(plan, {call.saved.data, plan.batch * plan.tokens},
                                          samples.begin * plan.tokens)
                                   : Kept(plan, {unsaved[team.rank], rows}, 0);
      forward_tile(call, plan, samples, kept, scratch[team.rank]);
    });
  });
}

void backward_tile(const Call& call, const Plan& plan, Range samples, const Kept& kept,
                   const Flowing& grad, float* scratch) {
  const auto& layers = plan.layers;
  const Index tokens = plan.tokens, width = plan.width, rows = samples.size() * tokens;
  const bool norm_first = call.args.norm_first;
  const Range all{0, rows};
  // A norm that comes first adds its gradient to the residual's, and a later one replaces that.
  const auto norm = [&](const declared::_layers::Affine& own, Rows g, Rows unit, Rows scales) {
    const Rows to = norm_first ? grad.attended : grad.skipped;
    standardise_backward(to, g, own.weight.data, unit, scales, rows, width);
    if (norm_first) finish(grad.skipped, to, all, width, added_to(grad.skipped));
  };
  gather_rows(norm_first ? grad.skipped : grad.second_norm, call.outputs.y, tokens, width,
              {samples.begin * tokens, samples.end * tokens});
  if (!norm_first) norm(layers.second_norm, grad.second_norm, kept.second_unit, kept.second_scales);
  finish(grad.narrow, grad.skipped, all, width, plan.dropping(kAfterHidden, samples.begin));
  Epilogue gated;
  gated.gate = kept.slopes;
  Linear::of(layers.narrow).backward(grad.widen, grad.narrow, rows, gated);
  if (norm_first) {
    Linear::of(layers.widen).backward(grad.second_norm, grad.widen, rows);
    norm(layers.second_norm, grad.second_norm, kept.second_unit, kept.second_scales);
  } else {
    Linear::of(layers.widen).backward(grad.first_norm, grad.widen, rows, added_to(grad.skipped));
    norm(layers.first_norm, grad.first_norm, kept.first_unit, kept.first_scales);
  }

  finish(grad.output, grad.skipped, all, width, plan.dropping(kAfterAttention, samples.begin));
  Linear::of(layers.output).backward(grad.attended, grad.output, rows);
  plan.for_each_head(samples, [&](Attention::Place place, Index count, const auto& head) {
    const Head own = head(kept.packed, kept.attended, {});
    const Head grads = head(grad.packed, grad.attended, call.outputs.weights);
    if (count == 1) return plan.attention.backward(own, grads, place, scratch);
    LaneAttention(plan.attention, place, count, scratch).backward(own, grads);
  });
  if (!call.grads.x && !norm_first) return;
  const Rows grad_x{call.grads.x ? call.grads.x.data + samples.begin * tokens * width : nullptr,
                    width};
  const Rows to = norm_first ? grad.first_norm : grad_x, start = norm_first ? Rows{} : grad.skipped;
  plan.for_each_projection([&](Index i, Linear layer, Index column) {
    layer.backward(to, columns_from(grad.packed, column), rows, added_to(i ? to : start));
  });
  if (norm_first && call.grads.x) {
    norm(layers.first_norm, grad.first_norm, kept.first_unit, kept.first_scales);
    copy_matrix(matrix_of(grad_x), matrix_of(grad.skipped), rows, width);
  }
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
  const Scratch scratch(plan.attention_floats(), plan.threads);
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

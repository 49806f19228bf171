// seasonal_block: a tile of samples goes through SCA-Net's attention, convolutions, both
// decompositions and the fusion of their trends.
//
// A tile is stored as [step][sample][channel]. Read as rows of channels it suits the linear layers
// and the convolutions. Read as one row for each step it suits the transforms and the time maps. So
// every layer is a product, and nothing is transposed.
#include "declared/seasonal_block.h"

#include "layers/seasons.h"
#include "ops/seasonal_block/convolution.h"
#include "ops/seasonal_block/mixer.h"

namespace tsfast::TSFAST_ISA::seasonal {
namespace {

using declared::seasonal_block::Call;

constexpr Index kHeaderFloats = 16;  // The saved tensor starts with the tile's size.
constexpr Index kTileFloats = 8192;  // Of one activation.
constexpr Index kLeastTile = 4;      // Fewer samples would spend their time fetching the mixer.

struct Shape {
  explicit Shape(const Call& call)
      : weights(call.args.weights),
        batch(call.args.x.size[0]),
        steps(call.args.x.size[1]),
        channels(call.args.x.size[2]),
        even_steps(round_up(steps, 2)),
        spectrum_steps(4 * (even_steps / 4 + 1)),
        trend_steps(weights.first_trend.weight.size[0]),
        trend_channels(weights.projection.weight.size[0]),
        layers(weights.convolutions.count) {}

  const declared::seasonal_block::SeasonalWeights& weights;
  const Index batch, steps, channels, even_steps, spectrum_steps, trend_steps, trend_channels,
      layers;
};

// What forward leaves for backward, for one tile.
struct Kept {
  Kept(const Shape& shape, float* memory, Index samples)
      : row_(samples * shape.channels), steps_(shape.steps) {
    Shelves shelves(memory, 0);
    spectra = shelves.take_flat(shape.spectrum_steps * row_);
    mixed = shelves.take_flat(shape.even_steps * row_);
    inputs_ = shelves.take_flat(shape.layers * steps_ * row_);
    slopes = shelves.take_flat(steps_ * row_);
    trends = shelves.take_flat(2 * steps_ * row_);
    fused = shelves.take_flat(shape.trend_steps * row_);
    periods =
        shelves.take_flat(16 * samples);  // Two for each sample, and the next tile is aligned.
    floats = shelves.floats();
  }

  float* input_of(Index convolution) const { return inputs_ + convolution * steps_ * row_; }
  float* trend(Index which) const { return trends + which * steps_ * row_; }

  float *spectra, *mixed, *slopes, *trends, *fused, *periods;
  Index floats;

 private:
  const Index row_, steps_;
  float* inputs_;
};

Index saved_floats(const Call& call) {
  const Shape shape(call);
  return kHeaderFloats + Kept(shape, nullptr, shape.batch).floats;
}

struct Plan : Shape {
  Plan(const Call& call, bool is_forward)
      : Shape(call),
        call(call),
        is_forward(is_forward),
        threads(threads_for(
            call.threads, batch,
            1.0 * batch * steps * channels * (6 * channels + steps + trend_steps) / kLanes)),
        tile(is_forward
                 ? tile_size(batch, threads, std::max(kLeastTile, kTileFloats / (steps * channels)))
                 : static_cast<Index>(call.saved.data[0])),
        dropout(call.args.seed, call.args.dropout),
        fourier(even_steps / 2),
        mixer(weights.mix.weight, fourier),
        seasons(steps, channels, Frequency(call.args.frequency), call.args.window, is_forward,
                true),
        matrices(mixer.matrix_floats()) {}

  const Call& call;
  const bool is_forward;
  const int threads;
  const Index tile;
  const Dropout dropout;
  const Fourier fourier;
  const Mixer mixer;
  const Seasons seasons;
  const Scratch matrices;
};

// One thread's buffers and its passes. Without memory it only counts.
class Worker {
 public:
  Worker(const Plan& plan, float* memory) : plan_(plan), call_(plan.call), weights_(plan.weights) {
    Shelves shelves(memory, 0);
    const auto take = [&](Index floats) { return shelves.take_flat(round_up(floats, 16)); };
    const Index row = plan.tile * plan.channels;
    seasons_ = take(Seasons::scratch_floats(plan.steps, row));
    const Index trend_floats =
        plan.trend_steps * plan.tile * std::max(plan.channels, plan.trend_channels);
    for (float*& buffer : buffers_)
      buffer = take(std::max(plan.spectrum_steps * row, trend_floats));
    results_ = take(8 * row);
    staging_ = take(plan.mixer.staging_floats());
    grad_matrices_ = take(plan.is_forward ? 0 : plan.mixer.matrix_floats());
    unsaved_ = take(call_.saved ? 0 : Kept(plan, nullptr, plan.tile).floats);
    convolutions_ = reinterpret_cast<StepConvolution*>(
        take((plan.layers + 1) * sizeof(StepConvolution) / sizeof(float)));
    for (Index i = 0; i <= plan.layers; ++i) {
      const auto& layer = convolution_of(weights_, i);
      const StepConvolution packed(layer.weight, layer.bias.data, layer.dilation, plan.is_forward,
                                   shelves);
      if (memory) convolutions_[i] = packed;
    }
    floats = shelves.floats();
  }

  void build_mixer(Team team) const {
    plan_.mixer.build(plan_.matrices[0], weights_.mix.weight.data, weights_.mix.bias.data, staging_,
                      team);
    team.barrier();
  }

  void forward(Range samples) {
    const Kept kept = begin(samples);
    const Index steps = plan_.steps, rows = steps * count_, row = count_ * plan_.channels;
    const auto [x, a, b, folded] = buffers_;
    read_steps(x, call_.args.x, samples, steps, plan_.channels);
    Linear::of(weights_.before).forward(by_token(a), by_token(x), rows);
    if (steps < plan_.even_steps) copy(a + steps * row, a + (steps - 1) * row, row);
    plan_.fourier.analyse(by_pair(b), by_pair(a), 2 * row, by_pair(folded));
    plan_.mixer.forward(b, kept.spectra, results_, plan_.matrices[0], count_);
    plan_.fourier.synthesise(by_pair(kept.mixed), by_pair(b), 2 * row, by_pair(folded));
    Linear::of(weights_.after)
        .forward(by_token(x), by_token(kept.mixed), rows, added_to(by_token(x)));
    plan_.seasons.split(by_step(kept.input_of(0)), by_step(kept.trend(0)), kept.periods, by_step(x),
                        count_, seasons_);

    for (Index i = 0; i < plan_.layers; ++i) {
      convolutions_[i].forward(by_token(i + 1 < plan_.layers ? kept.input_of(i + 1) : x),
                               by_token(kept.input_of(i)), steps, count_);
    }
    Epilogue epilogue = added_to(by_token(kept.input_of(0)));
    epilogue.activation = Activation::kGelu;
    epilogue.dropout = {&plan_.dropout, 0, samples.begin, steps, count_};
    if (call_.saved) epilogue.slopes = by_token(kept.slopes);
    finish(by_token(x), by_token(x), {0, rows}, plan_.channels, epilogue);
    plan_.seasons.split(by_step(a), by_step(kept.trend(1)), kept.periods + count_, by_step(x),
                        count_, seasons_);
    write_steps(call_.outputs.seasonal, a, samples);

    const Rows fused = by_step(kept.fused);
    const Linear maps[] = {Linear::of(weights_.first_trend), Linear::of(weights_.second_trend)};
    for (Index t = 0; t < plan_.trend_steps; ++t) {
      fill(fused[t], (maps[0].bias ? maps[0].bias[t] : 0) + (maps[1].bias ? maps[1].bias[t] : 0),
           row);
    }
    for (int i = 0; i < 2; ++i) {
      multiply(fused, {maps[i].weight, steps, 1}, matrix_of(by_step(kept.trend(i))),
               {plan_.trend_steps, row, steps}, added_to(fused));
    }
    convolutions_[plan_.layers].forward({a, plan_.trend_channels}, by_token(kept.fused),
                                        plan_.trend_steps, count_);
    write_steps(call_.outputs.trend, a, samples);
  }

  void backward(Range samples, const SharedGradients& shared, Team team) {
    const Kept kept = begin(samples);
    const auto& grads = call_.grads.weights;
    const Index steps = plan_.steps, rows = steps * count_, row = count_ * plan_.channels;
    float *const grad_fused = buffers_[0], *a = buffers_[1], *b = buffers_[2], *c = buffers_[3];
    const auto sums_of = [&](const auto& layer, const auto& own) {
      return Linear::of(layer).with(shared.of(own.weight, team), shared.of(own.bias, team));
    };
    const auto undo_convolution = [&](Index i, float* grad_x, Rows grad_y, float* x, Index length,
                                      Rows residual) {
      const auto& own = convolution_of(grads, i);
      convolutions_[i].backward(by_token(grad_x), grad_y, by_token(x), length, count_, residual,
                                bool(own.weight), shared.of(own.bias, team));
    };
    // From the seasonal part's gradient and `grad_fused`, to that of what was split.
    const auto undo_split = [&](int which, float* grad_x, float* grad_seasonal, float* spare) {
      const auto& layer = which ? weights_.second_trend : weights_.first_trend;
      const Linear sums = sums_of(layer, which ? grads.second_trend : grads.first_trend);
      const Rows incoming = by_step(grad_fused), to{sums.weight, steps};
      for (Index t = 0; sums.bias && t < plan_.trend_steps; ++t)
        sums.bias[t] += sum(incoming[t], row);
      if (sums.weight) {
        multiply(to, matrix_of(incoming), transposed(by_step(kept.trend(which))),
                 {plan_.trend_steps, steps, row}, added_to(to));
      }
      multiply(by_step(spare), {layer.weight.data, 1, steps}, matrix_of(incoming),
               {steps, row, plan_.trend_steps});
      plan_.seasons.backward(by_step(grad_x), by_step(grad_seasonal), by_step(spare),
                             kept.periods + which * count_, count_, seasons_);
    };

    read_steps(a, call_.outputs.trend, samples, plan_.trend_steps, plan_.trend_channels);
    undo_convolution(plan_.layers, grad_fused, {a, plan_.trend_channels}, kept.fused,
                     plan_.trend_steps, {});
    read_steps(b, call_.outputs.seasonal, samples, steps, plan_.channels);
    undo_split(1, a, b, c);
    Epilogue gated;
    gated.gate = {kept.slopes, 0};
    finish({b, 0}, {a, 0}, {0, 1}, steps * row, gated);
    for (Index i = plan_.layers - 1; i >= 0; --i, std::swap(b, c)) {
      undo_convolution(i, c, by_token(b), kept.input_of(i), steps, i ? Rows{} : by_token(a));
    }
    undo_split(0, a, b, c);

    sums_of(weights_.after, grads.after).collect(by_token(a), by_token(kept.mixed), rows);
    Linear::of(weights_.after).backward(by_token(b), by_token(a), rows);
    if (steps < plan_.even_steps) fill(b + steps * row, 0, row);
    float* const folded = grad_fused;
    plan_.fourier.analyse(by_pair(c), by_pair(b), 2 * row, by_pair(folded));
    const bool mixer_learns = grads.mix.weight || grads.mix.bias;
    plan_.mixer.backward(c, kept.spectra, results_, plan_.matrices[0],
                         mixer_learns ? grad_matrices_ : nullptr, has_sums_, count_);
    has_sums_ = mixer_learns;
    plan_.fourier.synthesise(by_pair(b), by_pair(c), 2 * row, by_pair(folded));
    if (steps < plan_.even_steps) add(b + (steps - 1) * row, b + steps * row, row);
    read_steps(c, call_.args.x, samples, steps, plan_.channels);
    sums_of(weights_.before, grads.before).collect(by_token(b), by_token(c), rows);
    if (!call_.grads.x) return;
    Linear::of(weights_.before).backward(by_token(a), by_token(b), rows, added_to(by_token(a)));
    write_steps(call_.grads.x, a, samples);
  }

  // Moves the sums that were kept in the products' own layouts into this thread's gradients.
  void flush(const SharedGradients& shared, Team team) const {
    const auto& grads = call_.grads.weights;
    for (Index i = 0; i <= plan_.layers; ++i)
      convolutions_[i].flush(shared.of(convolution_of(grads, i).weight, team));
    if (!has_sums_) return;
    plan_.mixer.unbuild(shared.of(grads.mix.weight, team), shared.of(grads.mix.bias, team),
                        grad_matrices_, staging_);
  }

  Index floats;

 private:
  // The trend's projection comes after the others.
  static const declared::seasonal_block::Convolution& convolution_of(
      const declared::seasonal_block::SeasonalWeights& weights, Index i) {
    return i < weights.convolutions.count ? weights.convolutions[i] : weights.projection;
  }

  Kept begin(Range samples) {
    count_ = samples.size();
    if (!call_.saved) return Kept(plan_, unsaved_, count_);
    return Kept(plan_,
                call_.saved.data + kHeaderFloats + Kept(plan_, nullptr, samples.begin).floats,
                count_);
  }

  Rows by_token(float* tile) const { return {tile, plan_.channels}; }
  Rows by_step(float* tile) const { return {tile, count_ * plan_.channels}; }
  Rows by_pair(float* tile) const { return {tile, 2 * count_ * plan_.channels}; }

  const Plan& plan_;
  const Call& call_;
  const declared::seasonal_block::SeasonalWeights& weights_;
  float *buffers_[4], *seasons_, *results_, *staging_, *grad_matrices_, *unsaved_;
  StepConvolution* convolutions_;
  Index count_ = 0;  // The samples of the tile in hand.
  bool has_sums_ = false;
};

void forward(const Call& call) {
  const Plan plan(call, true);
  if (call.saved) call.saved.data[0] = plan.tile;
  const Scratch scratch(Worker(plan, nullptr).floats, plan.threads);
  parallel(plan.threads, [&](Team team) {
    Worker worker(plan, scratch[team.rank]);
    worker.build_mixer(team);
    in_tiles(team, plan.batch, plan.tile, [&](Range samples) { worker.forward(samples); });
  });
}

void backward(const Call& call) {
  const Plan plan(call, false);
  const Scratch scratch(Worker(plan, nullptr).floats, plan.threads);
  const SharedGradients shared(call.weight_grads(), plan.threads);
  parallel(plan.threads, [&](Team team) {
    Worker worker(plan, scratch[team.rank]);
    shared.clear(team);
    worker.build_mixer(team);
    in_tiles(team, plan.batch, plan.tile,
             [&](Range samples) { worker.backward(samples, shared, team); });
    worker.flush(shared, team);
    shared.add_up(team);
  });
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA::seasonal

TSFAST_EXPORT(seasonal_block, seasonal::forward, seasonal::backward, seasonal::saved_floats)

// step_attention: softmax attention over the steps of a series, without its matrix in memory.
//
// With c the series, query i is Q_i + c_i a and key j is K_j + c_j b. Their product is
//   Q_i.K_j + alpha_i c_j + c_i beta_j,   where alpha_i = Q_i.b + c_i a.b and beta_j = a.K_j.
// The first term is the same for all series, so a logit takes two multiplications whatever the
// width. A band of queries visits many series while that term, and its gradient, stay in L1.
// Forward saves each query's largest logit and its total, and the attended draws.
#include "declared/step_attention.h"

#include <cmath>

#include "layers/linear.h"

namespace tsfast::TSFAST_ISA {
namespace {

using declared::step_attention::Call;

constexpr Index kMaxBand = 16;

struct Plan {
  explicit Plan(const Call& call)
      : series(call.args.draws.size[0]),
        draws(call.args.draws.size[1]),
        steps(call.args.draws.size[2]),
        width(call.args.queries.size[0]),
        outputs(call.args.queries.size[1]),
        stride(round_up(steps, 16)),
        band(draws > 8 ? kMaxBand : 4),
        threads(
            threads_for(call.threads, series, (8.0 + draws) * series * outputs * steps / kLanes)),
        tile(tile_size(series, threads, std::min<Index>(32, 32768 / ((draws + 1) * stride) + 1))) {}

  Index saved_per_series() const { return (draws + 2) * outputs; }

  const Index series, draws, steps, width, outputs, stride;
  const Index band;  // Queries at a time. With many draws, their product needs whole vectors.
  const int threads;
  const Index tile;
};

struct Gradients {
  float *scales, *queries, *keys, *gain;
};

// Some series. Rows over the steps end in zeros, and their shared logits in minus infinity.
class Tile {
 public:
  Tile(const Call& call, const Plan& plan, Range series, float* scratch)
      : call_(call),
        plan_(plan),
        series_(series),
        steps_(plan.steps),
        first_query_(plan.steps - plan.outputs),
        a_(call.args.scales.data),
        b_(a_ + plan.width),
        queries_{call.args.queries.data, plan.outputs},
        keys_{call.args.keys.data, plan.steps} {
    Shelves shelves(scratch, 0);
    const auto take = [&](Index rows) {
      return Rows{shelves.take_flat(rows * plan.stride), plan.stride};
    };
    const Index count = series.size();
    centres_ = take(count), values_ = take(count * plan.draws), results_ = take(count * plan.draws);
    shared_ = take(plan_.band), weights_ = take(plan_.band), beta_ = take(1).data,
    queries_b_ = take(1).data;
    forward_floats_ = shelves.floats();
    grad_centres_ = take(count), grad_values_ = take(count * plan.draws);
    grad_shared_ = take(plan_.band), grad_weights_ = take(plan_.band);
    grad_beta_ = take(1).data, grad_queries_b_ = take(1).data;
    floats = shelves.floats();
  }

  void forward() const {
    prepare(forward_floats_);
    for_each_band([&](Index query, Index count) {
      for (Index s = 0; s < series_.size(); ++s) {
        float totals[kMaxBand];
        for (Index r = 0; r < count; ++r) {
          const float peak = write_logits(s, query, r);
          totals[r] = exponentiate(weights_[r], peak);
          if (call_.saved) saved(s)[0][query + r] = peak, saved(s)[1][query + r] = totals[r];
        }
        const Rows attended{results_[s * plan_.draws] + query, plan_.stride};
        multiply(attended, matrix_of(values_.from(s * plan_.draws)), transposed(weights_),
                 {plan_.draws, count, plan_.stride});
        for (Index k = 0; k < plan_.draws; ++k) {
          for (Index r = 0; r < count; ++r) attended[k][r] /= totals[r];
        }
      }
    });
    const float gain = *call_.args.gain.data;
    for (Index row = 0; row < series_.size() * plan_.draws; ++row) {
      float* y = call_.outputs.y.data + (series_.begin * plan_.draws + row) * plan_.outputs;
      copy(y, values_[row] + first_query_, plan_.outputs);
      add_scaled(y, gain, results_[row], plan_.outputs);
      if (call_.saved)
        copy(saved(row / plan_.draws)[2 + row % plan_.draws], results_[row], plan_.outputs);
    }
  }

  void backward(Gradients grads) const {
    prepare(floats);
    const Index draws = plan_.draws, outputs = plan_.outputs, rows = series_.size() * draws;
    const float gain = *call_.args.gain.data;
    gather_rows(results_, call_.outputs.y, draws, outputs,
                {series_.begin * draws, series_.end * draws});
    for (Index row = 0; row < rows; ++row) {
      if (grads.gain)
        *grads.gain += dot(results_[row], saved(row / draws)[2 + row % draws], outputs);
      copy(grad_values_[row] + first_query_, results_[row], outputs);
      for (Index p = 0; p < outputs; p += kLanes)
        store(results_[row] + p, gain * load(results_[row] + p));
    }
    float grad_ab = 0;
    for_each_band([&](Index query, Index count) {
      fill(grad_shared_.data, 0, plan_.band * plan_.stride);
      for (Index s = 0; s < series_.size(); ++s) grad_ab += undo_band(s, query, count);
      if (grads.queries) {
        const Rows to{grads.queries + query, outputs};
        multiply(to, matrix_of(keys_), transposed(grad_shared_), {plan_.width, count, steps_},
                 added_to(to));
      }
      if (grads.keys) {
        const Rows to{grads.keys, steps_};
        multiply(to, matrix_of(queries_).from(0, query), matrix_of(grad_shared_),
                 {plan_.width, steps_, count}, added_to(to));
      }
    });
    for (Index w = 0; w < plan_.width; ++w) {
      if (grads.queries) add_scaled(grads.queries + w * outputs, b_[w], grad_queries_b_, outputs);
      if (grads.keys) add_scaled(grads.keys + w * steps_, a_[w], grad_beta_, steps_);
      if (!grads.scales) continue;
      grads.scales[w] += dot(keys_[w], grad_beta_, steps_) + grad_ab * b_[w];
      grads.scales[plan_.width + w] += dot(queries_[w], grad_queries_b_, outputs) + grad_ab * a_[w];
    }
    write(call_.grads.centre, grad_centres_, 1);
    write(call_.grads.draws, grad_values_, draws);
  }

  Index floats;

 private:
  // Its rows are the peaks, the totals and each attended draw.
  Rows saved(Index s) const {
    return {call_.saved.data + (series_.begin + s) * plan_.saved_per_series(), plan_.outputs};
  }
  float alpha(Index s, Index query) const {
    return queries_b_[query] + centres_[s][first_query_ + query] * ab_;
  }

  void prepare(Index floats_to_clear) const {
    fill(centres_.data, 0, floats_to_clear);
    gather_rows(centres_, call_.args.centre, 1, steps_, series_);
    gather_rows(values_, call_.args.draws, plan_.draws, steps_,
                {series_.begin * plan_.draws, series_.end * plan_.draws});
    for (Index s = 0; s < series_.size(); ++s) {  // An infinite step spoils every key's logit.
      if (!std::isfinite(sum(centres_[s], steps_))) fill(centres_[s], __builtin_nanf(""), steps_);
    }
    multiply({beta_, 0}, {a_, 0, 1}, matrix_of(keys_), {1, steps_, plan_.width});
    multiply({queries_b_, 0}, {b_, 0, 1}, matrix_of(queries_), {1, plan_.outputs, plan_.width});
    for (Index r = 0; r < plan_.band; ++r)
      fill(shared_[r] + steps_, -__builtin_inff(), plan_.stride - steps_);
  }

  template <class Body>
  void for_each_band(const Body& body) const {
    for (Index query = 0; query < plan_.outputs; query += plan_.band) {
      const Index count = std::min(plan_.band, plan_.outputs - query);
      multiply(shared_, transposed(queries_).from(query, 0), matrix_of(keys_),
               {count, steps_, plan_.width});
      body(query, count);
    }
  }

  // Into weights_[r], for query `first + r`. Returns the largest.
  float write_logits(Index s, Index first, Index r) const {
    const float *c = centres_[s], *shared = shared_[r], *beta = beta_;
    const float own = c[first_query_ + first + r], slope = alpha(s, first + r);
    float* const to = weights_[r];
    Vec peak = splat(-__builtin_inff());
    for (Index p = 0, end = plan_.stride; p < end; p += kLanes) {
      const Vec logit = (load(shared + p) + slope * load(c + p)) + own * load(beta + p);
      store(to + p, logit);
      peak = logit > peak ? logit : peak;
    }
    return largest(peak);
  }

  float exponentiate(float* row, float peak, float scale = 1) const {
    Vec total = {};
    for (Index p = 0, end = plan_.stride; p < end; p += kLanes) {
      const Vec weight = exp(load(row + p) - peak);
      store(row + p, weight * scale);
      total += weight;
    }
    return sum(total);
  }

  // Returns its share of the gradient of a.b.
  float undo_band(Index s, Index query, Index count) const {
    const Index draws = plan_.draws;
    const Rows kept = saved(s), values = values_.from(s * draws),
               grad_values = grad_values_.from(s * draws);
    const Matrix incoming = matrix_of(results_).from(s * draws, query);
    for (Index r = 0; r < count; ++r) {
      write_logits(s, query, r);
      exponentiate(weights_[r], kept[0][query + r], 1 / kept[1][query + r]);
    }
    multiply(grad_values, incoming, matrix_of(weights_), {draws, plan_.stride, count},
             added_to(grad_values));
    multiply(grad_weights_, incoming.transposed(), matrix_of(values), {count, plan_.stride, draws});
    float *const c = centres_[s], *const grad_c = grad_centres_[s];
    float *const beta = beta_, *const grad_beta = grad_beta_, grad_ab = 0;
    for (Index r = 0; r < count; ++r) {
      float mean = 0;
      for (Index k = 0; k < draws; ++k) mean += *incoming.at(k, r) * kept[2 + k][query + r];
      const float own = c[first_query_ + query + r], slope = alpha(s, query + r);
      float *const weights = weights_[r], *const grad_weights = grad_weights_[r],
                   *const grad_shared = grad_shared_[r];
      Vec along_c = {}, along_beta = {};
      for (Index p = 0, end = plan_.stride; p < end; p += kLanes) {
        const Vec grad_logit = load(weights + p) * (load(grad_weights + p) - mean);
        along_c += grad_logit * load(c + p);
        along_beta += grad_logit * load(beta + p);
        add_to(grad_shared + p, grad_logit);
        add_to(grad_c + p, grad_logit * slope);
        add_to(grad_beta + p, grad_logit * own);
      }
      const float grad_alpha = sum(along_c);
      grad_c[first_query_ + query + r] += sum(along_beta) + grad_alpha * ab_;
      grad_queries_b_[query + r] += grad_alpha;
      grad_ab += grad_alpha * own;
    }
    return grad_ab;
  }

  void write(const Tensor& to, Rows from, Index rows_each) const {
    if (!to) return;
    copy_matrix({to.data + series_.begin * rows_each * steps_, steps_, 1}, matrix_of(from),
                series_.size() * rows_each, steps_);
  }

  const Call& call_;
  const Plan& plan_;
  const Range series_;
  const Index steps_, first_query_;
  float *const a_, *const b_;
  const float ab_ = dot(a_, b_, plan_.width);
  const Rows queries_, keys_;
  Rows centres_, values_, results_, shared_, weights_;
  Rows grad_centres_, grad_values_, grad_shared_, grad_weights_;
  float *beta_, *queries_b_, *grad_beta_, *grad_queries_b_;
  Index forward_floats_;
};

Index saved_floats(const Call& call) {
  const Plan plan(call);
  return plan.series * plan.saved_per_series();
}

void forward(const Call& call) {
  const Plan plan(call);
  const Scratch scratch(Tile(call, plan, {0, plan.tile}, nullptr).floats, plan.threads);
  parallel(plan.threads, [&](Team team) {
    in_tiles(team, plan.series, plan.tile,
             [&](Range series) { Tile(call, plan, series, scratch[team.rank]).forward(); });
  });
}

void backward(const Call& call) {
  const Plan plan(call);
  const Scratch scratch(Tile(call, plan, {0, plan.tile}, nullptr).floats, plan.threads);
  const SharedGradients shared(call.weight_grads(), plan.threads);
  parallel(plan.threads, [&](Team team) {
    shared.clear(team);
    const Gradients grads{shared.of(call.grads.scales, team), shared.of(call.grads.queries, team),
                          shared.of(call.grads.keys, team), shared.of(call.grads.gain, team)};
    in_tiles(team, plan.series, plan.tile,
             [&](Range series) { Tile(call, plan, series, scratch[team.rank]).backward(grads); });
    shared.add_up(team);
  });
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(step_attention, forward, backward, saved_floats)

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
constexpr int kGroup = 4;  // Queries that share their loads and reductions.

struct Plan {
  explicit Plan(const Call& call)
      : series(call.args.draws.size[0]),
        draws(call.args.draws.size[1]),
        steps(call.args.draws.size[2]),
        width(call.args.queries.size[0]),
        outputs(call.args.queries.size[1]),
        stride(round_up(steps, kLanes)),
        band(draws > 8 ? kMaxBand : kGroup),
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
// A single draw makes the products with the weights too thin to be worth a pass of their own.
template <bool kIsSingle>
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
    queries_b_ = take(1).data, totals_ = take(count);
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
        for_each_group(count, [&](auto rows, Index r) { weigh<rows>(s, query, r); });
        if constexpr (!kIsSingle) {
          multiply({results_[s * plan_.draws] + query, plan_.stride},
                   matrix_of(values_.from(s * plan_.draws)), transposed(weights_),
                   {plan_.draws, count, plan_.stride});
        }
      }
    });
    const float gain = *call_.args.gain.data;
    for (Index row = 0; row < series_.size() * plan_.draws; ++row) {
      float* y = call_.outputs.y.data + (series_.begin * plan_.draws + row) * plan_.outputs;
      divide(results_[row], 1, totals_[row / plan_.draws]);
      copy(y, values_[row] + first_query_, plan_.outputs);
      add_scaled(y, gain, results_[row], plan_.outputs);
      if (call_.saved)
        copy(saved(row / plan_.draws)[2 + row % plan_.draws], results_[row], plan_.outputs);
    }
    for (Index s = 0; call_.saved && s < series_.size(); ++s)
      copy(saved(s)[1], totals_[s], plan_.outputs);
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
      divide(results_[row], gain, saved(row / draws)[1]);  // So the weights need no dividing.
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
  void divide(float* row, float scale, const float* totals) const {
    for_each_vector({0, plan_.outputs}, [=](Index p, Index n) {
      store_first(row + p, scale * load_first(row + p, n) / load_first(totals + p, n), n);
    });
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

  // Calls body(how many queries, as a constant; the first one's place in the band).
  template <class Body>
  static void for_each_group(Index count, const Body& body) {
    for (Index r = 0; r < count; r += kGroup)
      with_constant<kGroup>(count - r, [&](auto rows) { body(rows, r); });
  }

  // Some queries of one series.
  template <int kRows>
  struct Logits {
    const float *c, *beta;
    Rows shared;
    Vec own[kRows], slope[kRows];

    TSFAST_INLINE Vec at(int r, Index p) const {
      return (load(shared[r] + p) + slope[r] * load(c + p)) + own[r] * load(beta + p);
    }
  };

  // From the band's query `first + r` on.
  template <int kRows>
  TSFAST_INLINE Logits<kRows> logits_of(Index s, Index first, Index r) const {
    Logits<kRows> logits{centres_[s], beta_, shared_.from(r), {}, {}};
    TSFAST_UNROLL
    for (int i = 0; i < kRows; ++i) {
      const float own = logits.c[first_query_ + first + r + i];
      logits.own[i] = splat(own), logits.slope[i] = splat(queries_b_[first + r + i] + own * ab_);
    }
    return logits;
  }

  // The weights are left undivided. Their totals go to totals_.
  template <int kRows>
  __attribute__((noinline)) void weigh(Index s, Index first, Index r) const {
    const auto logits = logits_of<kRows>(s, first, r);
    const Rows weights = weights_.from(r);
    const Index end = plan_.stride;
    Vec peaks[kGroup], sums[kGroup] = {}, attended[kGroup] = {};
    std::fill_n(peaks, kGroup, splat(-__builtin_inff()));
    for (Index p = 0; p < end; p += kLanes) {
      TSFAST_UNROLL
      for (int i = 0; i < kRows; ++i) {
        const Vec logit = logits.at(i, p);
        store(weights[i] + p, logit);
        peaks[i] = logit > peaks[i] ? logit : peaks[i];
      }
    }
    const Quad peak = largest4(peaks[0], peaks[1], peaks[2], peaks[3]);
    const float* const values = values_[s];
    TSFAST_UNROLL
    for (int i = 0; i < kRows; ++i) {
      for (Index p = 0; p < end; p += kLanes) {
        const Vec weight = exp_of_negative(load(weights[i] + p) - peak[i]);
        sums[i] += weight;
        if constexpr (kIsSingle) {
          attended[i] += weight * load(values + p);
        } else {
          store(weights[i] + p, weight);
        }
      }
    }
    const auto write = [&](float* row, Quad from) {
      std::memcpy(row + first + r, &from, kRows * sizeof(float));
    };
    write(totals_[s], sum4(sums[0], sums[1], sums[2], sums[3]));
    if (kIsSingle) write(results_[s], sum4(attended[0], attended[1], attended[2], attended[3]));
    if (call_.saved) write(saved(s)[0], peak);
  }

  template <int kRows>
  __attribute__((noinline)) void weigh_again(Index s, Index first, Index r) const {
    const auto logits = logits_of<kRows>(s, first, r);
    const Rows weights = weights_.from(r);
    const float* const peaks = saved(s)[0] + first + r;
    const Index end = plan_.stride;
    for (Index p = 0; p < end; p += kLanes) {
      TSFAST_UNROLL
      for (int i = 0; i < kRows; ++i) store(weights[i] + p, logits.at(i, p) - peaks[i]);
    }
    for (float* at = weights.data; at < weights[kRows]; at += kLanes)
      store(at, exp_of_negative(load(at)));
  }

  // Returns its share of the gradient of a.b.
  float undo_band(Index s, Index query, Index count) const {
    const Index draws = plan_.draws;
    const Rows values = values_.from(s * draws), grad_values = grad_values_.from(s * draws);
    const Matrix incoming = matrix_of(results_).from(s * draws, query);
    for_each_group(count, [&](auto rows, Index r) { weigh_again<rows>(s, query, r); });
    if constexpr (!kIsSingle) {
      multiply(grad_values, incoming, matrix_of(weights_), {draws, plan_.stride, count},
               added_to(grad_values));
      multiply(grad_weights_, incoming.transposed(), matrix_of(values),
               {count, plan_.stride, draws});
    }
    float grad_ab = 0;
    for_each_group(count, [&](auto rows, Index r) { grad_ab += undo_logits<rows>(s, query, r); });
    return grad_ab;
  }

  template <int kRows>
  __attribute__((noinline)) float undo_logits(Index s, Index first, Index r) const {
    const auto logits = logits_of<kRows>(s, first, r);
    const Rows weights = weights_.from(r), grad_weights = grad_weights_.from(r),
               grad_shared = grad_shared_.from(r);
    float *const grad_c = grad_centres_[s], *const grad_beta = grad_beta_;
    const Index query = first + r;
    float *const values = values_[s], *const grad_values = grad_values_[s];
    float incoming[kRows], means[kRows] = {};
    std::copy_n(results_[s] + query, kRows, incoming);
    for (Index k = 0; k < plan_.draws; ++k) {
      TSFAST_UNROLL
      for (int i = 0; i < kRows; ++i)
        means[i] += results_[s * plan_.draws + k][query + i] * saved(s)[2 + k][query + i];
    }
    Vec along_c[kGroup] = {}, along_beta[kGroup] = {};
    for (Index p = 0, end = plan_.stride; p < end; p += kLanes) {
      const Vec c = load(logits.c + p), beta = load(logits.beta + p);
      Vec to_c = load(grad_c + p), to_beta = load(grad_beta + p), to_value = {};
      TSFAST_UNROLL
      for (int i = 0; i < kRows; ++i) {
        const Vec weight = load(weights[i] + p),
                  grad_weight =
                      kIsSingle ? incoming[i] * load(values + p) : load(grad_weights[i] + p),
                  grad_logit = weight * (grad_weight - means[i]);
        to_value += weight * incoming[i];
        along_c[i] += grad_logit * c, along_beta[i] += grad_logit * beta;
        to_c += grad_logit * logits.slope[i], to_beta += grad_logit * logits.own[i];
        add_to(grad_shared[i] + p, grad_logit);
      }
      store(grad_c + p, to_c), store(grad_beta + p, to_beta);
      if (kIsSingle) add_to(grad_values + p, to_value);
    }
    const Quad grad_alpha = sum4(along_c[0], along_c[1], along_c[2], along_c[3]),
               grad_own = sum4(along_beta[0], along_beta[1], along_beta[2], along_beta[3]);
    float grad_ab = 0;
    TSFAST_UNROLL
    for (int i = 0; i < kRows; ++i) {
      grad_c[first_query_ + query + i] += grad_own[i] + grad_alpha[i] * ab_;
      grad_queries_b_[query + i] += grad_alpha[i];
      grad_ab += grad_alpha[i] * logits.own[i][0];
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
  Rows centres_, values_, results_, totals_, shared_, weights_;
  Rows grad_centres_, grad_values_, grad_shared_, grad_weights_;
  float *beta_, *queries_b_, *grad_beta_, *grad_queries_b_;
  Index forward_floats_;
};

template <class Body>
void with_tile(const Call& call, const Plan& plan, Range series, float* scratch, const Body& body) {
  plan.draws == 1 ? body(Tile<true>(call, plan, series, scratch))
                  : body(Tile<false>(call, plan, series, scratch));
}

Index saved_floats(const Call& call) {
  const Plan plan(call);
  return plan.series * plan.saved_per_series();
}

void forward(const Call& call) {
  const Plan plan(call);
  const Scratch scratch(Tile<false>(call, plan, {0, plan.tile}, nullptr).floats, plan.threads);
  parallel(plan.threads, [&](Team team) {
    in_tiles(team, plan.series, plan.tile, [&](Range series) {
      with_tile(call, plan, series, scratch[team.rank], [](const auto& tile) { tile.forward(); });
    });
  });
}

void backward(const Call& call) {
  const Plan plan(call);
  const Scratch scratch(Tile<false>(call, plan, {0, plan.tile}, nullptr).floats, plan.threads);
  const SharedGradients shared(call.weight_grads(), plan.threads);
  parallel(plan.threads, [&](Team team) {
    shared.clear(team);
    const Gradients grads{shared.of(call.grads.scales, team), shared.of(call.grads.queries, team),
                          shared.of(call.grads.keys, team), shared.of(call.grads.gain, team)};
    in_tiles(team, plan.series, plan.tile, [&](Range series) {
      with_tile(call, plan, series, scratch[team.rank],
                [&](const auto& tile) { tile.backward(grads); });
    });
    shared.add_up(team);
  });
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(step_attention, forward, backward, saved_floats)

// Softmax attention within one sample, head by head.
//
// The weights are stored as [key][query]. Vectors then run along the queries, and the softmax needs
// no sum across lanes. Backward computes the weights P again. With d P from the incoming gradient,
//   d score = P (d P - sum over keys of P d P) * scale.
#pragma once

#include "layers/linear.h"

namespace tsfast::TSFAST_ISA::encoder {

struct Attention {
  Index tokens, heads, width;  // The width of one head.
  float scale;
  bool causal;
  Dropout dropout;

  static constexpr Index kSite = 3;

  Index stride() const { return round_up(tokens, kLanes); }
  Index scratch_floats() const { return 2 * tokens * stride(); }

  // Each row of `packed` holds a token's query, key and value.
  void forward(Rows attended, Rows packed, Index sample, float* scratch) const {
    const Rows weights{scratch, stride()};
    for (Index head = 0; head < heads; ++head) {
      weigh(weights, packed, head);
      if (dropout.active) drop(weights, weights, sample, head);
      multiply(part(attended, 0, head), transposed(weights), matrix_of(part(packed, 2, head)),
               {tokens, width, tokens});
    }
  }

  void backward(Rows grad_packed, Rows grad_attended, Rows packed, Index sample,
                float* scratch) const {
    const Rows weights{scratch, stride()}, grads = weights.from(tokens);
    const Rows dropped = dropout.active ? grads : weights;
    const Sizes narrow{tokens, width, tokens};
    for (Index head = 0; head < heads; ++head) {
      const Rows incoming = part(grad_attended, 0, head);
      weigh(weights, packed, head);
      if (dropout.active) drop(dropped, weights, sample, head);
      multiply(part(grad_packed, 2, head), matrix_of(dropped), matrix_of(incoming), narrow);
      score(grads, part(packed, 2, head), incoming);
      if (dropout.active) drop(grads, grads, sample, head);
      for (Index q = 0; q < tokens; q += kLanes) {
        Vec mean = {};
        for (Index k = 0; k < tokens; ++k) mean += load(grads[k] + q) * load(weights[k] + q);
        for (Index k = 0; k < tokens; ++k) {
          store(grads[k] + q, (load(grads[k] + q) - mean) * load(weights[k] + q) * scale);
        }
      }
      multiply(part(grad_packed, 0, head), transposed(grads), matrix_of(part(packed, 1, head)),
               narrow);
      multiply(part(grad_packed, 1, head), matrix_of(grads), matrix_of(part(packed, 0, head)),
               narrow);
    }
  }

 private:
  Rows part(Rows rows, Index which, Index head) const {
    return {rows.data + (which * heads + head) * width, rows.stride};
  }

  // to[key][query] = <keys[key], queries[query]>, and zero past the last query.
  void score(Rows to, Rows keys, Rows queries) const {
    for (Index k = 0; k < tokens; ++k) store(to[k] + stride() - kLanes, Vec{});
    multiply(to, matrix_of(keys), transposed(queries), {tokens, tokens, width});
  }

  void weigh(Rows weights, Rows packed, Index head) const {
    score(weights, part(packed, 1, head), part(packed, 0, head));
    const Vec lowest = splat(-__builtin_inff());
    for (Index q = 0; q < tokens; q += kLanes) {
      const IntVec last_key = causal ? lane_index() + static_cast<int>(q) : IntVec{} + INT32_MAX;
      Vec peak = lowest, total = {};
      for (Index k = 0; k < tokens; ++k) {
        const Vec logit = last_key >= static_cast<int>(k) ? load(weights[k] + q) * scale : lowest;
        store(weights[k] + q, logit);
        peak = logit > peak ? logit : peak;
      }
      for (Index k = 0; k < tokens; ++k) {
        const Vec weight = exp(load(weights[k] + q) - peak);
        store(weights[k] + q, weight);
        total += weight;
      }
      const Vec inverse = 1.0f / total;
      for (Index k = 0; k < tokens; ++k) store(weights[k] + q, load(weights[k] + q) * inverse);
    }
  }

  // The mask is that of a [batch, heads, keys, queries] tensor.
  void drop(Rows to, Rows from, Index sample, Index head) const {
    const std::uint32_t site_key = dropout.row_key(kSite);
    const UintVec keys = dropout.step_keys(sample, head * tokens * tokens);
    for (Index k = 0; k < tokens; ++k) {
      for (Index q = 0; q < tokens; q += kLanes) {
        const Vec factor = dropout.factor(site_key, Dropout::position_keys(keys, k * tokens + q));
        store(to[k] + q, load(from[k] + q) * factor);
      }
    }
  }
};

}  // namespace tsfast::TSFAST_ISA::encoder

// Softmax attention within one head.
//
// The weights are stored as [key][query]. Vectors then run along the queries, and the softmax needs
// no sum across lanes. Backward computes the weights P again. With d P from the incoming gradient,
//   d score = P (d P - sum over keys of P d P) * scale.
#pragma once

#include "layers/linear.h"

namespace tsfast::TSFAST_ISA {

// A row for each token. Backward has one more of these for the gradients.
struct Head {
  Rows queries, keys, values, attended;
  Matrix weights = {};  // [query][key], after the dropout, if they are a result too.
};

struct Attention {
  Index queries, keys, width, value_width;
  float scale;
  bool causal;
  Dropout dropout;

  // Which head it is, and what is added to its logits as [key][query], if anything.
  struct Place {
    Index sample, head;
    Rows mask = {};
  };

  static constexpr Index kSite = 3;

  Index stride() const { return (ceil_div(queries, kLanes) | 1) * kLanes; }
  Index scratch_floats() const { return 3 * keys * stride(); }

  void forward(const Head& own, Place place, float* scratch) const {
    const Rows weights{scratch, stride()};
    weigh(weights, own, place.mask);
    if (dropout.active) drop(weights, weights, place);
    if (own.weights.data) copy_matrix(own.weights, transposed(weights), queries, keys);
    multiply(own.attended, transposed(weights), matrix_of(own.values),
             {queries, value_width, keys});
  }

  void backward(const Head& own, const Head& grad, Place place, float* scratch) const {
    const Rows weights{scratch, stride()}, grads = weights.from(keys), more = grads.from(keys);
    const Rows dropped = dropout.active ? grads : weights;
    weigh(weights, own, place.mask);
    if (dropout.active) drop(dropped, weights, place);
    multiply(grad.values, matrix_of(dropped), matrix_of(grad.attended),
             {keys, value_width, queries});
    if (grad.weights.data) copy_matrix(matrix_of(more), grad.weights.transposed(), keys, queries);
    score(grads, own.values, grad.attended, value_width, grad.weights.data ? more : Rows{});
    if (dropout.active) drop(grads, grads, place);
    for (Index q = 0; q < queries; q += kLanes) {
      Vec mean = {};
      for (Index k = 0; k < keys; ++k) mean += load(grads[k] + q) * load(weights[k] + q);
      for (Index k = 0; k < keys; ++k) {
        store(grads[k] + q, (load(grads[k] + q) - mean) * load(weights[k] + q) * scale);
      }
    }
    multiply(grad.queries, transposed(grads), matrix_of(own.keys), {queries, width, keys});
    multiply(grad.keys, matrix_of(grads), matrix_of(own.queries), {keys, width, queries});
  }

 private:
  // to[key][query] = <left[key], right[query]> + addend, and zero past the last query.
  void score(Rows to, Rows left, Rows right, Index depth, Rows addend = {}) const {
    for (Index k = 0; k < keys; ++k) store(to[k] + round_up(queries, kLanes) - kLanes, Vec{});
    multiply(to, matrix_of(left), transposed(right), {keys, queries, depth}, added_to(addend));
  }

  // As in PyTorch, a query from which the mask hides every key gets weights of zero.
  void weigh(Rows weights, const Head& own, Rows mask) const {
    score(weights, own.keys, own.queries, width);
    const Vec lowest = splat(-__builtin_inff());
    for (Index q = 0; q < queries; q += kLanes) {
      const IntVec last_key = causal ? lane_index() + static_cast<int>(q) : IntVec{} + INT32_MAX;
      Vec peak = lowest, total = {};
      for (Index k = 0; k < keys; ++k) {
        Vec logit = last_key >= static_cast<int>(k) ? load(weights[k] + q) * scale : lowest;
        if (mask.data) logit += load_first(mask[k] + q, queries - q);
        store(weights[k] + q, logit);
        peak = logit > peak ? logit : peak;
      }
      if (mask.data) peak = peak == lowest ? Vec{} : peak;
      for (Index k = 0; k < keys; ++k) {
        const Vec weight = exp(load(weights[k] + q) - peak);
        store(weights[k] + q, weight);
        total += weight;
      }
      const Vec inverse = total == 0.0f ? Vec{} : 1.0f / total;
      for (Index k = 0; k < keys; ++k) store(weights[k] + q, load(weights[k] + q) * inverse);
    }
  }

  // The mask is that of a [batch, heads, keys, queries] tensor.
  void drop(Rows to, Rows from, Place place) const {
    const std::uint32_t site_key = dropout.row_key(kSite);
    const UintVec first = dropout.step_keys(place.sample, place.head * keys * queries);
    for (Index k = 0; k < keys; ++k) {
      for (Index q = 0; q < queries; q += kLanes) {
        const Vec factor = dropout.factor(site_key, Dropout::position_keys(first, k * queries + q));
        store(to[k] + q, load(from[k] + q) * factor);
      }
    }
  }
};

}  // namespace tsfast::TSFAST_ISA

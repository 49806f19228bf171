// For few channels, or several clusters. A tile turns each series of some samples into a row. Rows
// are sorted by their channel's cluster, so each cluster is one product.
#pragma once

#include "ops/time_linear/plan.h"

namespace tsfast::TSFAST_ISA::time_linear {

// Row place(channel) * samples + sample holds a series.
class ByRows {
 public:
  ByRows(const Call& call, const Plan& plan, Range samples, float* scratch)
      : call_(call),
        plan_(plan),
        samples_(samples),
        count_(samples.size()),
        rows_(count_ * plan.channels) {
    Shelves shelves(scratch, rows_);
    x_ = shelves.take(plan.inputs);
    y_ = shelves.take(plan.outputs);
    grad_ = shelves.take(plan.outputs);
    const Index longest = std::max(plan.inputs, plan.outputs);
    staging_ = {shelves.take_flat(plan.channels * padded_row(longest)), padded_row(longest)};
    floats = shelves.floats();
  }

  void forward() const {
    read_input();
    compute_unscaled();
    if (plan_.args.scale || plan_.args.shift) {
      for_each_series([&](Index sample, Index c, Index row) {
        const float scale = plan_.args.scale ? statistic(plan_.args.scale, sample, c) : 1;
        rescale(y_[row], scale, statistic(plan_.args.shift, sample, c));
      });
    }
    write(call_.outputs.y, y_, plan_.outputs);
  }

  void backward(float* grad_weight, float* grad_bias) const {
    const auto& grads = call_.grads;
    read(grad_, call_.outputs.y, plan_.outputs, false);
    if (grad_weight || grads.scale) read_input();
    if (grads.scale) compute_unscaled();
    for_each_series([&](Index sample, Index c, Index row) {
      float* const g = grad_[row];
      if (grads.shift) statistic(grads.shift, sample, c) = sum(g, plan_.outputs);
      if (grads.scale) statistic(grads.scale, sample, c) = dot(g, y_[row], plan_.outputs);
      if (plan_.args.scale) rescale(g, statistic(plan_.args.scale, sample, c), 0);
    });
    write(grads.addend, grad_, plan_.outputs);
    for_each_cluster([&](Index k, Index row, Index rows) {
      plan_.layer(grad_weight, grad_bias, k).collect(grad_.from(row), x_.from(row), rows);
      if (grads.x || grads.skip) layer(k).backward(x_.from(row), grad_.from(row), rows);
    });
    write(grads.x, x_, plan_.inputs);
    write(grads.skip, x_, plan_.inputs);
  }

  Index floats;

 private:
  static float& statistic(const Tensor& tensor, Index sample, Index c) {
    return *slice(tensor, sample).at(0, c);
  }
  Linear layer(Index k) const {
    return plan_.layer(plan_.args.weight.data, plan_.args.bias.data, k);
  }

  template <class Body>
  void for_each_series(const Body& body) const {
    for (Index s = 0; s < count_; ++s) {
      for (Index c = 0; c < plan_.channels; ++c)
        body(samples_.begin + s, c, plan_.place(c) * count_ + s);
    }
  }

  template <class Body>
  void for_each_cluster(const Body& body) const {
    for (Index k = 0; k < plan_.clusters; ++k) {
      const Index rows = (plan_.start(k + 1) - plan_.start(k)) * count_;
      if (rows > 0) body(k, plan_.start(k) * count_, rows);
    }
  }

  void rescale(float* row, float scale, float shift) const {
    for_each_vector({0, plan_.outputs}, [=](Index p, Index n) {
      store_first(row + p, load_first(row + p, n) * scale + shift, n);
    });
  }

  void read_input() const {
    read(x_, plan_.args.x, plan_.inputs, false);
    if (plan_.args.skip) read(x_, plan_.args.skip, plan_.inputs, true);
  }

  void compute_unscaled() const {
    const bool adds = bool(plan_.args.addend);
    if (adds) read(y_, plan_.args.addend, plan_.outputs, false);
    for_each_cluster([&](Index k, Index row, Index rows) {
      layer(k).forward(y_.from(row), x_.from(row), rows, added_to(adds ? y_.from(row) : Rows{}));
    });
  }

  // One sample's series, in the order of its channels if there is one cluster.
  Rows of_sample(Rows rows, Index s) const { return {rows[s], count_ * rows.stride}; }

  void read(Rows to, const Tensor& from, Index steps, bool adds) const {
    const bool is_direct = !adds && plan_.clusters == 1;
    for (Index s = 0; s < count_; ++s) {
      const Rows own = of_sample(to, s);
      copy_matrix(matrix_of(is_direct ? own : staging_),
                  slice(from, samples_.begin + s).transposed(), plan_.channels, steps);
      for (Index c = 0; !is_direct && c < plan_.channels; ++c) {
        adds ? add(own[plan_.place(c)], staging_[c], steps)
             : copy(own[plan_.place(c)], staging_[c], steps);
      }
    }
  }

  void write(const Tensor& to, Rows from, Index steps) const {
    const bool is_direct = plan_.clusters == 1;
    for (Index s = 0; to && s < count_; ++s) {
      const Rows own = of_sample(from, s);
      for (Index c = 0; !is_direct && c < plan_.channels; ++c)
        copy(staging_[c], own[plan_.place(c)], steps);
      copy_matrix(slice(to, samples_.begin + s), transposed(is_direct ? own : staging_), steps,
                  plan_.channels);
    }
  }

  const Call& call_;
  const Plan& plan_;
  const Range samples_;
  const Index count_, rows_;
  Rows x_, y_, grad_, staging_;
};

}  // namespace tsfast::TSFAST_ISA::time_linear

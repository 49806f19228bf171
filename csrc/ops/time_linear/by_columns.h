// For many channels that share one map. Vectors run along the channels, so a sample is multiplied
// as it lies, a strip at a time.
#pragma once

#include "ops/time_linear/plan.h"

namespace tsfast::TSFAST_ISA::time_linear {

class ByColumns {
 public:
  // A tile is one sample.
  ByColumns(const Call& call, const Plan& plan, Range samples, float* scratch)
      : call_(call), plan_(plan), args_(plan.args), sample_(samples.begin) {
    Shelves shelves(scratch, 0);
    const auto take = [&](Index rows) { return Rows{shelves.take_flat(rows * kStrip), kStrip}; };
    x_ = take(plan.inputs), spare_ = take(std::max(plan.inputs, plan.outputs));
    y_ = take(plan.outputs), grad_ = take(plan.outputs), scale_ = take(1), shift_ = take(1);
    floats = shelves.floats();
  }

  void forward() const {
    for_each_strip([&](Range strip) {
      read_input(strip);
      compute_unscaled(strip);
      read(shift_, args_.shift, 1, strip);
      rescale(y_, strip, shift_.data);
      write(call_.outputs.y, y_, plan_.outputs, strip);
    });
  }

  void backward(float* grad_weight, float* grad_bias) const {
    const auto& grads = call_.grads;
    const Index inputs = plan_.inputs, outputs = plan_.outputs;
    for_each_strip([&](Range strip) {
      const Range all{0, strip.size()};
      read(grad_, call_.outputs.y, outputs, strip);
      if (grad_weight || grads.scale) read_input(strip);
      if (grads.shift) sum_columns(part(grads.shift, strip).data, grad_, outputs, all, false);
      if (grads.scale) {
        compute_unscaled(strip);
        sum_columns(part(grads.scale, strip).data, outputs, all, false,
                    [&](Index t, Index p, Index n) {
                      return load_first(grad_[t] + p, n) * load_first(y_[t] + p, n);
                    });
      }
      rescale(grad_, strip, nullptr);
      write(grads.addend, grad_, outputs, strip);
      for (Index t = 0; grad_bias && t < outputs; ++t) grad_bias[t] += sum(grad_[t], strip.size());
      if (const Rows to{grad_weight, inputs}; grad_weight) {
        multiply(to, matrix_of(grad_), transposed(x_), {outputs, inputs, strip.size()},
                 added_to(to));
      }
      if (!grads.x && !grads.skip) return;
      multiply(x_, weight().transposed(), matrix_of(grad_), {inputs, strip.size(), outputs});
      write(grads.x, x_, inputs, strip);
      write(grads.skip, x_, inputs, strip);
    });
  }

  Index floats;

 private:
  static constexpr Index kStrip = 144;  // An odd number of cache lines.

  template <class Body>
  void for_each_strip(const Body& body) const {
    const Index channels = plan_.channels;
    const Index width = round_up(tile_size(channels, 1, kStrip), 16);
    for (Index first = 0; first < channels; first += width) {
      body(Range{first, std::min(channels, first + width)});
    }
  }

  Matrix weight() const { return {args_.weight.data, plan_.inputs, 1}; }
  Matrix part(const Tensor& tensor, Range strip) const {
    return slice(tensor, sample_).from(0, strip.begin);
  }
  void read(Rows to, const Tensor& from, Index steps, Range strip) const {
    copy_matrix(matrix_of(to), part(from, strip), steps, strip.size());
  }
  void write(const Tensor& to, Rows from, Index steps, Range strip) const {
    if (to) copy_matrix(part(to, strip), matrix_of(from), steps, strip.size());
  }

  void read_input(Range strip) const {
    read(x_, args_.x, plan_.inputs, strip);
    if (!args_.skip) return;
    read(spare_, args_.skip, plan_.inputs, strip);
    for (Index t = 0; t < plan_.inputs; ++t) add(x_[t], spare_[t], strip.size());
  }

  void compute_unscaled(Range strip) const {
    read(y_, args_.addend, plan_.outputs, strip);
    for (Index t = 0; args_.bias && t < plan_.outputs; ++t) {
      const float bias = args_.bias.data[t];
      for_each_vector({0, strip.size()},
                      [&](Index p, Index n) { store(y_[t] + p, load_first(y_[t] + p, n) + bias); });
    }
    multiply(y_, weight(), matrix_of(x_), {plan_.outputs, strip.size(), plan_.inputs},
             added_to(y_));
  }

  // `shift` may be null.
  void rescale(Rows rows, Range strip, const float* shift) const {
    if (args_.scale) read(scale_, args_.scale, 1, strip);
    for_each_vector({0, strip.size()}, [&](Index p, Index n) {
      const Vec times = args_.scale ? load_first(scale_.data + p, n) : splat(1);
      const Vec plus = shift ? load_first(shift + p, n) : Vec{};
      for (Index t = 0; t < plan_.outputs; ++t) {
        store(rows[t] + p, load_first(rows[t] + p, n) * times + plus);
      }
    });
  }

  const Call& call_;
  const Plan& plan_;
  const declared::time_linear::Arguments& args_;
  const Index sample_;
  Rows x_, spare_, y_, grad_, scale_, shift_;
};

}  // namespace tsfast::TSFAST_ISA::time_linear

// A fixed sequence of launches, which one call from Python runs. See Note [Replay].
#pragma once

#include <pybind11/pybind11.h>

#include <vector>

#include "call.h"

namespace tsfast::python {

class Program {
 public:
  // A step is (kernel, tensors, options, outputs, saved, grads or None). Each tensor in it is None
  // or (slot, offset, shape, strides). `sizes` holds each slot's elements. The last slot is scratch
  // memory, and the caller brings the others.
  Program(const pybind11::list& steps, std::vector<Index> sizes);

  // `tensors` are dense.
  void run(const pybind11::list& tensors, int threads) const;
  // Without the GIL, on the memory of each slot. It appends the scratch.
  void launch(std::vector<float*>& slots, int threads) const;

 private:
  struct Operand {
    Tensor view;
    Index slot = -1, offset = 0;
  };
  struct Step {
    void (*launch)(const FlatCall&);
    std::vector<double> options;
    std::vector<Operand> operands;  // The tensors, the outputs, the gradients and the saved one.
    Index tensors, outputs, grads;
  };

  static Index append(std::vector<Operand>& operands, pybind11::handle list);

  std::vector<Step> steps_;
  std::vector<Index> sizes_;
};

}  // namespace tsfast::python

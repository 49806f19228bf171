#include "python/program.h"

#include <pybind11/stl.h>

#include "python/tensors.h"
#include "runtime.h"

namespace py = pybind11;

namespace tsfast::python {

Program::Program(const py::list& steps, std::vector<Index> sizes) : sizes_(std::move(sizes)) {
  for (const py::handle item : steps) {
    const auto parts = item.cast<py::tuple>();
    const auto& entry = parts[0].cast<const Entry&>();
    const bool is_forward = parts[5].is_none();
    Step& step = steps_.emplace_back();
    step.launch = is_forward ? entry.forward : entry.backward;
    step.options = parts[2].cast<std::vector<double>>();
    step.tensors = append(step.operands, parts[1]);
    step.outputs = append(step.operands, parts[3]);
    step.grads = is_forward ? 0 : append(step.operands, parts[5]);
    append(step.operands, py::make_tuple(parts[4]));
  }
}

Index Program::append(std::vector<Operand>& operands, py::handle list) {
  using Given = std::tuple<Index, Index, std::vector<Index>, std::vector<Index>>;
  for (const py::handle item : list) {
    Operand& operand = operands.emplace_back();
    if (item.is_none()) continue;
    const auto [slot, offset, shape, strides] = item.cast<Given>();
    if (shape.size() > Tensor::kMaxDims) throw py::value_error("too many dimensions");
    operand.slot = slot, operand.offset = offset, operand.view.count = 1;
    for (std::size_t dim = 0; dim < shape.size(); ++dim) {
      operand.view.count *= operand.view.size[dim] = shape[dim];
      operand.view.stride[dim] = strides.at(dim);
    }
  }
  return py::len(list);
}

void Program::run(const py::list& tensors, int threads) const {
  if (tensors.size() + 1 != sizes_.size()) throw py::value_error("wrong number of tensors");
  std::vector<float*> slots;
  slots.reserve(sizes_.size());
  for (const py::handle tensor : tensors) {
    Described seen;
    if (!describe(tensor.ptr(), seen)) throw py::error_already_set();
    if (seen.view.count != sizes_[slots.size()] || !seen.view) {
      throw py::value_error("a tensor has been resized or freed since the forward pass");
    }
    slots.push_back(seen.view.data);
  }

  const py::gil_scoped_release released;
  launch(slots, threads);
}

void Program::launch(std::vector<float*>& slots, int threads) const {
  const Scratch scratch(sizes_.back());
  slots.push_back(scratch[0]);
  std::vector<Tensor> views;
  for (const Step& step : steps_) {
    views.clear();
    for (const auto& [view, slot, offset] : step.operands) {
      views.push_back(view);
      if (slot >= 0) views.back().data = slots[slot] + offset;
    }
    const Tensor *outputs = views.data() + step.tensors, *grads = outputs + step.outputs;
    step.launch({{views.data(), step.tensors},
                 {step.options.data(), static_cast<Index>(step.options.size())},
                 {outputs, step.outputs},
                 {grads, step.grads},
                 views.back(),
                 threads});
  }
}

}  // namespace tsfast::python

// The module tsfast._cpu. It knows no op by name: the build lists them in declared/all.h.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <cstdlib>
#include <optional>
#include <string>
#include <vector>

#include "declared/all.h"
#include "python/program.h"
#include "python/step.h"
#include "python/tensors.h"
#include "runtime.h"

namespace py = pybind11;

namespace tsfast {

#define TSFAST_DECLARE(op, description) extern const Entry op##_entry;
namespace portable {
TSFAST_KERNELS(TSFAST_DECLARE)
}
namespace avx2 {
TSFAST_KERNELS(TSFAST_DECLARE)
}
namespace avx512 {
TSFAST_KERNELS(TSFAST_DECLARE)
}

namespace {

template <class T>
List<T> list_of(const std::vector<T>& items) {
  return {items.data(), static_cast<Index>(items.size())};
}

// Appends the tensors and the numbers in a nesting of tuples and lists. None is an absent tensor.
void flatten(PyObject* value, std::vector<Tensor>& tensors, std::vector<double>& numbers) {
  if (PyTuple_Check(value) || PyList_Check(value)) {
    for (Py_ssize_t i = 0; i < PySequence_Fast_GET_SIZE(value); ++i) {
      flatten(PySequence_Fast_GET_ITEM(value, i), tensors, numbers);
    }
  } else if (PyFloat_Check(value) || PyLong_Check(value)) {
    numbers.push_back(PyFloat_AsDouble(value));
  } else {
    python::Described seen;
    if (value != Py_None && !python::describe(value, seen)) throw py::error_already_set();
    tensors.push_back(seen.view);
  }
}

std::vector<Tensor> views_of(py::handle value) {
  std::vector<Tensor> tensors;
  std::vector<double> ignored;
  flatten(value.ptr(), tensors, ignored);
  return tensors;
}

void run(const Entry& entry, py::handle arguments, py::handle outputs, py::handle saved,
         py::handle grads, int threads) {
  const bool is_forward = !grads;
  std::vector<Tensor> tensors;
  std::vector<double> options;
  tensors.reserve(16);
  options.reserve(16);
  flatten(arguments.ptr(), tensors, options);
  for (const Tensor& tensor : tensors) {
    if (tensor.count > 0 && !tensor) throw py::value_error("a tensor's memory has been freed");
  }
  const std::vector<Tensor> results = views_of(outputs), kept = views_of(saved);
  const std::vector<Tensor> wanted = is_forward ? std::vector<Tensor>{} : views_of(grads);
  const FlatCall call{list_of(tensors),
                      list_of(options),
                      list_of(results),
                      list_of(wanted),
                      kept.empty() ? Tensor{} : kept[0],
                      threads};
  if (!is_forward && !entry.backward) throw py::value_error("this kernel has no backward pass");

  const py::gil_scoped_release released;
  for (const Tensor& fresh : is_forward ? results : wanted) expect_first_touch(fresh);
  if (is_forward) ask_for_huge_pages(call.saved.data, call.saved.count * Index{sizeof(float)});
  (is_forward ? entry.forward : entry.backward)(call);
}

Index saved_floats(const Entry& entry, const std::vector<std::optional<std::vector<Index>>>& shapes,
                   const std::vector<double>& options) {
  static std::uint64_t present;  // Stands for any data, and is as wide as a dropout's seed.
  std::vector<Tensor> tensors(shapes.size());
  for (std::size_t i = 0; i < shapes.size(); ++i) {
    if (!shapes[i]) continue;
    if (shapes[i]->size() > Tensor::kMaxDims) throw py::value_error("too many dimensions");
    tensors[i].data = reinterpret_cast<float*>(&present);
    tensors[i].count = 1;
    for (std::size_t dim = 0; dim < shapes[i]->size(); ++dim) {
      tensors[i].count *= tensors[i].size[dim] = (*shapes[i])[dim];
    }
  }
  if (tensors.empty() || tensors[0].count == 0) return 0;
  return entry.saved_floats({list_of(tensors), list_of(options)});
}

// The variables are part of a signature, and reading them here takes a tenth of Python's time.
py::tuple signature(py::handle value, py::handle given) {
  const auto* watch = given.is_none() ? nullptr : given.cast<const python::Watch*>();
  python::Key key;
  const py::list tensors;
  if (!python::sign(value.ptr(), key, tensors.ptr(), watch))
    return py::make_tuple(py::none(), tensors);
  for (const char* name : {"TSFAST_BACKEND", "TSFAST_CPU_ISA", "TRITON_INTERPRET"}) {
    if (const char* text = std::getenv(name)) key += text;
    key += '\0';
  }
  return py::make_tuple(py::bytes(key.view()), tensors);
}

// From each instruction set that this CPU has, the widest first, to its kernels by name.
py::dict builds() {
  py::dict all;
#define TSFAST_ADD(op, description) kernels[#op] = py::cast(Entry(op##_entry));
#define TSFAST_BUILD(isa)      \
  {                            \
    using namespace isa;       \
    py::dict kernels;          \
    TSFAST_KERNELS(TSFAST_ADD) \
    all[#isa] = kernels;       \
  }
#ifdef __x86_64__
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#ifdef TSFAST_EMULATE_AVX512
  const bool has_avx512 = has_avx2;
#else
  const bool has_avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                          __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
#endif
  if (has_avx512) TSFAST_BUILD(avx512)
  if (has_avx2) TSFAST_BUILD(avx2)
#endif
  TSFAST_BUILD(portable)
  return all;
}

}  // namespace
}  // namespace tsfast

PYBIND11_MODULE(_cpu, module) {
  using namespace tsfast;

  py::class_<Entry>(module, "Kernel", py::module_local())
      .def("forward",
           [](const Entry& entry, py::handle arguments, py::handle outputs, py::handle saved,
              int threads) { run(entry, arguments, outputs, saved, {}, threads); })
      .def("backward", &run)
      .def("saved_floats", &saved_floats)
      .def_property_readonly("saves",
                             [](const Entry& entry) { return entry.saved_floats != nullptr; });
  py::class_<python::Program>(module, "Program", py::module_local())
      .def(py::init<const py::list&, std::vector<Index>>())
      .def("run", &python::Program::run);
  using Pairs = std::vector<std::pair<Index, Index>>;
  py::class_<python::Step>(module, "Step", py::module_local())
      .def(py::init<const py::list&, Pairs, std::vector<Index>, Pairs, Entry>())
      .def("run", &python::Step::run);
  py::class_<python::Watch>(module, "Watch", py::module_local())
      .def(py::init<const py::list&, const py::list&, const py::list&>())
      .def("holds", &python::Watch::holds);
  module.attr("builds") = builds();
#ifdef __x86_64__
  module.attr("is_amd") = __builtin_cpu_is("amd") != 0;
#else
  module.attr("is_amd") = false;
#endif
  module.attr("instruction_sets") = py::tuple(module.attr("builds"));

  py::dict descriptions;
#define TSFAST_DESCRIBE(op, description) descriptions[#op] = description;
  TSFAST_KERNELS(TSFAST_DESCRIBE)
  module.attr("descriptions") = descriptions;

  module.def("signature", &signature);
  module.def("know_types", [](py::handle tensor, py::handle parameter, py::handle module,
                              const py::tuple& tables, py::handle exchange) {
    python::know_types(tensor.ptr(), parameter.ptr(), module.ptr(), tables.ptr(), exchange.ptr());
  });
  module.def("join_thread_pool", &join_thread_pool);
  module.def("set_stress_mode", &set_stress_mode);
}

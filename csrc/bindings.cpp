// The module tsfast._cpu. It reads tensors through their Python methods, so it depends on no
// PyTorch header or library, and one binary serves every PyTorch version.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <string>
#include <vector>

#include "call.h"
#include "runtime.h"

namespace py = pybind11;

namespace tsfast {
namespace {

using Kernel = void (*)(const Call&);

py::object checked(PyObject* result) {
  if (result == nullptr) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(result);
}

Tensor view_of(py::handle tensor) {
  static PyObject* const kDataPtr = PyUnicode_InternFromString("data_ptr");
  static PyObject* const kShape = PyUnicode_InternFromString("shape");
  static PyObject* const kStride = PyUnicode_InternFromString("stride");

  Tensor view;
  if (tensor.is_none()) return view;
  const py::tuple shape = checked(PyObject_GetAttr(tensor.ptr(), kShape));
  const py::tuple stride = checked(PyObject_CallMethodNoArgs(tensor.ptr(), kStride));
  if (shape.size() > Tensor::kMaxDims) throw py::value_error("a tensor has too many dimensions");
  view.count = 1;
  for (std::size_t dim = 0; dim < shape.size(); ++dim) {
    view.size[dim] = PyLong_AsLongLong(PyTuple_GET_ITEM(shape.ptr(), dim));
    view.stride[dim] = PyLong_AsLongLong(PyTuple_GET_ITEM(stride.ptr(), dim));
    view.count *= view.size[dim];
  }
  const py::object address = checked(PyObject_CallMethodNoArgs(tensor.ptr(), kDataPtr));
  if (view.count > 0) view.data = static_cast<float*>(PyLong_AsVoidPtr(address.ptr()));
  return view;
}

void view_all(const py::sequence& tensors, Tensor* views) {
  if (tensors.size() > Call::kMaxTensors) throw py::value_error("too many tensors");
  for (const auto& tensor : tensors) *views++ = view_of(tensor);
}

void define(py::module_& module, const char* name, Kernel kernel, bool is_forward) {
  module.def(name,
             [=](const py::sequence& inputs, const py::sequence& outputs, const py::sequence& saved,
                 const py::sequence& grads, const std::vector<double>& options, int threads) {
               Call call;
               view_all(inputs, call.inputs);
               view_all(outputs, call.outputs);
               view_all(saved, call.saved);
               view_all(grads, call.grads);
               call.options = options.data();
               call.option_count = static_cast<Index>(options.size());
               call.threads = threads;

               const py::gil_scoped_release released;
               for (int i = 0; i < Call::kMaxTensors; ++i) {
                 const Tensor& fresh = is_forward ? call.outputs[i] : call.grads[i];
                 expect_first_touch(fresh.data, fresh.count * Index{sizeof(float)});
               }
               kernel(call);
             });
}

template <Isa kIsa>
void define_build(py::module_& parent, py::list& supported, const char* name) {
  py::module_ module = parent.def_submodule(name);
#define TSFAST_DEFINE(op)                                    \
  define(module, #op "_forward", &op##_forward<kIsa>, true); \
  define(module, #op "_backward", &op##_backward<kIsa>, false);
  TSFAST_OPS(TSFAST_DEFINE)
#undef TSFAST_DEFINE
  supported.append(name);
}

}  // namespace
}  // namespace tsfast

// One submodule of kernels for each instruction set that this CPU has, the widest first.
PYBIND11_MODULE(_cpu, module) {
  using tsfast::define_build;
  using tsfast::Isa;

  py::list supported;
#ifdef __x86_64__
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#ifdef TSFAST_EMULATE_AVX512
  const bool has_avx512 = has_avx2;
#else
  const bool has_avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                          __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
#endif
  if (has_avx512) define_build<Isa::kAvx512>(module, supported, "avx512");
  if (has_avx2) define_build<Isa::kAvx2>(module, supported, "avx2");
#endif
  define_build<Isa::kPortable>(module, supported, "portable");
  module.attr("instruction_sets") = py::tuple(supported);
#ifdef _OPENMP
  module.attr("threaded") = true;
#else
  module.attr("threaded") = false;
#endif
  module.def("set_stress_mode", &tsfast::set_stress_mode);
}

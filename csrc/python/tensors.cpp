#include "python/tensors.h"

#include <cstring>
#include <memory>

namespace tsfast::python {
namespace {

// The layouts of DLTensor and DLPackExchangeAPI in version 1 of the DLPack standard.
struct DlTensor {
  void* data;
  std::int32_t device_type, device_id, dims;
  std::uint32_t dtype;
  const std::int64_t *shape, *strides;
  std::uint64_t byte_offset;
};

struct DlExchange {
  std::uint32_t major, minor;
  void *previous, *allocate, *export_owned, *import_owned;
  int (*borrow)(void* tensor, DlTensor* out);
};

PyObject *tensor_type, *parameter_type;
int (*borrow)(void*, DlTensor*);

struct Release {
  void operator()(PyObject* object) const { Py_DECREF(object); }
};
using Owned = std::unique_ptr<PyObject, Release>;

#define TSFAST_NAME(text)                                     \
  [] {                                                        \
    static PyObject* name = PyUnicode_InternFromString(text); \
    return name;                                              \
  }()

Owned attribute(PyObject* object, PyObject* name) { return Owned(PyObject_GetAttr(object, name)); }
Owned method(PyObject* object, PyObject* name) {
  return Owned(PyObject_CallMethodNoArgs(object, name));
}

bool fits(Py_ssize_t dims) {
  if (dims > Tensor::kMaxDims)
    PyErr_SetString(PyExc_ValueError, "a tensor has too many dimensions");
  return dims <= Tensor::kMaxDims;
}

bool through_dlpack(PyObject* tensor, Described& out) {
  DlTensor seen;
  if (borrow(tensor, &seen) != 0 || !fits(seen.dims)) return false;
  out.dims = seen.dims;
  for (int dim = 0; dim < seen.dims; ++dim) {
    out.view.size[dim] = seen.shape[dim];
    out.view.stride[dim] = seen.strides[dim];
  }
  if (seen.data) {
    out.view.data = reinterpret_cast<float*>(static_cast<char*>(seen.data) + seen.byte_offset);
  }
  out.dtype = seen.dtype;
  out.device = std::int64_t{seen.device_type} << 32 | static_cast<std::uint32_t>(seen.device_id);
  return true;
}

bool through_methods(PyObject* tensor, Described& out) {
  Owned address, shape, stride, dtype, device;
  if (!(address = method(tensor, TSFAST_NAME("data_ptr"))) ||
      !(shape = attribute(tensor, TSFAST_NAME("shape"))) ||
      !(stride = method(tensor, TSFAST_NAME("stride"))) ||
      !(dtype = attribute(tensor, TSFAST_NAME("dtype"))) ||
      !(device = attribute(tensor, TSFAST_NAME("device"))) ||
      !fits(PyTuple_GET_SIZE(shape.get()))) {
    return false;
  }
  out.dims = PyTuple_GET_SIZE(shape.get());
  for (int dim = 0; dim < out.dims; ++dim) {
    out.view.size[dim] = PyLong_AsLongLong(PyTuple_GET_ITEM(shape.get(), dim));
    out.view.stride[dim] = PyLong_AsLongLong(PyTuple_GET_ITEM(stride.get(), dim));
  }
  out.view.data = static_cast<float*>(PyLong_AsVoidPtr(address.get()));
  out.dtype = reinterpret_cast<std::intptr_t>(dtype.get());  // Each dtype is one object for good.
  out.device = PyObject_Hash(device.get());                  // Its type and its index.
  return !PyErr_Occurred();
}

template <class T>
bool append(std::string& key, char tag, T value) {
  key += tag;
  key.append(reinterpret_cast<const char*>(&value), sizeof value);
  return true;
}

bool sign_tensor(PyObject* tensor, std::string& key) {
  Described seen;
  if (!describe(tensor, seen) || (seen.view.count > 0 && !seen.view.data)) return false;
  if (method(tensor, TSFAST_NAME("is_neg")).get() != Py_False) return false;
  std::int64_t words[3 + 2 * Tensor::kMaxDims] = {seen.dims, seen.dtype, seen.device};
  for (int dim = 0; dim < seen.dims; ++dim) {
    words[3 + 2 * dim] = seen.view.size[dim];
    words[4 + 2 * dim] = seen.view.stride[dim];
  }
  key += 'T';
  key.append(reinterpret_cast<const char*>(words), (3 + 2 * seen.dims) * sizeof words[0]);
  return true;
}

bool sign(PyObject* value, std::string& key, PyObject* tensors, int depth) {
  constexpr int kMaxDepth = 8;
  const PyObject* type = reinterpret_cast<PyObject*>(Py_TYPE(value));
  if (type == tensor_type || type == parameter_type) {
    return sign_tensor(value, key) && PyList_Append(tensors, value) == 0;
  }
  if (value == Py_None) return key += 'N', PyList_Append(tensors, value) == 0;
  if (PyBool_Check(value)) return append(key, 'B', value == Py_True);
  if (PyFloat_Check(value)) return append(key, 'F', PyFloat_AS_DOUBLE(value));
  if (PyTuple_Check(value) || PyList_Check(value)) {
    append(key, '(', PySequence_Fast_GET_SIZE(value));
    key += Py_TYPE(value)->tp_name;
    key += ':';
    for (Py_ssize_t i = 0; i < PySequence_Fast_GET_SIZE(value); ++i) {
      if (depth == kMaxDepth ||
          !sign(PySequence_Fast_GET_ITEM(value, i), key, tensors, depth + 1)) {
        return false;
      }
    }
    return true;
  }
  if (PyUnicode_Check(value)) {
    Py_ssize_t size;
    const char* text = PyUnicode_AsUTF8AndSize(value, &size);
    if (text && append(key, 'S', size)) key.append(text, size);
    return text;
  }
  const char* name = Py_TYPE(value)->tp_name;
  if (PyLong_Check(value) || std::strncmp(name, "numpy.int", 9) == 0) {
    return append(key, 'I', PyLong_AsLongLong(value)) && !PyErr_Occurred();
  }
  return false;
}

}  // namespace

void know_tensors(PyObject* tensor, PyObject* parameter, PyObject* exchange) {
  constexpr const char* kCapsule = "dlpack_exchange_api";
  tensor_type = tensor;
  parameter_type = parameter;
  borrow = nullptr;
  if (PyCapsule_IsValid(exchange, kCapsule)) {
    const auto* table = static_cast<const DlExchange*>(PyCapsule_GetPointer(exchange, kCapsule));
    if (table->major == 1) borrow = table->borrow;
  }
}

bool describe(PyObject* tensor, Described& out) {
  if (!(borrow ? through_dlpack(tensor, out) : through_methods(tensor, out))) return false;
  out.view.count = 1;
  for (int dim = 0; dim < out.dims; ++dim) out.view.count *= out.view.size[dim];
  if (out.view.count == 0) out.view.data = nullptr;
  return true;
}

bool sign(PyObject* value, std::string& key, PyObject* tensors) {
  const bool is_plain = sign(value, key, tensors, 0);
  if (!is_plain) PyErr_Clear();
  return is_plain;
}

}  // namespace tsfast::python

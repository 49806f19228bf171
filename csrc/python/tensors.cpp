#include "python/tensors.h"

#include <algorithm>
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
PyTypeObject* module_type;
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
bool append(Key& key, char tag, T value) {
  key += tag;
  key.append(reinterpret_cast<const char*>(&value), sizeof value);
  return true;
}

bool sign_tensor(PyObject* tensor, Key& key) {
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

bool is_plain_tensor(PyObject* value) {
  const PyObject* type = reinterpret_cast<PyObject*>(Py_TYPE(value));
  return type == tensor_type || type == parameter_type;
}

bool is_sequence(PyObject* value) { return PyTuple_Check(value) || PyList_Check(value); }

// False for anything but a bool, a number or a string.
bool sign_scalar(PyObject* value, Key& key) {
  if (PyBool_Check(value)) return append(key, 'B', value == Py_True);
  if (!PyLong_CheckExact(value) && PyFloat_Check(value))
    return append(key, 'F', PyFloat_AS_DOUBLE(value));
  if (PyUnicode_Check(value)) {
    Py_ssize_t size;
    const char* text = PyUnicode_AsUTF8AndSize(value, &size);
    if (text && append(key, 'S', size)) key.append(text, size);
    return text;
  }
  if (PyLong_Check(value) || std::strncmp(Py_TYPE(value)->tp_name, "numpy.int", 9) == 0) {
    return append(key, 'I', PyLong_AsLongLong(value)) && !PyErr_Occurred();
  }
  return false;
}

#define TSFAST_HASH(text)                                           \
  [] {                                                              \
    static const Py_hash_t hash = PyObject_Hash(TSFAST_NAME(text)); \
    return hash;                                                    \
  }()

// Tables that every module has, and that do not decide what a call computes. Looking at each would
// be a cache miss.
bool is_bookkeeping(Py_hash_t name) {
  static const Py_hash_t names[] = {
      TSFAST_HASH("_non_persistent_buffers_set"),    TSFAST_HASH("_is_full_backward_hook"),
      TSFAST_HASH("_forward_hooks_with_kwargs"),     TSFAST_HASH("_forward_hooks_always_called"),
      TSFAST_HASH("_forward_pre_hooks_with_kwargs"), TSFAST_HASH("_state_dict_hooks"),
      TSFAST_HASH("_state_dict_pre_hooks"),          TSFAST_HASH("_load_state_dict_pre_hooks"),
      TSFAST_HASH("_load_state_dict_post_hooks")};
#pragma GCC unroll 16
  for (const Py_hash_t known : names) {
    if (name == known) return true;
  }
  return false;
}

// A string that is a dict's key has its hash at hand.
Py_hash_t hash_of(PyObject* name) {
  const bool is_text = PyUnicode_CheckExact(name);
  const Py_hash_t kept = is_text ? reinterpret_cast<PyASCIIObject*>(name)->hash : -1;
  return kept != -1 ? kept : PyObject_Hash(name);
}

class Signer {
 public:
  Signer(Key& key, PyObject* tensors) : key_(key), tensors_(tensors) {}

  bool argument(PyObject* value, int depth) {
    if (is_plain_tensor(value)) return sign_tensor(value, key_) && collect(value);
    if (value == Py_None) return key_ += 'N', collect(value);
    if (is_sequence(value)) return sequence(value, depth, &Signer::argument);
    return sign_scalar(value, key_) || (!PyErr_Occurred() && module(value, depth));
  }

 private:
  using Method = bool (Signer::*)(PyObject*, int);
  static constexpr int kMaxDepth = 40;

  bool collect(PyObject* value) { return PyList_Append(tensors_, value) == 0; }

  bool sequence(PyObject* value, int depth, Method each) {
    append(key_, '(', PySequence_Fast_GET_SIZE(value));
    if (!PyTuple_CheckExact(value)) key_ += Py_TYPE(value)->tp_name;
    key_ += ':';
    for (Py_ssize_t i = 0; i < PySequence_Fast_GET_SIZE(value); ++i) {
      if (depth == kMaxDepth || !(this->*each)(PySequence_Fast_GET_ITEM(value, i), depth + 1)) {
        return false;
      }
    }
    return true;
  }

  // Calls sign(a name's hash, its value) after signing each name. Most of a module's attributes are
  // empty tables of hooks, and those are left out.
  template <class Sign>
  bool items(PyObject* dict, const Sign& sign) {
    PyObject *name, *value;
    for (Py_ssize_t at = 0; PyDict_Next(dict, &at, &name, &value);) {
      const Py_hash_t hash = hash_of(name);
      if (is_bookkeeping(hash) || (PyDict_Check(value) && PyDict_GET_SIZE(value) == 0)) continue;
      if (!append(key_, '.', hash) || !sign(hash, value)) return false;
    }
    return key_ += ')', true;
  }

  bool module(PyObject* value, int depth) {
    if (!PyObject_TypeCheck(value, module_type) || depth >= kMaxDepth) return false;
    const Owned attributes(PyObject_GenericGetDict(value, nullptr));
    append(key_, 'M', Py_TYPE(value));
    return attributes && items(attributes.get(), [&](Py_hash_t name, PyObject* item) {
             if (!PyDict_Check(item)) return attribute(item, depth + 1);
             if (name == TSFAST_HASH("_modules")) {
               return items(
                   item, [&](Py_hash_t, PyObject* child) { return attribute(child, depth + 1); });
             }
             if (name == TSFAST_HASH("_parameters") || name == TSFAST_HASH("_buffers")) {
               return items(item, [&](Py_hash_t, PyObject* tensor) { return owned(tensor); });
             }
             return append(key_, 'D', PyDict_GET_SIZE(item));
           });
  }

  bool attribute(PyObject* value, int depth) {
    if (PyLong_CheckExact(value)) return sign_scalar(value, key_);
    if (is_sequence(value)) return sequence(value, depth, &Signer::attribute);
    if (PyObject_TypeCheck(value, module_type)) return module(value, depth);
    if (sign_scalar(value, key_)) return true;
    if (PyErr_Occurred()) return false;
    if (PyFunction_Check(value) || PyCFunction_Check(value)) return append(key_, 'C', value);
    // Such as NumPy's floats. Any other object counts by its type alone.
    if (std::strncmp(Py_TYPE(value)->tp_name, "numpy.", 6) == 0 && !PySequence_Check(value)) {
      return append(key_, 'F', PyFloat_AsDouble(value)) && !PyErr_Occurred();
    }
    return append(key_, 'O', Py_TYPE(value));
  }

  // A tensor that was met before is signed by its place, so tied weights have their own key.
  bool owned(PyObject* tensor) {
    if (tensor == Py_None) return key_ += 'N', true;
    PyObject **first = PySequence_Fast_ITEMS(tensors_), **end = first + PyList_GET_SIZE(tensors_);
    if (PyObject** earlier = std::find(first, end, tensor); earlier != end) {
      return append(key_, '=', earlier - first);
    }
    return is_plain_tensor(tensor) && sign_tensor(tensor, key_) && collect(tensor);
  }

  Key& key_;
  PyObject* const tensors_;
};

}  // namespace

void know_types(PyObject* tensor, PyObject* parameter, PyObject* module, PyObject* exchange) {
  constexpr const char* kCapsule = "dlpack_exchange_api";
  tensor_type = tensor;
  parameter_type = parameter;
  module_type = reinterpret_cast<PyTypeObject*>(module);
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

bool sign(PyObject* value, Key& key, PyObject* tensors) {
  const bool is_plain = Signer(key, tensors).argument(value, 0);
  if (!is_plain) PyErr_Clear();
  return is_plain;
}

}  // namespace tsfast::python

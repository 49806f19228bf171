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
Py_hash_t children_table, tensor_tables[2];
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
  std::int64_t words[3 + Tensor::kMaxDims] = {seen.dims, seen.dtype, seen.device};
  std::copy_n(seen.view.size, seen.dims, words + 3);
  key += is_contiguous(seen) ? 'T' : 't';
  key.append(reinterpret_cast<const char*>(words), (3 + seen.dims) * sizeof words[0]);
  return true;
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

// A string that is a dict's key has its hash at hand.
Py_hash_t hash_of(PyObject* name) {
  const bool is_text = PyUnicode_CheckExact(name);
  const Py_hash_t kept = is_text ? reinterpret_cast<PyASCIIObject*>(name)->hash : -1;
  return kept != -1 ? kept : PyObject_Hash(name);
}

class Signer {
 public:
  Signer(Key& key, PyObject* tensors, const Watch* watch)
      : key_(key), tensors_(tensors), watch_(watch) {}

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

  // Calls sign(a name's hash, its value) after signing each name that is wanted. Most of a module's
  // attributes are empty tables of hooks, and those are left out.
  template <class Sign>
  bool items(PyObject* dict, bool wants_all, const Sign& sign) {
    PyObject *name, *value;
    for (Py_ssize_t at = 0; PyDict_Next(dict, &at, &name, &value);) {
      const Py_hash_t hash = hash_of(name);
      if (!wants_all && !watch_->mentions(hash) && !is_table(hash)) continue;
      if (PyDict_Check(value) && PyDict_GET_SIZE(value) == 0) continue;
      if (!append(key_, '.', hash) || !sign(hash, value)) return false;
    }
    return key_ += ')', true;
  }

  static bool is_table(Py_hash_t name) {
    return name == children_table || name == tensor_tables[0] || name == tensor_tables[1];
  }

  bool module(PyObject* value, int depth) {
    if (!watch_ || !PyObject_TypeCheck(value, module_type) || depth >= kMaxDepth) return false;
    const Owned attributes(PyObject_GenericGetDict(value, nullptr));
    append(key_, 'M', Py_TYPE(value));
    return attributes && items(attributes.get(), false, [&](Py_hash_t name, PyObject* item) {
             if (!PyDict_Check(item)) return attribute(item, depth + 1);
             if (!is_table(name)) return key_ += 'D', true;
             const bool are_children = name == children_table;
             return items(item, are_children, [&](Py_hash_t, PyObject* part) {
               return are_children ? attribute(part, depth + 1) : owned(part);
             });
           });
  }

  bool attribute(PyObject* value, int depth) {
    if (PyLong_CheckExact(value)) return sign_scalar(value, key_);
    if (is_sequence(value)) return sequence(value, depth, &Signer::attribute);
    if (PyObject_TypeCheck(value, module_type)) return module(value, depth);
    if (sign_scalar(value, key_)) return true;
    if (PyErr_Occurred()) return false;
    if (is_plain_tensor(value)) return sign_tensor(value, key_);
    // Such as NumPy's floats.
    if (std::strncmp(Py_TYPE(value)->tp_name, "numpy.", 6) == 0 && !PySequence_Check(value)) {
      return append(key_, 'F', PyFloat_AsDouble(value)) && !PyErr_Occurred();
    }
    // The hash of a function or a dtype is its address.
    const Py_hash_t hash = PyObject_Hash(value);
    if (hash == -1) PyErr_Clear();
    return append(key_, 'O', Py_TYPE(value)) && append(key_, '#', hash);
  }

  // A tensor that was met before is signed by its place, so tied weights have their own key.
  bool owned(PyObject* tensor) {
    if (tensor == Py_None) return key_ += 'N', true;
    PyObject **first = PySequence_Fast_ITEMS(tensors_), **end = first + PyList_GET_SIZE(tensors_);
    if (PyObject** earlier = std::find(first, end, tensor); earlier != end) {
      return append(key_, '=', earlier - first);
    }
    if (!is_plain_tensor(tensor)) return append(key_, 'O', Py_TYPE(tensor));
    return sign_tensor(tensor, key_) && collect(tensor);
  }

  Key& key_;
  PyObject* const tensors_;
  const Watch* const watch_;
};

}  // namespace

void know_types(PyObject* tensor, PyObject* parameter, PyObject* module, PyObject* tables,
                PyObject* exchange) {
  constexpr const char* kCapsule = "dlpack_exchange_api";
  tensor_type = tensor;
  parameter_type = parameter;
  module_type = reinterpret_cast<PyTypeObject*>(module);
  children_table = PyObject_Hash(PyTuple_GetItem(tables, 0));
  for (int i : {0, 1}) tensor_tables[i] = PyObject_Hash(PyTuple_GetItem(tables, 1 + i));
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

bool is_plain_tensor(PyObject* value) {
  const PyObject* type = reinterpret_cast<PyObject*>(Py_TYPE(value));
  return type == tensor_type || type == parameter_type;
}

bool is_contiguous(const Described& seen) {
  for (Index dim = seen.dims - 1, inner = 1; dim >= 0; inner *= seen.view.size[dim--]) {
    if (seen.view.size[dim] != 1 && seen.view.stride[dim] != inner) return false;
  }
  return true;
}

bool sign(PyObject* value, Key& key, PyObject* tensors, const Watch* watch) {
  const bool is_plain =
      (!watch || watch->holds()) && Signer(key, tensors, watch).argument(value, 0);
  if (!is_plain) PyErr_Clear();
  return is_plain;
}

}  // namespace tsfast::python

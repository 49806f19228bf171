// Reads PyTorch's tensors without a PyTorch header or library, so that one binary serves every
// version: through DLPack's C interface where torch has it, and otherwise through Python methods.
#pragma once

#include <Python.h>

#include <cstring>
#include <string>
#include <string_view>

#include "call.h"
#include "python/watch.h"

namespace tsfast::python {

struct Described {
  Tensor view;
  int dims;
  std::int64_t dtype, device;  // Opaque codes.
};

// A signature's bytes. A model adds thousands of tiny pieces, so appending must compile to a store,
// where std::string's is a call.
class Key {
 public:
  void append(const char* data, std::size_t count) {
    if (size_ + count > bytes_.size()) bytes_.resize(4 * (size_ + count));
    std::memcpy(bytes_.data() + size_, data, count);
    size_ += count;
  }
  void operator+=(char tag) { append(&tag, 1); }
  void operator+=(const char* text) { append(text, std::strlen(text)); }
  std::string_view view() const { return {bytes_.data(), size_}; }

 private:
  std::string bytes_ = std::string(512, '\0');
  std::size_t size_ = 0;
};

// The exact types that count as plain tensors, nn.Module, the names of its tables of children,
// parameters and buffers, and torch's DLPack capsule or None.
void know_types(PyObject* tensor, PyObject* parameter, PyObject* module, PyObject* tables,
                PyObject* exchange);

// False, with a Python error set, for a tensor without strides or storage.
bool describe(PyObject* tensor, Described& out);

bool is_plain_tensor(PyObject* value);
bool is_contiguous(const Described& seen);

// Appends to `key` all that a check or a plan may depend on, and to the list `tensors` each tensor
// or None. `value` is any nesting of tuples and lists. Returns false if it holds something else
// than numbers, strings, ordinary tensors and modules.
//
// Modules need a `watch` that holds. They count with each part's class, and with the attributes,
// parameters and buffers that the watch mentions. Their tensors are those parameters and buffers.
bool sign(PyObject* value, Key& key, PyObject* tensors, const Watch* watch);

}  // namespace tsfast::python

// The quick form of a snapshot of Python code. tsfast/_runtime/code.py makes it.
#pragma once

#include <pybind11/pybind11.h>

#include <vector>

namespace tsfast::python {

class Watch {
 public:
  // A slot starts with an owner, a key and a value, as `_Slot` does.
  Watch(const pybind11::list& classes, const pybind11::list& slots, const pybind11::list& names);

  // Whether no attribute of the classes has been set, and each slot has the very same value.
  bool holds() const;

  bool mentions(Py_hash_t name) const {
    for (std::size_t at = name;; ++at) {
      const Py_hash_t found = names_[at & (names_.size() - 1)];
      if (found == name || found == -1) return found == name;
    }
  }

 private:
  struct Slot {
    PyObject *owner, *key, *value;
  };

  pybind11::object held_;
  std::vector<std::pair<PyTypeObject*, unsigned>> versions_;
  std::vector<Slot> slots_;
  std::vector<Py_hash_t> names_;  // An open hash table. No hash is -1.
};

}  // namespace tsfast::python

#include "python/watch.h"

namespace py = pybind11;

namespace tsfast::python {

Watch::Watch(const py::list& classes, const py::list& slots, const py::list& names)
    : held_(py::make_tuple(py::tuple(classes), py::tuple(slots))) {
  for (const py::handle cls : classes) {
    if (!PyType_Check(cls.ptr())) throw py::type_error("a watch takes classes");
    // A lookup gives the class a version, which any change to it or to a base takes away again.
    py::hasattr(cls, "forward");
    auto* type = reinterpret_cast<PyTypeObject*>(cls.ptr());
    versions_.emplace_back(type, type->tp_version_tag);
  }
  for (const py::handle item : slots) {
    const auto slot = item.cast<py::tuple>();
    slots_.push_back({slot[0].ptr(), slot[1].ptr(), slot[2].ptr()});
  }
  std::size_t size = 16;
  while (size < 4 * names.size()) size *= 2;
  names_.assign(size, -1);
  for (const py::handle name : names) {
    const Py_hash_t hash = py::hash(name);
    std::size_t at = hash;
    while (names_[at & (size - 1)] != -1) ++at;
    names_[at & (size - 1)] = hash;
  }
}

bool Watch::holds() const {
  static PyObject* const code = PyUnicode_InternFromString("__code__");
  for (const auto& [type, version] : versions_) {
    if (version == 0 || type->tp_version_tag != version) return false;
  }
  for (const auto& [owner, key, value] : slots_) {
    PyObject* now;  // It is only compared.
    if (key == Py_None) {
      now = PyObject_Length(owner) == PyLong_AsSsize_t(value) ? value : nullptr;
    } else if (key == code && PyFunction_Check(owner)) {
      now = PyFunction_GET_CODE(owner);
    } else if (PyDict_Check(owner)) {
      now = PyDict_GetItemWithError(owner, key);
    } else if (PyModule_CheckExact(owner) &&
               PyDict_GetItemWithError(PyModule_GetDict(owner), key) == value) {
      continue;
    } else {
      now = PyList_Check(owner) ? PyObject_GetItem(owner, key) : PyObject_GetAttr(owner, key);
      Py_XDECREF(now);
    }
    if (!now) PyErr_Clear();
    if ((now ? now : Py_Ellipsis) != value) return false;
  }
  return true;
}

}  // namespace tsfast::python

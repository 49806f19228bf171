// What Python hands to a kernel. Python has checked every shape and allocated every tensor.
//
// Note [From a declaration to a struct]
// tsfast/declarations/<op>.py names a kernel's tensors and options. The build writes them out as
// the structs of declared/<op>.h. A call crosses the border flat, as tensors and numbers in the
// order of declaration, and each struct's generated `read` gives them their names again.
#pragma once

#include <cstddef>
#include <cstdint>
#include <new>
#include <type_traits>

namespace tsfast {

using Index = std::int64_t;

// A view of a PyTorch tensor, with strides in elements. An absent tensor has no data and zero
// strides. Only an op's activations and incoming gradients may be strided; the rest is contiguous.
struct Tensor {
  static constexpr int kMaxDims = 6;

  float* data = nullptr;
  Index size[kMaxDims] = {};
  Index stride[kMaxDims] = {};
  Index count = 0;

  explicit operator bool() const { return data != nullptr; }

  template <class T>
  T* as() const {
    return reinterpret_cast<T*>(data);
  }
};

template <class T>
struct List {
  const T* items = nullptr;
  Index count = 0;

  const T& operator[](Index i) const { return items[i]; }
  const T* begin() const { return items; }
  const T* end() const { return items + count; }
};

// One forward or backward call.
template <class Arguments, class Outputs>
struct Call {
  Arguments args;
  Outputs outputs;  // Forward: written. Backward: their incoming gradients.
  Arguments grads;  // Backward: each tensor's gradient, absent where it is not needed.
  Tensor saved;     // Written by forward if a backward pass may follow, and read by that.
  int threads;
  List<Tensor> flat_grads;

  // Backward: the gradients that are sums over the batch.
  List<Tensor> weight_grads() const {
    constexpr Index kFirst = Arguments::kBeforeWeights;
    return {flat_grads.items + kFirst, flat_grads.count - kFirst};
  }
};

// Deals out tensors and numbers in order. It throws if a declaration wants more or fewer.
class Reader {
 public:
  // With `may_run_out`, the tensors past the last one are absent.
  Reader(List<Tensor> tensors, List<double> numbers, bool may_run_out);
  ~Reader();
  Reader(const Reader&) = delete;
  Reader& operator=(const Reader&) = delete;

  void read(Tensor& tensor);
  void read(List<Index>& rest);

  template <class T>
  void read(T& value) {
    if constexpr (std::is_class_v<T>) {
      value.read(*this);
    } else if constexpr (std::is_enum_v<T>) {
      value = static_cast<T>(static_cast<int>(number()));
    } else {
      value = static_cast<T>(number());
    }
  }

  template <class T>
  void read(List<T>& records) {
    const Index count = static_cast<Index>(number());
    T* items = static_cast<T*>(allocate(count * sizeof(T)));
    for (Index i = 0; i < count; ++i) (new (items + i) T)->read(*this);
    records = {items, count};
  }

  void expect_end() const;

 private:
  double number();
  void* allocate(std::size_t bytes);  // Until the reader ends.

  List<Tensor> tensors_;
  List<double> numbers_;
  const bool may_run_out_;
  void* blocks_ = nullptr;
};

struct FlatCall {
  List<Tensor> tensors;
  List<double> options;
  List<Tensor> outputs, grads;
  Tensor saved;
  int threads = 1;
};

// One instruction set's build of a kernel. What a kernel lacks is null.
struct Entry {
  void (*forward)(const FlatCall&);
  void (*backward)(const FlatCall&);
  Index (*saved_floats)(const FlatCall&);
};

// Gives a flat call its names, and passes it to kBody.
template <class Named, auto kBody>
auto with_names(const FlatCall& flat) {
  Reader args(flat.tensors, flat.options, false), outputs(flat.outputs, {}, true);
  Reader grads(flat.grads, flat.options, true);
  Named call;
  args.read(call.args);
  outputs.read(call.outputs);
  grads.read(call.grads);
  args.expect_end();
  outputs.expect_end();
  call.saved = flat.saved;
  call.flat_grads = flat.grads;
  call.threads = flat.threads;
  return kBody(call);
}

template <class Named, auto kForward, auto kBackward = nullptr, auto kSavedFloats = nullptr>
constexpr Entry entry() {
  Entry entry{&with_names<Named, kForward>, nullptr, nullptr};
  if constexpr (!std::is_null_pointer_v<decltype(kBackward)>) {
    entry.backward = &with_names<Named, kBackward>;
  }
  if constexpr (!std::is_null_pointer_v<decltype(kSavedFloats)>) {
    entry.saved_floats = &with_names<Named, kSavedFloats>;
  }
  return entry;
}

// TSFAST_EXPORT(op, forward[, backward[, saved_floats]]) ends a kernel's source. Each takes the
// op's Call. `saved_floats` sizes Call::saved from the shapes and the options alone: it gets no
// data, no seed and no thread count, and must be the same for every instruction set.
#define TSFAST_EXPORT(op, ...)                                                  \
  namespace tsfast::TSFAST_ISA {                                                \
  extern constexpr Entry op##_entry = entry<declared::op::Call, __VA_ARGS__>(); \
  }

}  // namespace tsfast

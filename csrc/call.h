// What Python hands to a kernel. Python has checked every shape and allocated every tensor.
#pragma once

#include <cstdint>

namespace tsfast {

using Index = std::int64_t;

enum class Isa { kPortable, kAvx2, kAvx512 };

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

// One forward or backward call. The order within each list is the one declared in tsfast/ops/.
struct Call {
  static constexpr int kMaxTensors = 12;

  Tensor inputs[kMaxTensors];
  Tensor outputs[kMaxTensors];  // Forward: written. Backward: their incoming gradients.
  Tensor saved[kMaxTensors];    // Written by forward, read by backward.
  Tensor grads[kMaxTensors];    // Backward: one for each input, absent where it is not needed.
  const double* options = nullptr;
  Index option_count = 0;
  int threads = 1;

  Index integer(Index option) const { return static_cast<Index>(options[option]); }
};

// Each op's source is compiled once per instruction set and specialises these two functions.
#define TSFAST_OPS(X)    \
  X(cholesky_sample)     \
  X(decompose)           \
  X(dropout)             \
  X(instance_norm)       \
  X(lifting)             \
  X(parity_spectral_mix) \
  X(real_transform)      \
  X(sci_tree)            \
  X(segment_shuffle)     \
  X(time_convolution)

#define TSFAST_DECLARE(op)             \
  template <Isa>                       \
  void op##_forward(const Call& call); \
  template <Isa>                       \
  void op##_backward(const Call& call);
TSFAST_OPS(TSFAST_DECLARE)
#undef TSFAST_DECLARE

}  // namespace tsfast

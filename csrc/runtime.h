// Scratch memory for the kernels.
//
// Note [One definition per instruction set]
// The linker keeps one copy of each inline function, whichever instruction set compiled it. So code
// that is compiled per instruction set lives in that set's namespace and uses no standard
// containers, and the baseline objects come first on the link line.
#pragma once

#include <algorithm>

#include "call.h"
#include "threads.h"

namespace tsfast {

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }

// Uninitialised, cache-line aligned memory: `copies` buffers of `floats` floats each. Create it
// before a parallel region. Blocks of moderate size are reused by the calling thread's next call,
// since page faults on fresh memory cost more than a small kernel does.
class Scratch {
 public:
  explicit Scratch(Index floats, int copies = 1);
  ~Scratch();
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;

  float* operator[](int copy) const { return data_ + copy * stride_; }

  template <class T>
  T* as(int copy = 0) const {
    return reinterpret_cast<T*>((*this)[copy]);
  }

 private:
  float* data_;
  Index stride_;
};

// The calling thread's memory for the packed operands of a large product.
constexpr Index kPackingFloats = 192 << 10;
float* packing_space();

// Asks for all their cache lines at once, to write them. A store alone waits for each line in turn
// that another core has read.
void claim_floats(const float* values, Index count);
void add_floats(float* to, const float* from, Index count);
void scale_floats(float* values, float factor, Index count);
double sum_of_squares(const float* values, Index count);

// Gradients that all threads add to. Each thread has a copy, and the copies are summed in rank
// order.
class SharedGradients {
 public:
  SharedGradients(List<Tensor> gradients, int threads);

  // Every thread calls this first.
  void clear(Team team) const;
  // This thread's copy of one of the gradients, or null if that is not needed.
  float* of(const Tensor& gradient, Team team) const;
  // Every thread calls this after its last addition.
  void add_up(Team team) const;

 private:
  const List<Tensor> gradients_;
  const Scratch copies_;
};

// Asks for huge pages under a large buffer that is about to be written for the first time.
void ask_for_huge_pages(void* data, Index bytes);
// The same for a result, which stress mode also spoils.
void expect_first_touch(const Tensor& tensor);

// For tests: fill scratch memory and fresh tensors with NaN, and use every thread however small the
// input is.
void set_stress_mode(bool enabled);

}  // namespace tsfast

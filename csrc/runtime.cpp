#include "runtime.h"

#include <sys/mman.h>

#include <atomic>
#include <cstdlib>
#include <limits>
#include <new>
#include <vector>

namespace tsfast {
namespace {

constexpr Index kHugePage = Index{2} << 20;

#ifdef __SANITIZE_ADDRESS__
constexpr Index kMaxKeptBytes = 0;  // Exact allocations, so that an overrun is seen.
constexpr Index kCopyAlignment = 16;
#else
constexpr Index kMaxKeptBytes = Index{16} << 20;
constexpr Index kCopyAlignment = 64;  // Keeps one thread's prefetches off its neighbour's lines.
#endif

std::atomic<bool> stress_mode{false};

struct Block {
  void* data = nullptr;
  Index bytes = 0;

  void release() {
    std::free(data);
    *this = {};
  }
};

// The n-th live Scratch of a thread uses that thread's n-th block.
struct BlockStack {
  std::vector<Block> blocks;
  std::size_t live = 0;

  ~BlockStack() {
    for (Block& block : blocks) block.release();
  }
};

thread_local BlockStack stack;

// Within a thread's copy of them all. Without `data`, that is the copy's size.
Index floats_before(List<Tensor> gradients, const float* data) {
  Index floats = 0;
  for (const Tensor& gradient : gradients) {
    if (data && gradient.data == data) break;
    floats += round_up(gradient.count, 16);
  }
  return floats;
}

}  // namespace

Scratch::Scratch(Index floats, int copies) : stride_(round_up(floats, kCopyAlignment)) {
  const Index bytes = stride_ * copies * Index{sizeof(float)};
  if (stack.live == stack.blocks.size()) stack.blocks.emplace_back();
  Block& block = stack.blocks[stack.live];
  if (block.bytes < bytes) {
    block.release();
    if (posix_memalign(&block.data, 128, bytes) != 0) throw std::bad_alloc();
    block.bytes = bytes;
    ask_for_huge_pages(block.data, bytes);
  }
  ++stack.live;
  data_ = static_cast<float*>(block.data);
  if (stress_mode) std::fill_n(data_, stride_ * copies, std::numeric_limits<float>::quiet_NaN());
}

Scratch::~Scratch() {
  Block& block = stack.blocks[--stack.live];
  if (block.bytes > kMaxKeptBytes) block.release();
}

float* packing_space() {
  alignas(128) thread_local float space[kPackingFloats];
  return space;
}

void claim_floats(const float* values, Index count) {
  for (Index i = 0; i < count; i += 16) {
#ifdef __x86_64__
    asm volatile("prefetchw %0" : : "m"(values[i]));  // CPUs that lack it take it for a no-op.
#else
    __builtin_prefetch(values + i, 1);
#endif
  }
}

void add_floats(float* to, const float* from, Index count) {
  for (Index i = 0; i < count; ++i) to[i] += from[i];
}

void scale_floats(float* values, float factor, Index count) {
  for (Index i = 0; i < count; ++i) values[i] *= factor;
}

double sum_of_squares(const float* values, Index count) {
  double sums[8] = {}, total = 0;
  Index i = 0;
  for (; i + 8 <= count; i += 8) {
    for (int lane = 0; lane < 8; ++lane) sums[lane] += 1.0 * values[i + lane] * values[i + lane];
  }
  for (; i < count; ++i) total += 1.0 * values[i] * values[i];
  for (const double sum : sums) total += sum;
  return total;
}

SharedGradients::SharedGradients(List<Tensor> gradients, int threads)
    : gradients_(gradients), copies_(floats_before(gradients, nullptr), threads - 1) {}

float* SharedGradients::of(const Tensor& gradient, Team team) const {
  if (!gradient || team.rank == 0) return gradient.data;
  return copies_[team.rank - 1] + floats_before(gradients_, gradient.data);
}

void SharedGradients::clear(Team team) const {
  if (team.rank > 0)
    return void(std::fill_n(copies_[team.rank - 1], floats_before(gradients_, nullptr), 0.0f));
  for (const Tensor& gradient : gradients_) std::fill_n(gradient.data, gradient.count, 0.0f);
}

void SharedGradients::add_up(Team team) const {
  team.barrier();
  Index start = 0;
  for (const Tensor& gradient : gradients_) {
    const Range lines = team.share(ceil_div(gradient.count, 16));
    const Index end = std::min(gradient.count, 16 * lines.end);
    for (int rank = 1; rank < team.size; ++rank) {
      const float* copy = copies_[rank - 1] + start;
      for (Index i = 16 * lines.begin; i < end; ++i) gradient.data[i] += copy[i];
    }
    start += round_up(gradient.count, 16);
  }
}

void ask_for_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] Index bytes) {
#ifdef MADV_HUGEPAGE
  if (bytes < 2 * kHugePage) return;
  const Index address = reinterpret_cast<Index>(data);
  const Index begin = round_up(address, kHugePage), end = (address + bytes) / kHugePage * kHugePage;
  madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);  // Only a hint.
#endif
}

void expect_first_touch(const Tensor& tensor) {
  ask_for_huge_pages(tensor.data, tensor.count * Index{sizeof(float)});
  if (stress_mode) std::fill_n(tensor.data, tensor.count, std::numeric_limits<float>::quiet_NaN());
}

void set_stress_mode(bool enabled) {
  stress_mode = enabled;
  set_eager_threads(enabled);
}

}  // namespace tsfast

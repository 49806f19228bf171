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

void ask_for_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] Index bytes) {
#ifdef MADV_HUGEPAGE
  if (bytes < 2 * kHugePage) return;
  const Index address = reinterpret_cast<Index>(data);
  const Index begin = round_up(address, kHugePage), end = (address + bytes) / kHugePage * kHugePage;
  madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);  // Only a hint.
#endif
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

SharedGradient::SharedGradient(const Tensor& gradient, int threads)
    : gradient_(gradient), copies_(gradient.count, threads - 1) {}

float* SharedGradient::begin(Team team) const {
  if (!gradient_) return nullptr;
  float* copy = team.rank == 0 ? gradient_.data : copies_[team.rank - 1];
  std::fill_n(copy, gradient_.count, 0.0f);
  return copy;
}

void SharedGradient::finish(Team team) const {
  const Range mine = team.share(gradient_.count);
  for (int rank = 1; rank < team.size; ++rank) {
    const float* copy = copies_[rank - 1];
    for (Index i = mine.begin; i < mine.end; ++i) gradient_.data[i] += copy[i];
  }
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

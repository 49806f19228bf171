#include "runtime.h"

#include <pthread.h>
#include <sys/mman.h>

#include <atomic>
#include <cstdlib>
#include <limits>
#include <new>
#include <vector>

#ifdef _OPENMP
#include <omp.h>
#endif

namespace tsfast {
namespace {

// Waking a thread and moving data into its cache takes a few microseconds.
constexpr double kMinCyclesPerThread = 20e3;
constexpr Index kHugePage = Index{2} << 20;

#ifdef __SANITIZE_ADDRESS__
constexpr Index kMaxKeptBytes = 0;  // Exact allocations, so that an overrun is seen.
constexpr Index kCopyAlignment = 16;
#else
constexpr Index kMaxKeptBytes = Index{16} << 20;
constexpr Index kCopyAlignment = 64;  // Keeps one thread's prefetches off its neighbour's lines.
#endif

std::atomic<bool> stress_mode{false};

// OpenMP's threads do not survive fork(), and a child that waits for them never returns.
bool forked = false;
[[maybe_unused]] const int fork_handler = pthread_atfork(nullptr, nullptr, [] { forked = true; });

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

}  // namespace

void Team::barrier() const {
#ifdef _OPENMP
  if (size > 1) {
#pragma omp barrier
  }
#endif
}

int threads_for(const Call& call, Index items, double cycles) {
  if (forked) return 1;
  double threads = static_cast<double>(std::min<Index>(call.threads, items));
  if (!stress_mode) threads = std::min(threads, cycles / kMinCyclesPerThread);
  return std::max(1, static_cast<int>(threads));
}

void run_team(int threads, void (*body)(const void*, Team), const void* context) {
#ifdef _OPENMP
  if (threads > 1) {
#pragma omp parallel num_threads(threads)
    body(context, Team{omp_get_thread_num(), omp_get_num_threads()});
    return;
  }
#endif
  body(context, Team{});
}

Scratch::Scratch(Index floats, int copies) : stride_(round_up(floats, kCopyAlignment)) {
  const Index bytes = stride_ * copies * Index{sizeof(float)};
  if (stack.live == stack.blocks.size()) stack.blocks.emplace_back();
  Block& block = stack.blocks[stack.live];
  if (block.bytes < bytes) {
    block.release();
    if (posix_memalign(&block.data, 128, bytes) != 0) throw std::bad_alloc();
    block.bytes = bytes;
    expect_first_touch(block.data, bytes);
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

void expect_first_touch([[maybe_unused]] void* data, [[maybe_unused]] Index bytes) {
#ifdef MADV_HUGEPAGE
  if (bytes < 2 * kHugePage) return;
  const Index address = reinterpret_cast<Index>(data);
  const Index begin = round_up(address, kHugePage), end = (address + bytes) / kHugePage * kHugePage;
  madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);  // Only a hint.
#endif
}

void set_stress_mode(bool enabled) { stress_mode = enabled; }

}  // namespace tsfast

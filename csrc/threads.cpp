#include "threads.h"

#include <dlfcn.h>
#include <pthread.h>

#include <algorithm>
#include <atomic>
#include <ctime>

namespace tsfast {
namespace {

// Waking a thread and moving data into its cache takes a few microseconds.
constexpr double kMinCyclesPerThread = 20e3;

struct OpenMp {
  void (*parallel)(void (*body)(void*), void* data, unsigned threads, unsigned flags);
  void (*barrier)();
  int (*rank)();
  int (*size)();
} openmp;

std::atomic<bool> has_pool{false}, eager_threads{false};

struct Region {
  int threads;
  void (*body)(const void*, Team);
  const void* context;
  std::atomic<Index> last_barrier{0};  // Known once the work is done.
};

// A barrier waits for the whole team, so idle threads attend each one, up to an extra one at the
// end.
void run_member(void* data) {
  Region& region = *static_cast<Region*>(data);
  const int rank = openmp.rank(), everyone = openmp.size();
  Index barriers = 0;
  if (rank >= region.threads) {
    do openmp.barrier();
    while (++barriers != region.last_barrier);
    return;
  }
  region.body(region.context, Team{rank, std::min(region.threads, everyone), &barriers});
  if (everyone > region.threads) {
    if (rank == 0) region.last_barrier = barriers + 1;
    openmp.barrier();
  }
}

template <class Function>
bool find(void* library, const char* name, Function& function) {
  function = reinterpret_cast<Function>(dlsym(library, name));
  return function != nullptr;
}

bool find_all(void* library) {
  return find(library, "GOMP_parallel", openmp.parallel) &&
         find(library, "GOMP_barrier", openmp.barrier) &&
         find(library, "omp_get_thread_num", openmp.rank) &&
         find(library, "omp_get_num_threads", openmp.size);
}

double seconds(clockid_t clock) {
  timespec now;
  clock_gettime(clock, &now);
  return now.tv_sec + 1e-9 * now.tv_nsec;
}

// In seconds: the most that a team's past gains excuse, and the loss at which it rests.
constexpr double kMostCredit = 0.04, kMostDebt = 0.008;
constexpr double kRestPerDebt = 25, kLongestRest = 2;

}  // namespace

bool join_thread_pool(const char* library) {
  // The loader binds torch to a runtime in the global scope before one among its own libraries.
  void* const own = dlopen(library, RTLD_LAZY | RTLD_NOLOAD);
  has_pool = find_all(RTLD_DEFAULT) || (own && find_all(own));
  // OpenMP's threads do not survive fork(), and a child that waits for them never returns.
  pthread_atfork(nullptr, nullptr, [] { has_pool = false; });
  return has_pool;
}

void Team::barrier() const {
  if (size == 1) return;
  ++*barriers;
  openmp.barrier();
}

int threads_for(int available, Index items, double cycles) {
  if (!has_pool) return 1;
  double threads = static_cast<double>(std::min<Index>(available, items));
  if (!eager_threads) threads = std::min(threads, cycles / kMinCyclesPerThread);
  return std::max(1, static_cast<int>(threads));
}

void set_eager_threads(bool enabled) { eager_threads = enabled; }

void run_team(int threads, void (*body)(const void*, Team), const void* context) {
  if (threads == 1) return body(context, Team{});
  Region region{threads, body, context};
  openmp.parallel(run_member, &region, 0, 0);  // No size: see Note [PyTorch's team].
}

void in_stages(int threads, int stages, const std::function<void(int, Team)>& body) {
  thread_local double balance = 0, rests_until = 0;
  thread_local bool is_odd = false;
  const double began = seconds(CLOCK_MONOTONIC);
  if (threads == 1 || (eager_threads ? (is_odd = !is_odd) : began < rests_until)) {
    for (int stage = 0; stage < stages; ++stage) {
      for (int rank = 0; rank < threads; ++rank) body(stage, Team{rank, threads});
    }
    return;
  }
  std::atomic<std::int64_t> nanoseconds{0};
  parallel(threads, [&](Team team) {
    for (int stage = 0; stage < stages; ++stage) {
      if (stage) team.barrier();
      const double before = seconds(CLOCK_THREAD_CPUTIME_ID);
      body(stage, team);
      nanoseconds += 1e9 * (seconds(CLOCK_THREAD_CPUTIME_ID) - before);
    }
  });
  const double ended = seconds(CLOCK_MONOTONIC);
  balance = std::min(balance + 1e-9 * nanoseconds - (ended - began), kMostCredit);
  if (balance < -kMostDebt) {
    rests_until = ended + std::min(-kRestPerDebt * balance, kLongestRest);
    balance = 0;
  }
}

}  // namespace tsfast

// Parallel work on PyTorch's own OpenMP threads.
//
// Note [PyTorch's team]
// The extension is not built with OpenMP. It looks up the runtime that torch has loaded, through
// the entry points that GCC's, LLVM's and Intel's all have, so there is never a second pool. Every
// region has the whole team, since libgomp ends the threads that a smaller one leaves out, and
// torch's next operator then has to start them again. Threads that a kernel does not need idle.
#pragma once

#include <functional>

#include "call.h"

namespace tsfast {

struct Range {
  Index begin, end;
  Index size() const { return end - begin; }
};

// The threads that share a piece of work. The default is a thread working alone.
struct Team {
  int rank = 0;
  int size = 1;
  Index* barriers = nullptr;  // How many this thread has passed.

  // This thread's part of [0, count). It depends on nothing else, which makes results repeatable.
  Range share(Index count) const { return {count * rank / size, count * (rank + 1) / size}; }
  void barrier() const;
};

// Finds the OpenMP runtime of this loaded library. Without one, or before this call, kernels use
// one thread. They also do in a process that is forked later. Returns whether there is one.
bool join_thread_pool(const char* library);

// How many of the `available` threads `items` independent items deserve, when all take about
// `cycles` on one core.
int threads_for(int available, Index items, double cycles);

// For tests: use every thread however small the input is, but in every second `in_stages`.
void set_eager_threads(bool enabled);

void run_team(int threads, void (*body)(const void*, Team), const void* context);

// Runs body(team) on at most `threads` threads. The body must not throw.
template <class Body>
void parallel(int threads, const Body& body) {
  run_team(
      threads, [](const void* context, Team team) { (*static_cast<const Body*>(context))(team); },
      &body);
}

// Runs body(stage, team) for each stage, with a barrier between them and none within.
//
// While another process holds a core, a team waits for that member and loses to one thread. The
// calling thread then takes each member's part in turn for a while, which gives the same bits.
void in_stages(int threads, int stages, const std::function<void(int, Team)>& body);

}  // namespace tsfast

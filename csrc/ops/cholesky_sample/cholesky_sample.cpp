// cholesky_sample: deals the problems out to threads, on the path that Python chose.
// Nothing is saved. Backward factorises again.
#include "ops/cholesky_sample/dense.h"
#include "ops/cholesky_sample/low_rank.h"
#include "ops/cholesky_sample/rank_one.h"

namespace tsfast::TSFAST_ISA::cholesky {
namespace {

template <class Solver, class V>
Index scratch_floats(const Problem& problem) {
  Arena<V> counter{nullptr};
  Solver{problem, counter};
  return counter.floats();
}

// Calls body(first problem, number of problems, scratch) for each tile of up to `width` problems.
template <class Body>
void for_each_tile(const Problem& problem, Index width, double cycles_per_tile, Index floats,
                   const Body& body) {
  const Index tiles = ceil_div(problem.batch, width);
  const int threads = threads_for(problem.call.threads, tiles, cycles_per_tile * tiles);
  const Scratch scratch(floats, threads);
  parallel(threads, [&](Team team) {
    const Range mine = team.share(tiles);
    for (Index first = mine.begin * width; first < mine.end * width; first += width) {
      body(first, std::min(width, problem.batch - first), scratch[team.rank]);
    }
  });
}

void run(const Call& call, bool is_forward) {
  const Problem problem(call);
  const double n = problem.size, r = problem.rank, draws = problem.draws;
  const auto finish = [&](const auto& solver) {
    is_forward ? solver.forward() : solver.backward();
  };

  if (problem.path == Path::kRankOne) {
    for_each_tile(
        problem, 1, (n / kLanes + 1) * (50 + 15 * draws), RankOne::scratch_floats(problem),
        [&](Index first, Index, float* scratch) { finish(RankOne(problem, first, scratch)); });
  } else if (problem.path == Path::kLowRank) {
    for_each_tile(problem, kLanes / 2, n * (50 + 3 * r * (r + draws)),
                  scratch_floats<LowRank, DoubleVec>(problem),
                  [&](Index first, Index count, float* scratch) {
                    Arena<DoubleVec> arena{reinterpret_cast<DoubleVec*>(scratch)};
                    LowRank solver(problem, arena);
                    solver.factorise({first, count});
                    finish(solver);
                  });
  } else {
    for_each_tile(
        problem, kLanes, n * (n + 10) * (n / 3 + r + draws),
        scratch_floats<Dense<Vec>, Vec>(problem), [&](Index first, Index count, float* scratch) {
          Arena<Vec> arena{reinterpret_cast<Vec*>(scratch)};
          Dense<Vec> solver(problem, arena);
          if (solver.factorise({first, count})) return finish(solver);
          Arena<DoubleVec> wide_arena{reinterpret_cast<DoubleVec*>(scratch)};
          Dense<DoubleVec> wide_solver(problem, wide_arena);
          for (Index done = 0; done < count; done += kLanes / 2) {
            wide_solver.factorise({first + done, std::min<Index>(kLanes / 2, count - done)});
            finish(wide_solver);
          }
        });
  }
}

void forward(const Call& call) { run(call, true); }
void backward(const Call& call) { run(call, false); }

}  // namespace
}  // namespace tsfast::TSFAST_ISA::cholesky

TSFAST_EXPORT(cholesky_sample, cholesky::forward, cholesky::backward)

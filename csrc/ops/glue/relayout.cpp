// relayout: a copy that may transpose.
#include "declared/relayout.h"

#include "simd/copy.h"

namespace tsfast::TSFAST_ISA {
namespace {

constexpr Index kTile = 128;

void forward(const declared::relayout::Call& call) {
  const Tensor &x = call.args.x, &y = call.outputs.y;
  const Index rows = x.size[1], columns = x.size[2], down = ceil_div(rows, kTile);
  parallel(threads_for(call.threads, x.size[0] * down, 0.5 * x.count), [&](Team team) {
    const Range mine = team.share(x.size[0] * down);
    for (Index at = mine.begin; at < mine.end; ++at) {
      for (Index row = at % down * kTile, column = 0; column < columns; column += kTile) {
        copy_matrix(slice(y, at / down).from(row, column), slice(x, at / down).from(row, column),
                    std::min(kTile, rows - row), std::min(kTile, columns - column));
      }
    }
  });
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(relayout, forward)

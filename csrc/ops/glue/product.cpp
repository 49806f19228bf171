// product: a batch of matrix products between two kernels.
#include "declared/product.h"

#include "simd/copy.h"
#include "simd/matmul.h"

namespace tsfast::TSFAST_ISA {
namespace {

using declared::product::Call;

// Each thread has whole rows of the result, so no sum depends on their number.
void multiply_all(const Tensor& out, const Tensor& a, bool transposes_a, const Tensor& b,
                  bool transposes_b, int most_threads) {
  if (!out) return;
  const Index rows = out.size[1], columns = out.size[2], depth = a.size[transposes_a ? 1 : 2];
  const Index blocks = ceil_div(rows, matmul::kBlockRows), count = out.size[0] * blocks;
  const int threads = threads_for(most_threads, count, 1.0 * out.count * (depth + 8) / kLanes);
  parallel(threads, [&](Team team) {
    const Range mine = team.share(count);
    for (Index at = mine.begin; at < mine.end; ++at) {
      const Index i = at / blocks, row = at % blocks * matmul::kBlockRows;
      const Matrix left = transposes_a ? slice(a, i).transposed() : slice(a, i);
      multiply({slice(out, i).at(row, 0), columns}, left.from(row, 0),
               transposes_b ? slice(b, i).transposed() : slice(b, i),
               {std::min(matmul::kBlockRows, rows - row), columns, depth});
    }
  });
}

void forward(const Call& call) {
  multiply_all(call.outputs.y, call.args.a, false, call.args.b, false, call.threads);
}

void backward(const Call& call) {
  multiply_all(call.grads.a, call.outputs.y, false, call.args.b, true, call.threads);
  multiply_all(call.grads.b, call.args.a, true, call.outputs.y, false, call.threads);
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(product, forward, backward)

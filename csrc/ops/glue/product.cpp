// product: a stack of matrix products, shared out among the threads.
#include "declared/product.h"

#include "simd/copy.h"
#include "simd/matmul.h"

namespace tsfast::TSFAST_ISA {
namespace {

using declared::product::Call;

// A tensor of up to four axes, as matrices.
struct Stack {
  explicit Stack(const Tensor& tensor, bool transposes = false) {
    const int dims = tensor.size[3] ? 4 : tensor.size[2] ? 3 : 2;
    if (dims > 2) outer = tensor.size[0], outer_stride = tensor.stride[0];
    if (dims > 3) inner = tensor.size[1], inner_stride = tensor.stride[1];
    const int row = dims - 2 + transposes, column = dims - 1 - transposes;
    first = {tensor.data, tensor.stride[row], tensor.stride[column]};
    rows = tensor.size[row], columns = tensor.size[column];
  }

  Matrix operator()(Index i, Index j) const {
    return {first.data + i * outer_stride + j * inner_stride, first.row_stride,
            first.column_stride};
  }

  Matrix first;
  Index rows, columns, outer = 1, inner = 1, outer_stride = 0, inner_stride = 0;
};

struct Problem {
  Stack out, a, b;
  const float* bias = nullptr;

  // Some of one result, or of its sum if `depth` is not the whole. The bias goes with its start.
  void run(Rows to, Index index, Range rows, Range columns, Range depth) const {
    const Index i = index / out.inner, j = index % out.inner;
    multiply({to[rows.begin] + columns.begin, to.stride}, a(i, j).from(rows.begin, depth.begin),
             b(i, j).from(depth.begin, columns.begin), {rows.size(), columns.size(), depth.size()},
             with_bias(bias && depth.begin == 0 ? bias + columns.begin : nullptr));
  }

  Rows result(Index index) const {
    return {out(index / out.inner, index % out.inner).data, out.first.row_stride};
  }
};

// A thread takes whole products if there are many. Otherwise it takes a part of each one's longest
// side, since what lies along the other two is packed by every thread.
void multiply_all(const Problem& problem, int most_threads) {
  const Index rows = problem.out.rows, columns = problem.out.columns, depth = problem.a.columns;
  const Index count = problem.out.outer * problem.out.inner;
  const double work = 1.0 * count * rows * (depth + 8) * ceil_div(columns, kLanes);
  const int threads = threads_for(most_threads, count * std::max({rows, columns, depth}), work / 2);
  const bool is_whole = count % threads == 0 || count >= 8 * threads;
  const bool is_deep = !is_whole && depth >= 8 * std::max<Index>({rows, columns, threads});
  const Scratch partial(is_deep ? rows * columns : 0, threads);
  parallel(threads, [&](Team team) {
    const Range products = is_whole ? team.share(count) : Range{0, count};
    for (Index index = products.begin; index < products.end; ++index) {
      const Rows to = problem.result(index);
      if (is_whole) {
        problem.run(to, index, {0, rows}, {0, columns}, {0, depth});
      } else if (is_deep) {
        const Rows own = team.rank ? Rows{partial[team.rank], columns} : to;
        problem.run(own, index, {0, rows}, {0, columns}, team.share(depth));
        team.barrier();
        const Range mine = team.share(rows);
        for (Index row = mine.begin; row < mine.end; ++row) {
          for (int rank = 1; rank < team.size; ++rank) {
            for (Index i = 0; i < columns; ++i) to[row][i] += partial[rank][row * columns + i];
          }
        }
        team.barrier();
      } else if (rows >= columns || columns < 4 * kLanes * team.size) {
        problem.run(to, index, team.share(rows), {0, columns}, {0, depth});
      } else {
        const Range mine = team.share(ceil_div(columns, kLanes));
        const Range own{mine.begin * kLanes, std::min(mine.end * kLanes, columns)};
        problem.run(to, index, {0, rows}, own, {0, depth});
      }
    }
  });
}

void forward(const Call& call) {
  const auto& args = call.args;
  multiply_all({Stack(call.outputs.y), Stack(args.a), Stack(args.b), args.bias.data}, call.threads);
}

void backward(const Call& call) {
  const Stack incoming(call.outputs.y), a(call.args.a, true), b(call.args.b, true);
  if (call.grads.a) multiply_all({Stack(call.grads.a), incoming, b}, call.threads);
  if (call.grads.b) multiply_all({Stack(call.grads.b), a, incoming}, call.threads);
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(product, forward, backward)

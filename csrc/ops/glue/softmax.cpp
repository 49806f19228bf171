// softmax: over short rows. A vector's worth of them is transposed, so no sum crosses lanes.
#include "declared/softmax.h"

#include "layers/linear.h"

namespace tsfast::TSFAST_ISA {
namespace {

using declared::softmax::Call;

// body(width, x, incoming) works in place on x, with a row in each lane.
template <class Body>
void by_lanes(const Call& call, const Tensor& incoming, const Tensor& result, const Body& body) {
  const Index rows = call.args.x.size[0], width = call.args.x.size[1];
  const int threads = threads_for(call.threads, rows / kLanes + 1, 2.0 * rows * width);
  const Scratch scratch(2 * width * kLanes, threads);
  parallel(threads, [&](Team team) {
    const Rows x{scratch[team.rank], kLanes}, g = x.from(width);
    fill(x.data, 0, 2 * width * kLanes);
    in_tiles(team, rows, kLanes, [&](Range tile) {
      const auto part = [&](const Tensor& t) {
        return Matrix{t.data + tile.begin * width, width, 1};
      };
      copy_matrix(transposed(x), part(call.args.x), tile.size(), width);
      if (incoming) copy_matrix(transposed(g), part(incoming), tile.size(), width);
      body(width, x, g);
      copy_matrix(part(result), transposed(x), tile.size(), width);
    });
  });
}

void forward(const Call& call) {
  by_lanes(call, {}, call.outputs.y, [](Index width, Rows x, Rows) {
    Vec peak = load(x[0]), total = {};
    for (Index i = 1; i < width; ++i) peak = load(x[i]) > peak ? load(x[i]) : peak;
    for (Index i = 0; i < width; ++i) {
      store(x[i], exp(load(x[i]) - peak));
      total += load(x[i]);
    }
    const Vec inverse = 1.0f / total;
    for (Index i = 0; i < width; ++i) store(x[i], load(x[i]) * inverse);
  });
}

void backward(const Call& call) {
  by_lanes(call, call.outputs.y, call.grads.x, [](Index width, Rows y, Rows g) {
    Vec mean = {};
    for (Index i = 0; i < width; ++i) mean += load(g[i]) * load(y[i]);
    for (Index i = 0; i < width; ++i) store(y[i], (load(g[i]) - mean) * load(y[i]));
  });
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(softmax, forward, backward)

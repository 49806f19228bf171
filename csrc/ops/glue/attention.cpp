// attention: PyTorch's scaled_dot_product_attention, with a whole head in the cache.
#include "declared/attention.h"

#include "layers/attention.h"

namespace tsfast::TSFAST_ISA {
namespace {

using declared::attention::Arguments;
using declared::attention::Call;

// Calls body(attention, place, a function from a tensor to this head's rows, scratch).
template <class Body>
void for_each_head(const Call& call, const Body& body) {
  const Arguments& args = call.args;
  const Attention attention{args.query.size[2],
                            args.key.size[2],
                            args.query.size[3],
                            args.value.size[3],
                            static_cast<float>(args.scale),
                            args.causal,
                            Dropout(args.seed, args.dropout)};
  const Index heads = args.query.size[1], count = args.query.size[0] * heads;
  const int threads =
      threads_for(call.threads, count, 4.0 * args.query.count * attention.keys / kLanes);
  const Scratch scratch(attention.scratch_floats(), threads);
  parallel(threads, [&](Team team) {
    const Range mine = team.share(count);
    for (Index at = mine.begin; at < mine.end; ++at) {
      const auto rows = [&](const Tensor& t) {
        return Rows{t.data + at / heads * t.stride[0] + at % heads * t.stride[1], t.stride[2]};
      };
      body(attention, {at / heads, at % heads, rows(args.mask)}, rows, scratch[team.rank]);
    }
  });
}

template <class ToRows>
Head head_of(const Arguments& args, const Tensor& attended, const ToRows& rows) {
  return {rows(args.query), rows(args.key), rows(args.value), rows(attended)};
}

void forward(const Call& call) {
  for_each_head(call, [&](const Attention& own, Attention::Place place, auto rows, float* scratch) {
    own.forward(head_of(call.args, call.outputs.y, rows), place, scratch);
  });
}

void backward(const Call& call) {
  for_each_head(call, [&](const Attention& own, Attention::Place place, auto rows, float* scratch) {
    const Head grad = head_of(call.grads, call.outputs.y, rows);
    own.backward(head_of(call.args, {}, rows), grad, place, scratch);
  });
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(attention, forward, backward)

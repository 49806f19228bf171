// adam: the update of all of a group's tensors in one parallel region.
#include "declared/adam.h"

#include <cmath>

#include "simd/wide.h"

namespace tsfast::TSFAST_ISA {
namespace {

using declared::adam::Arguments;
using declared::adam::Slot;

struct Corrections {
  double step = 0;
  float rate = 0, inverse_root = 0;
};

void update(const Arguments& args, const Slot& slot, Range range, Corrections& own) {
  if (const double step = *slot.step.data; step != own.step) {
    own = {step, static_cast<float>(args.rate / (1 - std::pow(args.first_beta, step))),
           static_cast<float>(1 / std::sqrt(1 - std::pow(args.second_beta, step)))};
  }
  const float scale = args.scale, eps = args.eps, decay = args.is_decoupled ? 0 : args.decay;
  const float kept = args.is_decoupled ? 1 - args.rate * args.decay : 1;
  const float first = 1 - args.first_beta, beta = args.second_beta, second = 1 - args.second_beta;
  const float rate = own.rate, inverse_root = own.inverse_root;
  float *parameter = slot.parameter.data, *mean = slot.mean.data, *square = slot.square.data;
  const float* gradient = slot.gradient.data;
  for_each_vector(range, [=](Index p, Index n) __attribute__((always_inline)) {
    const Vec weight = load_first(parameter + p, n), old = load_first(mean + p, n);
    Vec g = load_first(gradient + p, n) * scale;
    if (decay != 0) g += weight * decay;
    const Vec m = old + (g - old) * first, v = load_first(square + p, n) * beta + g * second * g;
    store_first(mean + p, m, n);
    store_first(square + p, v, n);
    store_first(parameter + p, weight * kept - m * rate / (square_root(v) * inverse_root + eps), n);
  });
}

void forward(const declared::adam::Call& call) {
  Index lines = 0;
  for (const Slot& slot : call.args.slots) {
    *slot.step.data += 1;
    lines += ceil_div(slot.parameter.count, 16);
  }
  parallel(threads_for(call.threads, lines, 24.0 * lines), [&](Team team) {
    const Range mine = team.share(lines);
    Corrections corrections;
    Index start = 0;
    for (const Slot& slot : call.args.slots) {
      const Range range{16 * std::max<Index>(mine.begin - start, 0),
                        std::min(16 * (mine.end - start), slot.parameter.count)};
      if (range.size() > 0) update(call.args, slot, range, corrections);
      start += ceil_div(slot.parameter.count, 16);
    }
  });
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(adam, forward)

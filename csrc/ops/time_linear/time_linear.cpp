// time_linear: y = (W x + bias + addend) * scale + shift, with W a map over time.
//
// Nothing is saved: only the scale's gradient needs the product, and that is rarely asked for.
#include "ops/time_linear/by_columns.h"
#include "ops/time_linear/by_rows.h"

namespace tsfast::TSFAST_ISA::time_linear {
namespace {

template <class Tile>
void run(const Call& call, const Plan& plan, bool is_forward) {
  const Scratch scratch(Tile(call, plan, {0, plan.tile}, nullptr).floats, plan.threads);
  const SharedGradients shared(is_forward ? List<Tensor>{} : call.weight_grads(), plan.threads);
  parallel(plan.threads, [&](Team team) {
    shared.clear(team);
    in_tiles(team, plan.batch, plan.tile, [&](Range samples) {
      const Tile tile(call, plan, samples, scratch[team.rank]);
      if (is_forward) return tile.forward();
      tile.backward(shared.of(call.grads.weight, team), shared.of(call.grads.bias, team));
    });
    if (!is_forward) shared.add_up(team);
  });
}

template <bool kForward>
void pass(const Call& call) {
  const Plan plan(call);
  (plan.is_wide ? run<ByColumns> : run<ByRows>)(call, plan, kForward);
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA::time_linear

TSFAST_EXPORT(time_linear, time_linear::pass<true>, time_linear::pass<false>)

// sci_tree: deals the tiles out to threads. See Note [Tile layout].
//   inputs:  x, w1, b1, w2, b2, seed
//   options: groups, dropout, coupling, even_sign, odd_sign
//   saved:   the tile width, then every tile's memory; without it, backward recomputes each tile
#include "ops/sci_tree/backward.h"

namespace tsfast::TSFAST_ISA::sci {
namespace {

constexpr Index kHeaderFloats = 16;

class Tiling {
 public:
  Tiling(const Call& call, const Plan& plan, Index width)
      : plan_(plan),
        width(width),
        per_group(ceil_div(plan.batch, width)),
        count(plan.groups * per_group),
        threads(threads_for(call, plan.wide ? plan.channels / 4 : count, plan.cycles())),
        at_once(plan.wide ? 1 : threads),
        group_floats((per_group - 1) * plan.tile_floats(width) +
                     plan.tile_floats(plan.batch - (per_group - 1) * width)) {}

  Index saved_floats() const { return kHeaderFloats + plan_.groups * group_floats; }

  // Calls body(tile, copy) for this thread's tiles; `copy` picks the tile's scratch. A tile's
  // memory is its part of `saved`, or else that copy of `spare`.
  template <class Body>
  void for_each(Team team, float* saved, const Scratch& spare, bool keeps, const Body& body) const {
    const Range mine = plan_.wide ? Range{0, count} : team.share(count);
    const int copy = plan_.wide ? 0 : team.rank;
    for (Index item = mine.begin; item < mine.end; ++item) {
      const Index group = item / per_group, index = item % per_group;
      float* memory =
          saved ? saved + kHeaderFloats + group * group_floats + index * plan_.tile_floats(width)
                : spare[copy];
      body(Tile{plan_, plan_.wide ? team : Team{}, group, index * width,
                std::min(width, plan_.batch - index * width), memory, keeps},
           copy);
    }
  }

 private:
  const Plan& plan_;

 public:
  const Index width, per_group, count;
  const int threads, at_once;
  const Index group_floats;
};

Index fresh_width(const Call& call, const Plan& plan) {
  return tile_width(plan, threads_for(call, call.threads, plan.cycles()));
}

void forward(const Call& call) {
  const Plan plan(call);
  const Tiling tiling(call, plan, fresh_width(call, plan));
  const Tensor& offered = call.saved[0];
  float* saved = offered.count >= tiling.saved_floats() ? offered.data : nullptr;
  if (offered) offered.data[0] = saved ? tiling.width : 0;
  if (saved) expect_first_touch(saved, tiling.saved_floats() * Index{sizeof(float)});

  const Scratch scratch(Forward::scratch_floats(plan, tiling.width), tiling.at_once);
  const Scratch spare(saved ? 0 : plan.block_floats(0, tiling.width), tiling.at_once);
  parallel(tiling.threads, [&](Team team) {
    tiling.for_each(team, saved, spare, saved != nullptr, [&](const Tile& tile, int copy) {
      Forward(tile, scratch[copy]).run(call.inputs[0], call.outputs[0]);
    });
  });
}

// Additive coupling leaves two branches unused, and the tiles never reach their gradients.
void zero_unused_branches(const Plan& plan, const Tensor& gradient) {
  if (!gradient || plan.program.count == kBranches) return;
  for (Index block = 0; block < gradient.size[0]; ++block) {
    fill(gradient.data + block * gradient.stride[0], 0, kRho * gradient.stride[1]);
  }
}

void backward(const Call& call) {
  const Plan plan(call);
  float* saved = call.saved[0] && call.saved[0].data[0] > 0 ? call.saved[0].data : nullptr;
  const Tiling tiling(call, plan, saved ? static_cast<Index>(saved[0]) : fresh_width(call, plan));
  const Index width = tiling.width;

  const Scratch scratch(
      std::max(Forward::scratch_floats(plan, width), Backward::scratch_floats(plan, width)),
      tiling.at_once);
  const Scratch spare(saved ? 0 : plan.tile_floats(width), tiling.at_once);
  const Scratch panels(Backward::panel_floats(plan), tiling.threads);
  // The threads on a wide tile write disjoint parts of each gradient, so they need no copies.
  const Tensor* grads = call.grads;
  const Tensor none;
  const SharedGradient w1(plan.wide ? none : grads[1], tiling.threads);
  const SharedGradient b1(plan.wide ? none : grads[2], tiling.threads);
  const SharedGradient w2(plan.wide ? none : grads[3], tiling.threads);
  const SharedGradient b2(plan.wide ? none : grads[4], tiling.threads);
  if (plan.wide) {
    for (int weight : {1, 3}) zero_unused_branches(plan, grads[weight]);
    for (int bias : {2, 4}) fill(grads[bias].data, 0, grads[bias].count);
  }

  parallel(tiling.threads, [&](Team team) {
    Gradients gradients{plan.first, plan.second, false, panels[team.rank]};
    gradients.first.weight = plan.wide ? grads[1].data : w1.begin(team);
    gradients.first.bias = plan.wide ? grads[2].data : b1.begin(team);
    gradients.second.weight = plan.wide ? grads[3].data : w2.begin(team);
    gradients.second.bias = plan.wide ? grads[4].data : b2.begin(team);
    tiling.for_each(team, saved, spare, true, [&](const Tile& tile, int copy) {
      if (!saved) Forward(tile, scratch[copy]).run(call.inputs[0], none);
      gradients.overwrite = tile.first_sample == 0;
      Backward(tile, gradients, scratch[copy], bool(grads[0])).run(call.outputs[0], grads[0]);
      tile.team.barrier();
    });
    team.barrier();
    for (const SharedGradient* gradient : {&w1, &b1, &w2, &b2}) gradient->finish(team);
  });
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA::sci

TSFAST_EXPORT(sci_tree, sci::forward, sci::backward)

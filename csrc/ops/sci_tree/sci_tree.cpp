// sci_tree: deals the tiles out to threads. See Note [Tile layout].
#include <stdexcept>

#include "ops/sci_tree/backward.h"
#include "ops/sci_tree/depthwise.h"

namespace tsfast::TSFAST_ISA::sci {
namespace {

// The saved tensor holds the tile width, and then every tile's rows. See Note [Checkpoints].
constexpr Index kHeaderFloats = 16;

// One row of every block of every tile of a group.
Index group_row_floats(const Plan& plan, Index width) {
  const Index full = (plan.batch - 1) / width;
  return full * plan.row_floats_above(plan.levels, width) +
         plan.row_floats_above(plan.levels, plan.batch - full * width);
}

Index saved_floats(const Call& call) {
  // Beyond this, a narrow tree's activations leave the cache, and computing them again costs less.
  constexpr Index kMostFloats = Index{8} << 20;
  const Plan plan(call);
  if (is_depthwise(plan)) {
    return kHeaderFloats + depthwise_series(plan) * depthwise_saved_steps(plan);
  }
  Index row = group_row_floats(plan, ceil_div(plan.batch, 2));  // For any answer of tile_width.
  for (Index width = 4; width <= 32; width *= 2) row = std::max(row, group_row_floats(plan, width));
  const Index all = (plan.input_rows() + plan.inner_rows()) * plan.groups * row;
  const bool recomputes = plan.channels < 16 && all > kMostFloats;
  return kHeaderFloats + (recomputes ? plan.input_rows() * plan.groups * row : all);
}

class Tiling {
 public:
  Tiling(const Call& call, const Plan& plan, Index width)
      : width(width),
        plan_(plan),
        per_group_(ceil_div(plan.batch, width)),
        bundle_(std::max<Index>(
            1, std::min(16 / plan.channels, plan.groups * per_group_ / (4 * call.threads)))),
        count_(ceil_div(plan.groups, bundle_) * per_group_),
        tile_row_(plan.row_floats_above(plan.levels, width)),
        group_row_(group_row_floats(plan, width)),
        saved_(call.saved),
        saved_rows_(rows_that_fit()),
        threads(threads_for(call.threads, plan.wide ? plan.channels / 4 : count_, plan.cycles())),
        at_once(plan.wide ? 1 : threads),
        sequences_(bundle_ * plan.channels * padded_row(plan.length * width), at_once),
        spare_((plan.input_rows() + plan.inner_rows() - saved_rows_) * plan.row_stride(0, width),
               at_once),
        transforms_(plan.wide ? transform_floats() : 0, threads) {}

  // Moves this thread's tiles in from `from`, calls body(tile, which copy of the scratch), and
  // moves them out to `to`.
  template <class Body>
  void for_each(Team team, const Tensor& from, const Tensor& to, const Body& body) const {
    const Range mine = plan_.wide ? Range{0, count_} : team.share(count_);
    const Team crew = plan_.wide ? team : Team{};
    const int copy = plan_.wide ? 0 : team.rank;
    for (Index item = mine.begin; item < mine.end; ++item) {
      const Index first = item / per_group_ * bundle_, index = item % per_group_;
      const Index groups = std::min(bundle_, plan_.groups - first);
      const Range samples{index * width, std::min(plan_.batch, (index + 1) * width)};
      const Range rows = crew.share(groups * plan_.channels);
      const Rows sequences{sequences_[copy], padded_row(plan_.length * samples.size())};
      const Range channels{first * plan_.channels + rows.begin, first * plan_.channels + rows.end};
      transfer(from, samples, channels, sequences.from(rows.begin), true);
      for (Index group = first; group < first + groups; ++group) {
        const Index start = kHeaderFloats + saved_rows_ * (group * group_row_ + index * tile_row_);
        body(Tile{plan_, crew, group, samples.begin, samples.size(),
                  sequences.from((group - first) * plan_.channels),
                  saved_ ? saved_.data + start : nullptr, saved_rows_, spare_[copy],
                  plan_.wide ? transforms_[team.rank] : nullptr},
             copy);
      }
      if (to) transfer(to, samples, channels, sequences.from(rows.begin), false);
      crew.barrier();
    }
  }

  const Index width;

 private:
  Index transform_floats() const { return winograd::scratch_floats(plan_.channels, plan_.hidden); }

  Index rows_that_fit() const {
    if (!saved_) return 0;
    const Index room = (saved_.count - kHeaderFloats) / (plan_.groups * group_row_);
    const Index all = plan_.input_rows() + plan_.inner_rows();
    if (room < plan_.input_rows())
      throw std::length_error("sci_tree: the saved tensor is too small");
    return room >= all ? all : plan_.input_rows();
  }

  // Between a [batch, time, channels] tensor and rows of [time x sample].
  void transfer(const Tensor& tensor, Range samples, Range channels, Rows rows, bool inward) const {
    float* origin = slice(tensor, samples.begin).at(0, channels.begin);
    const auto move = [&](Matrix outside, Matrix inside, Index height, Index length) {
      copy_matrix(inward ? inside : outside, inward ? outside : inside, height, length);
    };
    const Index *stride = tensor.stride, count = samples.size();
    if (channels.size() >= 4 && count >= 4 && stride[1] != 1) {
      for (Index t = 0; t < plan_.length; ++t) {
        move({origin + t * stride[1], stride[0], stride[2]},
             {rows.data + t * count, 1, rows.stride}, count, channels.size());
      }
    } else {
      for (Index c = 0; c < channels.size(); ++c) {
        move({origin + c * stride[2], stride[1], stride[0]}, {rows[c], count, 1}, plan_.length,
             count);
      }
    }
  }

  const Plan& plan_;
  const Index per_group_;
  const Index bundle_;  // Thin groups move in and out together, since they share cache lines.
  const Index count_, tile_row_, group_row_;
  const Tensor& saved_;
  const Index saved_rows_;

 public:
  const int threads, at_once;

 private:
  const Scratch sequences_, spare_, transforms_;
};

// Its tiles are one vector wide.
void depthwise(const Call& call, const Plan& plan, bool is_forward) {
  float* const saved = call.saved.data;
  if (saved && is_forward) saved[0] = kLanes;
  if (saved && saved[0] != kLanes)
    throw std::logic_error("sci_tree: TSFAST_CPU_ISA changed after the forward pass");
  const auto run = plan.first.taps == 5 ? sci::run_depthwise<5> : sci::run_depthwise<3>;
  run(call, plan, saved ? saved + kHeaderFloats : nullptr, is_forward);
}

void forward(const Call& call) {
  const Plan plan(call);
  if (is_depthwise(plan)) return depthwise(call, plan, true);
  const Tiling tiling(call, plan,
                      tile_width(plan, threads_for(call.threads, call.threads, plan.cycles())));
  const Tensor& saved = call.saved;
  if (saved) saved.data[0] = tiling.width;
  const Scratch scratch(Forward::scratch_floats(plan, tiling.width), tiling.at_once);
  parallel(tiling.threads, [&](Team team) {
    tiling.for_each(team, call.args.x, call.outputs.y,
                    [&](const Tile& tile, int copy) { Forward(tile, scratch[copy]).run(); });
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
  if (is_depthwise(plan)) return depthwise(call, plan, false);
  const Tiling tiling(call, plan, static_cast<Index>(call.saved.data[0]));
  const Scratch forward_scratch(Forward::scratch_floats(plan, tiling.width), tiling.at_once);
  const Scratch scratch(Backward::scratch_floats(plan, tiling.width), tiling.at_once);
  const Scratch panels(Backward::panel_floats(plan), tiling.threads);
  // The threads on a wide tile write disjoint parts of each gradient, so they need no copies.
  const auto& grads = call.grads;
  const SharedGradients shared(plan.wide ? List<Tensor>{} : call.weight_grads(), tiling.threads);
  if (plan.wide) {
    for (const Tensor* weight : {&grads.w1, &grads.w2}) zero_unused_branches(plan, *weight);
    for (const Tensor* bias : {&grads.b1, &grads.b2}) fill(bias->data, 0, bias->count);
  }

  parallel(tiling.threads, [&](Team team) {
    Gradients gradients{plan.first, plan.second, false, panels[team.rank]};
    const Team owner = plan.wide ? Team{} : team;
    shared.clear(team);
    gradients.first.weight = shared.of(grads.w1, owner);
    gradients.first.bias = shared.of(grads.b1, owner);
    gradients.second.weight = shared.of(grads.w2, owner);
    gradients.second.bias = shared.of(grads.b2, owner);
    tiling.for_each(team, call.outputs.y, grads.x, [&](const Tile& tile, int copy) {
      gradients.overwrite = tile.first_sample == 0;
      const Forward forward(tile, forward_scratch[copy]);
      Backward(tile, forward, gradients, scratch[copy], bool(grads.x)).run();
    });
    shared.add_up(team);
  });
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA::sci

TSFAST_EXPORT(sci_tree, sci::forward, sci::backward, sci::saved_floats)

// lifting: one level of split or of merge.
//
// Both directions and both orders are the same two steps on the even and the odd half: one half
// takes a filter of the other, and then the other takes a filter of the result. The backward pass
// runs them again, which costs less than fetching their activations from memory.
#include "ops/lifting/filter.h"

namespace tsfast::TSFAST_ISA::lifting {
namespace {

using declared::lifting::Arguments;
using declared::lifting::Call;

enum Half { kEven, kOdd };  // Also the approximation and the detail.

// The filter that changes a half.
const declared::lifting::Filter& filter_of(const Arguments& args, int target) {
  return target == kOdd ? args.predict : args.update;
}

struct Plan {
  explicit Plan(const Call& call)
      : call(call),
        merges(call.args.merges),
        first_target(merges == call.args.update_first ? kOdd : kEven),
        batch(call.args.x.size[0]),
        length(call.args.x.size[1] / (merges ? 1 : 2)),
        channels(call.args.x.size[2]),
        margin(round_up(std::max(taps(kEven), taps(kOdd)), kLanes)),
        stride(padded_row(length + 2 * margin)),
        width(kind(kEven) == Kind::kNormalised || kind(kOdd) == Kind::kNormalised
                  ? channels
                  : ceil_div(channels, ceil_div(channels, 32))),
        per_sample(ceil_div(channels, width)),
        threads(threads_for(call.threads, batch * per_sample,
                            140.0 * batch * channels * ceil_div(length, kLanes))) {}

  Kind kind(int target) const { return filter_of(call.args, target).kind; }
  Index taps(int target) const { return filter_of(call.args, target).weight.size[2]; }

  const Call& call;
  const bool merges;
  const int first_target;
  const Index batch, length, channels;
  const Index margin, stride;
  const Index width, per_sample;  // A layer norm ties all of a sample's channels together.
  const int threads;
};

// Some channels of one sample.
class Tile {
 public:
  static constexpr int kForwardBuffers = 2 + Filter::kBuffers;
  static constexpr int kBackwardBuffers = 5 + 2 * Filter::kBuffers;

  Tile(const Plan& plan, Index item, float* scratch)
      : plan_(plan),
        call_(plan.call),
        sample_(item / plan.per_sample),
        channels_{item % plan.per_sample * plan.width,
                  std::min(plan.channels, (item % plan.per_sample + 1) * plan.width)},
        scratch_(scratch) {}

  void forward() const {
    const int first = plan_.first_target, second = 1 - first;
    read(call_.args, !plan_.merges, 0);
    filter(first, 2).forward<false>(buffer(second), buffer(first));
    filter(second, 2).forward<false>(buffer(first), buffer(second));
    write(call_.outputs, plan_.merges, 0);
  }

  void backward(const Parameters (&grads)[2]) const {
    constexpr int kGrads = 2, kUnused = 4;
    const int first = plan_.first_target, second = 1 - first;
    Filter early = filter(first, 5), late = filter(second, 5 + Filter::kBuffers);
    read(call_.args, !plan_.merges, 0);
    early.forward<true>(buffer(second), buffer(first));
    fill(buffer(kUnused).data, 0, channels_.size() * plan_.stride - plan_.margin);
    late.forward<true>(buffer(first), buffer(kUnused));

    read(call_.outputs, plan_.merges, kGrads);
    const Rows grad_first = buffer(kGrads + first), grad_second = buffer(kGrads + second);
    const bool needs_second = bool(tensor_of(call_.grads, !plan_.merges, second));
    late.backward(buffer(first), grad_second, grad_first, grads[second]);
    early.backward(buffer(second), grad_first, needs_second ? grad_second : Rows{}, grads[first]);
    write(call_.grads, !plan_.merges, kGrads);
  }

 private:
  Rows buffer(int index) const {
    return {scratch_ + index * channels_.size() * plan_.stride + plan_.margin, plan_.stride};
  }

  Filter filter(int target, int first_buffer) const {
    const auto& own = filter_of(call_.args, target);
    return Filter(own.kind,
                  {own.weight.data, own.bias.data, own.second_weight.data, own.second_bias.data},
                  plan_.taps(target), plan_.length, channels_,
                  (target == kOdd) == plan_.merges ? 1.0f : -1.0f, buffer(first_buffer));
  }

  template <class Halves>
  static const Tensor& tensor_of(const Halves& tensors, bool interleaved, int half) {
    return interleaved || half == kEven ? tensors.x : tensors.detail;
  }

  // A half as [channel][time]: every other step of one tensor, or the whole of one of two.
  template <class Halves>
  Matrix half_of(const Halves& tensors, bool interleaved, int half) const {
    const Matrix all =
        slice(tensor_of(tensors, interleaved, half), sample_).from(0, channels_.begin);
    if (!interleaved) return all.transposed();
    return {all.at(half, 0), all.column_stride, 2 * all.row_stride};
  }

  template <class Halves>
  void read(const Halves& tensors, bool interleaved, int first_buffer) const {
    for (int half : {kEven, kOdd}) {
      copy_matrix(matrix_of(buffer(first_buffer + half)), half_of(tensors, interleaved, half),
                  channels_.size(), plan_.length);
    }
  }

  template <class Halves>
  void write(const Halves& tensors, bool interleaved, int first_buffer) const {
    for (int half : {kEven, kOdd}) {
      if (!tensor_of(tensors, interleaved, half)) continue;
      copy_matrix(half_of(tensors, interleaved, half), matrix_of(buffer(first_buffer + half)),
                  channels_.size(), plan_.length);
    }
  }

  const Plan& plan_;
  const Call& call_;
  const Index sample_;
  const Range channels_;
  float* const scratch_;
};

void forward(const Call& call) {
  const Plan plan(call);
  const Scratch scratch(Tile::kForwardBuffers * plan.width * plan.stride, plan.threads);
  parallel(plan.threads, [&](Team team) {
    const Range mine = team.share(plan.batch * plan.per_sample);
    for (Index item = mine.begin; item < mine.end; ++item)
      Tile(plan, item, scratch[team.rank]).forward();
  });
}

void backward(const Call& call) {
  const Plan plan(call);
  const Scratch scratch(Tile::kBackwardBuffers * plan.width * plan.stride, plan.threads);
  const auto &update = call.grads.update, &predict = call.grads.predict;
  const int threads = plan.threads;
  const SharedGradient shared[2][4] = {{{update.weight, threads},
                                        {update.bias, threads},
                                        {update.second_weight, threads},
                                        {update.second_bias, threads}},
                                       {{predict.weight, threads},
                                        {predict.bias, threads},
                                        {predict.second_weight, threads},
                                        {predict.second_bias, threads}}};
  parallel(threads, [&](Team team) {
    Parameters grads[2];
    for (int half : {kEven, kOdd}) {
      const SharedGradient* own = shared[half];
      grads[half] = {own[0].begin(team), own[1].begin(team), own[2].begin(team),
                     own[3].begin(team)};
    }
    const Range mine = team.share(plan.batch * plan.per_sample);
    for (Index item = mine.begin; item < mine.end; ++item)
      Tile(plan, item, scratch[team.rank]).backward(grads);
    team.barrier();
    for (const auto& filter : shared) {
      for (const SharedGradient& gradient : filter) gradient.finish(team);
    }
  });
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA::lifting

TSFAST_EXPORT(lifting, lifting::forward, lifting::backward)

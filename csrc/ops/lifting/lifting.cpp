// lifting: one level of split or of merge.
//   inputs:  x, absent (split) or approximation, detail (merge); four tensors of each filter
//   options: merges, update_first, the predict filter's kind, the update filter's kind
//   outputs: approximation, detail (split) or x (merge)
//
// Both directions and both orders are the same two steps on the even and the odd half: one half
// takes a filter of the other, and then the other takes a filter of the result. The backward pass
// runs them again, which costs less than fetching their activations from memory.
#include "ops/lifting/filter.h"

namespace tsfast::TSFAST_ISA::lifting {
namespace {

enum Half { kEven, kOdd };  // Also the approximation and the detail.

struct Plan {
  explicit Plan(const Call& call)
      : call(call),
        merges(call.integer(0)),
        first_target(merges == bool(call.integer(1)) ? kOdd : kEven),
        batch(call.inputs[0].size[0]),
        length(call.inputs[0].size[1] / (merges ? 1 : 2)),
        channels(call.inputs[0].size[2]),
        margin(round_up(std::max(taps(kEven), taps(kOdd)), kLanes)),
        stride(padded_row(length + 2 * margin)),
        width(kind(kEven) == kNormalised || kind(kOdd) == kNormalised
                  ? channels
                  : ceil_div(channels, ceil_div(channels, 32))),
        per_sample(ceil_div(channels, width)),
        threads(threads_for(call, batch * per_sample,
                            140.0 * batch * channels * ceil_div(length, kLanes))) {}

  // The filter that changes a half: predict for the odd one, update for the even one.
  static int tensors_of(int target) { return target == kOdd ? 2 : 6; }
  Kind kind(int target) const { return Kind(call.integer(target == kOdd ? 2 : 3)); }
  Index taps(int target) const { return call.inputs[tensors_of(target)].size[2]; }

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
    read(call_.inputs, !plan_.merges, 0);
    filter(first, 2).forward<false>(buffer(second), buffer(first));
    filter(second, 2).forward<false>(buffer(first), buffer(second));
    write(call_.outputs, plan_.merges, 0);
  }

  void backward(const Parameters (&grads)[2]) const {
    constexpr int kGrads = 2, kUnused = 4;
    const int first = plan_.first_target, second = 1 - first;
    Filter early = filter(first, 5), late = filter(second, 5 + Filter::kBuffers);
    read(call_.inputs, !plan_.merges, 0);
    early.forward<true>(buffer(second), buffer(first));
    fill(buffer(kUnused).data, 0, channels_.size() * plan_.stride - plan_.margin);
    late.forward<true>(buffer(first), buffer(kUnused));

    read(call_.outputs, plan_.merges, kGrads);
    const Rows grad_first = buffer(kGrads + first), grad_second = buffer(kGrads + second);
    const bool needs_second = bool(call_.grads[plan_.merges ? second : 0]);
    late.backward(buffer(first), grad_second, grad_first, grads[second]);
    early.backward(buffer(second), grad_first, needs_second ? grad_second : Rows{}, grads[first]);
    write(call_.grads, !plan_.merges, kGrads);
  }

 private:
  Rows buffer(int index) const {
    return {scratch_ + index * channels_.size() * plan_.stride + plan_.margin, plan_.stride};
  }

  Filter filter(int target, int first_buffer) const {
    const Tensor* tensors = call_.inputs + Plan::tensors_of(target);
    return Filter(plan_.kind(target),
                  {tensors[0].data, tensors[1].data, tensors[2].data, tensors[3].data},
                  plan_.taps(target), plan_.length, channels_,
                  (target == kOdd) == plan_.merges ? 1.0f : -1.0f, buffer(first_buffer));
  }

  // A half as [channel][time]: every other step of one tensor, or the whole of one of two.
  Matrix half_of(const Tensor* tensors, bool interleaved, int half) const {
    const Matrix all = slice(tensors[interleaved ? 0 : half], sample_).from(0, channels_.begin);
    if (!interleaved) return all.transposed();
    return {all.at(half, 0), all.column_stride, 2 * all.row_stride};
  }

  void read(const Tensor* tensors, bool interleaved, int first_buffer) const {
    for (int half : {kEven, kOdd}) {
      copy_matrix(matrix_of(buffer(first_buffer + half)), half_of(tensors, interleaved, half),
                  channels_.size(), plan_.length);
    }
  }

  void write(const Tensor* tensors, bool interleaved, int first_buffer) const {
    for (int half : {kEven, kOdd}) {
      if (!tensors[interleaved ? 0 : half]) continue;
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
  const Tensor *update = call.grads + Plan::tensors_of(kEven),
               *predict = call.grads + Plan::tensors_of(kOdd);
  const int threads = plan.threads;
  const SharedGradient shared[2][4] = {
      {{update[0], threads}, {update[1], threads}, {update[2], threads}, {update[3], threads}},
      {{predict[0], threads}, {predict[1], threads}, {predict[2], threads}, {predict[3], threads}}};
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

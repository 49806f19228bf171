// The tree when every channel is a group of its own.
//
// Each lane holds one series: the channels of a sample, or where those are few, the samples of a
// channel. So the weights are vectors, and no tap or padding crosses a lane. A hidden unit goes
// through both convolutions in registers and is never stored. Forward saves each branch's tanh
// alone. From those, backward rebuilds a block's halves for little, and its hidden units too.
// csrc/ops/sci_tree/backward.h has the derivatives.
#pragma once

#include "ops/sci_tree/forward.h"

namespace tsfast::TSFAST_ISA::sci {

// These choices are the same for every instruction set, since the size of what is saved follows.
inline bool has_samples_in_lanes(const Plan& plan) {
  return plan.batch >= 16 &&
         5 * round_up(plan.batch, 16) * plan.groups < 4 * round_up(plan.groups, 16) * plan.batch;
}
inline bool is_depthwise(const Plan& plan) {
  return plan.channels == 1 && (plan.groups >= 6 || has_samples_in_lanes(plan)) &&
         plan.second.taps == 3 && (plan.first.taps == 3 || plan.first.taps == 5);
}
// With the empty lanes.
inline Index depthwise_series(const Plan& plan) {
  return has_samples_in_lanes(plan) ? round_up(plan.batch, 16) * plan.groups
                                    : round_up(plan.groups, 16) * plan.batch;
}

// For one series.
inline Index depthwise_saved_steps(const Plan& plan) {
  Index steps = 0;
  for (int level = 0; level < plan.levels; ++level) steps += plan.half_length(level) << level;
  return plan.program.count * steps;
}

// One thread's work on up to kLanes series at a time. Without memory it only counts.
template <int kTaps>
class Depthwise {
 public:
  Depthwise(const Plan& plan, Vec* memory)
      : plan_(plan),
        by_sample_(has_samples_in_lanes(plan)),
        hidden_(plan.hidden),
        branches_(kBranches * ((Index{1} << plan.levels) - 1)),
        row_(plan.half_length(0) + 2 * kPadding) {
    const auto take = [&](Index count) {
      return vectors += count, memory ? memory + vectors - count : nullptr;
    };
    weights_ = take(branches_ * branch_size()), sums_ = take(branches_ * branch_size());
    row_keys_ = reinterpret_cast<UintVec*>(take(branches_ * hidden_));
    position_keys_ = reinterpret_cast<UintVec*>(take(row_));
    values_ = take(plan.length), grads_ = take(plan.length);
    slots_ = take(plan.levels * kSlots * row_), grad_slots_ = take(kSlots * row_);
    z_ = take(row_), grad_hidden_ = take(row_), grad_padded_ = take(row_);
  }

  void load_weights(Range groups) {
    groups_ = groups;
    if (!by_sample_ && groups.size() < kLanes)
      std::fill_n(weights_, branches_ * branch_size(), Vec{});
    for_each_part(weights_, plan_.first, plan_.second,
                  [&](Matrix inside, Matrix outside, Index count) {
                    if (!by_sample_) return copy_matrix(inside, outside, count, groups.size());
                    for (Index i = 0; i < count; ++i)
                      store(inside.at(i, 0), splat(outside.data[i]));
                  });
    for (Index i = 0; plan_.dropout.active && i < branches_ * hidden_; ++i) {
      const Index first = (i / hidden_ * plan_.groups + groups.begin) * hidden_ + i % hidden_;
      row_keys_[i] = plan_.dropout.row_keys(first, by_sample_ ? 0 : hidden_);
    }
  }
  void clear_sums() const { std::fill_n(sums_, branches_ * branch_size(), Vec{}); }
  void store_sums(const Layer& first, const Layer& second) const {
    for_each_part(sums_, first, second, [&](Matrix inside, Matrix outside, Index count) {
      if (!by_sample_) return copy_matrix(outside, inside, count, groups_.size());
      for (Index i = 0; i < count; ++i) outside.data[i] = sum(load(inside.at(i, 0)));
    });
  }

  // `saved` may be null.
  void forward(const Tensor& x, const Tensor& y, Range samples, float* saved) {
    begin(x, samples, saved);
    plan_.dropout.active ? descend<true, false>(0, 0, 0) : descend<false, false>(0, 0, 0);
    write(y, values_);
  }

  void backward(const Tensor& x, const Tensor& grad_y, const Tensor& grad_x, Range samples,
                float* saved) {
    begin(x, samples, saved);
    read(grads_, grad_y);
    plan_.dropout.active ? descend<true, true>(0, 0, 0) : descend<false, true>(0, 0, 0);
    if (grad_x) write(grad_x, grads_);
  }

  Index vectors = 0;

 private:
  static constexpr Index kPadding = kTaps + 1, kLeft = kPadding / 2;

  // A branch's vectors are w1, b1, w2 and b2.
  Index branch_size() const { return hidden_ * (kTaps + 4) + 1; }
  Index b1_at() const { return hidden_ * kTaps; }
  Index w2_at() const { return hidden_ * (kTaps + 1); }

  template <class Body>
  void for_each_part(Vec* packed, const Layer& first, const Layer& second, const Body& body) const {
    for (Index branch = 0; branch < branches_; ++branch) {
      const auto one = [&](float* tensor, Index count) {
        float* const inside = reinterpret_cast<float*>(packed);
        if (tensor)
          body({inside, kLanes, 1},
               {tensor + (branch * plan_.groups + groups_.begin) * count, 1, count}, count);
        packed += count;
      };
      one(first.weight, hidden_ * kTaps), one(first.bias, hidden_), one(second.weight, hidden_ * 3),
          one(second.bias, 1);
    }
  }

  Index lanes() const { return groups_.size() * samples_.size(); }
  // As [time][lane].
  Matrix series_of(const Tensor& tensor) const {
    Matrix series = slice(tensor, samples_.begin).from(0, groups_.begin);
    if (by_sample_ && tensor) series.column_stride = tensor.stride[0];
    return series;
  }
  void read(Vec* to, const Tensor& from) const {
    if (lanes() < kLanes) std::fill_n(to, plan_.length, Vec{});
    copy_matrix({reinterpret_cast<float*>(to), kLanes, 1}, series_of(from), plan_.length, lanes());
  }
  void write(const Tensor& to, Vec* from) const {
    copy_matrix(series_of(to), {reinterpret_cast<float*>(from), kLanes, 1}, plan_.length, lanes());
  }

  void begin(const Tensor& x, Range samples, float* saved) {
    samples_ = samples, saved_ = saved;
    read(values_, x);
    if (!plan_.dropout.active) return;
    UintVec keys = plan_.dropout.sample_keys(samples.begin);
    if (!by_sample_) keys = UintVec{} + keys[0];
    for (Index t = 0; t < row_; ++t) position_keys_[t] = Dropout::position_keys(keys, t);
  }

  static void replicate(Vec* row, Index half) {
    for (Index t = 1; t <= kLeft; ++t) row[-t] = row[0];
    for (Index t = 0; t < kPadding - kLeft; ++t) row[half + t] = row[half - 1];
  }

  // Runs a block and those below it on every 2^level-th step from `offset`, in place.
  template <bool kDrops, bool kBackward>
  void descend(Index index, int level, Index offset) {
    const Index gap = Index{1} << level, steps = (plan_.length - offset + gap - 1) >> level,
                half = (steps + 1) / 2;
    const Program& program = plan_.program;
    const auto slot = [&](Slot which) { return slots_ + (level * kSlots + which) * row_ + kLeft; };
    Vec* const own = values_ + offset;
    for (Index t = 0; t < half; ++t) {
      slot(kEven)[t] = own[2 * t * gap];
      slot(kOdd)[t] = own[std::min(2 * t + 1, steps - 1) * gap];
    }
    replicate(slot(kEven), half), replicate(slot(kOdd), half);
    float* const kept = saved_;
    for (int i = 0; i < program.count; ++i) {
      const Step& step = program.steps[i];
      float* const tanhs = saved_ ? saved_ : reinterpret_cast<float*>(z_);
      if (!kBackward)
        run_branch<kDrops>(tanhs, slot(step.source) - kLeft, index * kBranches + step.branch, half);
      couple(slot(step.target), slot(step.base), tanhs, step, half);
      if (saved_) saved_ += half * kLanes;
    }
    const Vec* const results[] = {slot(program.even_result), slot(program.odd_result)};
    for (Index t = 0; t < steps; ++t) own[t * gap] = results[t % 2][t / 2];
    for (int parity = 0; parity < 2 && level + 1 < plan_.levels; ++parity) {
      descend<kDrops, kBackward>(2 * index + 1 + parity, level + 1, offset + parity * gap);
    }
    if constexpr (kBackward) {
      const auto grad = [&](Slot which) { return grad_slots_ + which * row_; };
      Vec* const incoming = grads_ + offset;
      for (int which = 0; which < kSlots; ++which) std::fill_n(grad(Slot(which)), half, Vec{});
      for (Index t = 0; t < steps; ++t)
        grad(t % 2 ? program.odd_result : program.even_result)[t / 2] = incoming[t * gap];
      for (int i = program.count - 1; i >= 0; --i) {
        const Step& step = program.steps[i];
        uncouple(grad(step.base), grad(step.target), slot(step.base), kept + i * half * kLanes,
                 step, half);
        undo_branch<kDrops>(grad(step.source), slot(step.source) - kLeft,
                            index * kBranches + step.branch, half);
      }
      if (steps % 2) grad(kEven)[half - 1] += grad(kOdd)[half - 1];
      for (Index t = 0; t < steps; ++t) incoming[t * gap] = grad(t % 2 ? kOdd : kEven)[t / 2];
    }
  }

  static void couple(Vec* target, const Vec* base, const float* tanhs, const Step step,
                     Index half) {
    for (Index t = 0; t < half; ++t) {
      const Vec value = load(tanhs + t * kLanes);
      target[t] = step.combine == Combine::kScale   ? base[t] * exp_of_unit(value)
                  : step.combine == Combine::kShift ? base[t] + step.sign * value
                                                    : value;
    }
    replicate(target, half);
  }

  // Leaves the gradient of the branch's output in z_, between two zeros on each side.
  void uncouple(Vec* grad_base, const Vec* grad_target, const Vec* base, const float* tanhs,
                const Step step, Index half) const {
    Vec* const z = z_;
    z[0] = z[1] = z[half + 2] = z[half + 3] = Vec{};
    for (Index t = 0; t < half; ++t) {
      const Vec value = load(tanhs + t * kLanes);
      Vec g = grad_target[t];
      if (step.combine == Combine::kScale) g *= exp_of_unit(value);
      if (step.combine != Combine::kReplace) grad_base[t] += g;
      z[t + 2] = g * (step.combine == Combine::kScale ? base[t] : splat(step.sign)) *
                 (1.0f - value * value);
    }
  }

  struct Unit {
    Vec taps[kTaps], bias;

    TSFAST_INLINE Vec at(const Vec* x) const {
      Vec total = bias;
      TSFAST_UNROLL
      for (int k = 0; k < kTaps; ++k) total += taps[k] * x[k];
      return total;
    }
  };

  TSFAST_INLINE Unit unit_of(const Vec* weights, Index h) const {
    Unit unit;
    TSFAST_UNROLL
    for (int k = 0; k < kTaps; ++k) unit.taps[k] = weights[h * kTaps + k];
    unit.bias = weights[b1_at() + h];
    return unit;
  }

  template <bool kDrops>
  __attribute__((noinline)) void run_branch(float* tanhs, const Vec* x, Index branch,
                                            Index half) const {
    const Vec* const weights = weights_ + branch * branch_size();
    const Dropout dropout = plan_.dropout;
    const UintVec* const position_keys = position_keys_;
    Vec* const z = z_;
    std::fill_n(z, half, weights[branch_size() - 1]);
    for (Index h = 0; h < hidden_; ++h) {
      const Unit unit = unit_of(weights, h);
      const Vec *second = weights + w2_at() + 3 * h, w0 = second[0], w1 = second[1], w2 = second[2];
      const UintVec keys = kDrops ? row_keys_[branch * hidden_ + h] : UintVec{};
      const auto hidden_at = [&](Index t) __attribute__((always_inline)) {
        const Vec value = unit.at(opaque(x + t)), low = value * kLeakySlope,
                  active = value > low ? value : low;
        return kDrops ? active * dropout.factor(keys, position_keys[t]) : active;
      };
      Vec earlier = hidden_at(0), later = hidden_at(1);
      _Pragma("GCC unroll 3") for (Index t = 0; t < half; ++t) {
        const Vec next = hidden_at(t + 2);
        z[t] = z[t] + w0 * earlier + w1 * later + w2 * next;
        earlier = later, later = next;
      }
    }
    for (Index t = 0; t < half; ++t) store(tanhs + t * kLanes, tanh(z[t]));
  }

  // Two loops for each hidden unit, since one would need more registers than there are.
  template <bool kDrops>
  __attribute__((noinline)) void undo_branch(Vec* grad_source, const Vec* x, Index branch,
                                             Index half) const {
    const Vec *const weights = weights_ + branch * branch_size(), *const grad_z = z_ + 2;
    Vec *const sums = sums_ + branch * branch_size(), *const grad_x = grad_padded_;
    Vec* const grad_hidden = grad_hidden_ + kTaps - 1;
    const Dropout dropout = plan_.dropout;
    const UintVec* const position_keys = position_keys_;
    const Index units = half + 2;
    Vec total = {};
    for (Index t = 0; t < half; ++t) total += grad_z[t];
    sums[branch_size() - 1] += total;
    std::fill_n(grad_x, half + kPadding, Vec{});
    for (Index t = 1; t < kTaps; ++t) grad_hidden[-t] = grad_hidden[units + t - 1] = Vec{};
    for (Index h = 0; h < hidden_; ++h) {
      const Unit unit = unit_of(weights, h);
      const Vec* const second = weights + w2_at() + 3 * h;
      const UintVec keys = kDrops ? row_keys_[branch * hidden_ + h] : UintVec{};
      Vec second_sums[3] = {}, first_sums[kTaps] = {}, bias_sum = {};
      for (Index t = 0; t < units; ++t) {
        const Vec value = unit.at(opaque(x + t)), *g = opaque(grad_z + t);
        Vec slope = value > 0.0f ? splat(1) : splat(kLeakySlope), back = {};
        if (kDrops) slope *= dropout.factor(keys, position_keys[t]);
        const Vec active = value * slope;
        TSFAST_UNROLL
        for (int k = 0; k < 3; ++k) {
          const Vec incoming = in_register(g[-k]);
          second_sums[k] += active * incoming;
          back = k ? back + second[k] * incoming : second[k] * incoming;
        }
        grad_hidden[t] = back * slope;
      }
      const auto pass_back = [&](Index t) __attribute__((always_inline)) {
        const Vec* g = opaque(grad_hidden + t);
        Vec sum = grad_x[t];
        TSFAST_UNROLL
        for (int k = 0; k < kTaps; ++k) sum += unit.taps[k] * g[-k];
        grad_x[t] = sum;
      };
      for (Index t = 0; t < units; ++t) {
        const Vec g = grad_hidden[t], *inputs = opaque(x + t);
        bias_sum += g;
        TSFAST_UNROLL
        for (int k = 0; k < kTaps; ++k) first_sums[k] += g * inputs[k];
        pass_back(t);
      }
      for (Index t = units; t < half + kPadding; ++t) pass_back(t);
      TSFAST_UNROLL
      for (int k = 0; k < kTaps; ++k) sums[h * kTaps + k] += first_sums[k];
      TSFAST_UNROLL
      for (int k = 0; k < 3; ++k) sums[w2_at() + 3 * h + k] += second_sums[k];
      sums[b1_at() + h] += bias_sum;
    }
    for (Index t = 0; t < half + kPadding; ++t)
      grad_source[std::clamp<Index>(t - kLeft, 0, half - 1)] += grad_x[t];
  }

  const Plan& plan_;
  const bool by_sample_;
  const Index hidden_, branches_, row_;
  Vec *weights_, *sums_, *values_, *grads_, *slots_, *grad_slots_, *z_, *grad_hidden_,
      *grad_padded_;
  UintVec *row_keys_, *position_keys_;
  Range groups_ = {}, samples_ = {};
  float* saved_ = nullptr;  // The next branch's tanh.
};

// `saved` has depthwise_saved_steps vectors for each kLanes series, or is null.
template <int kTaps>
void run_depthwise(const Call& call, const Plan& plan, float* saved, bool is_forward) {
  const Index samples = has_samples_in_lanes(plan) ? kLanes : 1, groups = kLanes / samples;
  const Index rounds = ceil_div(plan.batch, samples),
              items = ceil_div(plan.groups, groups) * rounds,
              floats = depthwise_saved_steps(plan) * kLanes;
  const int threads = threads_for(call.threads, items, plan.cycles());
  const Scratch scratch(Depthwise<kTaps>(plan, nullptr).vectors * kLanes, threads);
  const SharedGradients shared(is_forward ? List<Tensor>{} : call.weight_grads(), threads);
  parallel(threads, [&](Team team) {
    Depthwise<kTaps> tree(plan, scratch.as<Vec>(team.rank));
    const auto& grads = call.grads;
    if (!is_forward) shared.clear(team);
    const Range mine = team.share(items);
    for (Index item = mine.begin; item < mine.end;) {
      const Index first = item / rounds * groups,
                  end = std::min(mine.end, round_up(item + 1, rounds));
      tree.load_weights({first, std::min(plan.groups, first + groups)});
      if (!is_forward) tree.clear_sums();
      for (; item < end; ++item) {
        float* const own = saved ? saved + item * floats : nullptr;
        const Index start = item % rounds * samples;
        const Range those{start, std::min(plan.batch, start + samples)};
        is_forward ? tree.forward(call.args.x, call.outputs.y, those, own)
                   : tree.backward(call.args.x, call.outputs.y, grads.x, those, own);
      }
      if (is_forward) continue;
      tree.store_sums({shared.of(grads.w1, team), shared.of(grads.b1, team)},
                      {shared.of(grads.w2, team), shared.of(grads.b2, team)});
    }
    if (!is_forward) shared.add_up(team);
  });
}

}  // namespace tsfast::TSFAST_ISA::sci

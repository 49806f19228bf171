// The forward pass of one tile. See Note [Tile layout].
//
// Note [Signed zeros]
// The backward pass recovers the slope of leaky ReLU and dropout from the saved hidden value alone.
// A dropped unit is stored as +0, and a kept unit that is not positive has its sign bit set, even
// when it is zero. Read as an integer, the value is then positive, negative, or zero if dropped.
#pragma once

#include "ops/sci_tree/plan.h"
#include "simd/convolve.h"
#include "simd/math.h"

namespace tsfast::TSFAST_ISA::sci {

constexpr float kLeakySlope = 0.01f;

class Forward {
 public:
  // Scratch that the threads on one tile share, for tiles of up to `width` samples.
  static Index scratch_floats(const Plan& plan, Index width) {
    return (2 * plan.channels + 1) * plan.row_stride(0, width);
  }

  Forward(const Tile& tile, float* scratch)
      : tile_(tile),
        plan_(tile.plan),
        sequence_(tile.sequence),
        results_{scratch, plan_.row_stride(0, tile.width)},
        position_keys_(results_[2 * plan_.channels]) {}

  void run() const {
    prepare_dropout();
    run_subtree(tile_.block(0, 0, 0));
  }

  void prepare_dropout() const {
    if (!plan_.dropout.active) return;
    const Range steps = tile_.team.share(plan_.half_length(0) + plan_.second.taps - 1);
    for (Index first = 0; first < tile_.width; first += kLanes) {
      const UintVec keys = plan_.dropout.sample_keys(tile_.first_sample + first);
      for (Index t = steps.begin; t < steps.end; ++t) {
        store_first(position_keys_ + t * tile_.width + first, (Vec)Dropout::position_keys(keys, t),
                    tile_.width - first);
      }
    }
  }

  // From a block's two input halves to all of its activations.
  void run_block(const Block& block) const {
    for (int i = 0; i < plan_.program.count; ++i) run_step(block, plan_.program.steps[i]);
  }

 private:
  Rows values(const Block& block, Slot slot) const {
    if (slot < kNewEven) return tile_.unpadded(block, slot);
    return {results_[(slot - kNewEven) * plan_.channels], results_.stride};
  }

  // Repeats a row's first and last time steps out to both ends of its padding.
  void replicate(float* row, const Block& block) const {
    const Index width = tile_.width, left = plan_.padding / 2;
    float* last = row + (block.half - 1) * width;
    for (Index t = 1; t <= left; ++t) copy(row - t * width, row, width);
    for (Index t = 1; t <= plan_.padding - left; ++t) copy(last + t * width, last, width);
  }

  void run_subtree(const Block& block) const {
    const Range mine = tile_.my_channels();
    const Index width = tile_.width, odd_steps = block.steps / 2;
    for (Index c = mine.begin; c < mine.end; ++c) {
      float* even = values(block, kEven)[c];
      float* odd = values(block, kOdd)[c];
      copy_matrix(tile_.dense(even), tile_.steps_of(sequence_[c], block, 0), block.half, width);
      copy_matrix(tile_.dense(odd), tile_.steps_of(sequence_[c], block, 1), odd_steps, width);
      if (odd_steps < block.half) copy(odd + odd_steps * width, even + odd_steps * width, width);
      replicate(even, block);
      replicate(odd, block);
    }
    const Program& program = plan_.program;
    run_block(block);
    for (Index c = mine.begin; c < mine.end; ++c) {
      copy_matrix(tile_.steps_of(sequence_[c], block, 0),
                  tile_.dense(values(block, program.even_result)[c]), block.half, width);
      copy_matrix(tile_.steps_of(sequence_[c], block, 1),
                  tile_.dense(values(block, program.odd_result)[c]), odd_steps, width);
    }
    tile_.team.barrier();  // The next block may reuse this one's memory.
    if (block.level + 1 == plan_.levels) return;
    run_subtree(tile_.child(block, 0));
    run_subtree(tile_.child(block, 1));
  }

  Convolution convolution(const Layer& layer, Rows input, Rows output) const {
    return {layer.weight, layer.inputs * layer.taps,
            layer.taps,   layer.bias,
            input.data,   input.stride,
            tile_.width,  layer.inputs,
            layer.taps,   output.data,
            output.stride};
  }

  void run_step(const Block& block, const Step& step) const {
    const Index part = tile_.part(block, step.branch), positions = block.half * tile_.width;
    const Rows hidden = tile_.hidden(block, step.branch);
    const Rows activation = tile_.activation(block, step.branch);
    const Range mine = tile_.my_channels();

    tile_.team.barrier();
    compute_hidden(convolution(plan_.first.part(part), tile_.padded(block, step.source), hidden),
                   part, hidden, positions + (plan_.second.taps - 1) * tile_.width);
    tile_.team.barrier();
    tile_.convolve(convolution(plan_.second.part(part), hidden, activation), mine, positions);

    for (Index c = mine.begin; c < mine.end; ++c) {
      float* t = activation[c];
      float* target = values(block, step.target)[c];
      const float* base = values(block, step.base)[c];
      // Separate short loops let the CPU overlap more of these long dependency chains.
      for (Index p = 0; p < positions; p += kLanes) store(t + p, tanh(load(t + p)));
      if (step.combine == Combine::kScale) {
        for (Index p = 0; p < positions; p += kLanes) {
          store(target + p, load(base + p) * exp_of_unit(load(t + p)));
        }
      } else if (step.combine == Combine::kShift) {
        const float sign = step.sign;
        for (Index p = 0; p < positions; p += kLanes) {
          store(target + p, load(base + p) + sign * load(t + p));
        }
      } else {
        copy(target, t, positions);
      }
      if (step.target < kNewEven) replicate(target, block);
    }
  }

  // See Note [Signed zeros].
  void compute_hidden(const Convolution& conv, Index part, Rows hidden, Index positions) const {
    tile_.convolve(conv, tile_.my_hidden(), positions, [&](Index row, Range span) {
      constexpr std::int32_t kSignBit = INT32_MIN;
      float* const values = hidden[row];
      const Dropout dropout = plan_.dropout;
      if (!dropout.active) {
        for (Index p = span.begin; p < span.end; p += kLanes) {
          const Vec x = load(values + p);
          store(values + p, x > 0.0f ? x : (Vec)((IntVec)(x * kLeakySlope) | kSignBit));
        }
        return;
      }
      const std::uint32_t row_key = dropout.row_key(part * plan_.hidden + row);
      const float* position_keys = position_keys_;
      const Vec high = splat(dropout.scale), low = high * kLeakySlope;
      for (Index p = span.begin; p < span.end; p += kLanes) {
        const Vec x = load(values + p);
        const IntVec keep = dropout.keep(row_key, load<UintVec>(position_keys + p));
        const IntVec positive = x > 0.0f;
        // A product, so that a dropped NaN stays NaN. Adding zero turns a dropped -0 into +0.
        const Vec value = x * (Vec)((IntVec)(positive ? high : low) & keep) + 0.0f;
        store(values + p, (IntVec)value | (keep & ~positive & kSignBit));
      }
    });
  }

  const Tile& tile_;
  const Plan& plan_;
  const Rows sequence_, results_;
  float* const position_keys_;  // The bits of 32-bit keys.
};

}  // namespace tsfast::TSFAST_ISA::sci

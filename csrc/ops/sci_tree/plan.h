// How one sci_tree call is cut into tiles, and where a tile keeps its activations.
//
// Note [Tile layout]
// Groups never mix and neither do samples, so a tile of one group and `width` samples runs through
// the whole tree alone. Its activations are rows of [time x sample], one row per channel. A tap is
// then a constant offset of `width` floats, and vectors are full for any batch and channel count.
// Blocks update the tile's sequence in place: the block at `level` whose first time step is
// `offset` owns every 2^level-th step from there, so nothing has to be interleaved at the end. Rows
// have slack, and vector loops run over the end of a row into it.
//
// Note [Checkpoints]
// Forward always saves each block's two input halves. It saves the block's other activations only
// if they are few enough to stay in cache. Otherwise backward computes them again, one block at a
// time, so that they are used while they are in cache.
#pragma once

#include "declared/sci_tree.h"
#include "ops/sci_tree/winograd.h"
#include "simd/copy.h"
#include "simd/dropout.h"

namespace tsfast::TSFAST_ISA::sci {

using declared::sci_tree::Call;
using Coupling = declared::sci_tree::Arguments::Coupling;

// The half-length sequences of a block. Branches read the first four, which are therefore saved.
enum Slot { kEven, kOdd, kMidEven, kMidOdd, kNewEven, kNewOdd, kSlots };
enum Branch { kPhi, kPsi, kRho, kEta, kBranches };
enum class Combine { kScale, kShift, kReplace };

// With t = branch(source): target = base * exp(t), base + sign * t, or t.
struct Step {
  Branch branch;
  Slot source, base, target;
  Combine combine;
  float sign;
};

struct Program {
  Step steps[4];
  int count;
  Slot even_result, odd_result;
};

inline Program program_for(Coupling coupling, float even_sign, float odd_sign) {
  if (coupling == Coupling::kAdditive) {
    return {{{kRho, kEven, kOdd, kMidOdd, Combine::kShift, odd_sign},
             {kEta, kMidOdd, kEven, kNewEven, Combine::kShift, even_sign}},
            2,
            kNewEven,
            kMidOdd};
  }
  if (coupling == Coupling::kNone) {
    return {{{kPhi, kOdd, kOdd, kMidOdd, Combine::kReplace, 1},
             {kPsi, kEven, kEven, kMidEven, Combine::kReplace, 1},
             {kRho, kMidOdd, kMidOdd, kNewOdd, Combine::kReplace, 1},
             {kEta, kMidEven, kMidEven, kNewEven, Combine::kReplace, 1}},
            4,
            kNewEven,
            kNewOdd};
  }
  return {{{kPhi, kEven, kOdd, kMidOdd, Combine::kScale, 1},
           {kPsi, kOdd, kEven, kMidEven, Combine::kScale, 1},
           {kRho, kMidEven, kMidOdd, kNewOdd, Combine::kShift, odd_sign},
           {kEta, kMidOdd, kMidEven, kNewEven, Combine::kShift, even_sign}},
          4,
          kNewEven,
          kNewOdd};
}

// One of the two convolutions of every branch, or its gradient.
struct Layer {
  float* weight;
  float* bias;
  Index outputs, inputs, taps;  // Of one group.

  // The part for one group of one branch of one block.
  Layer part(Index index) const {
    return {weight ? weight + index * outputs * inputs * taps : nullptr,
            bias ? bias + index * outputs : nullptr, outputs, inputs, taps};
  }
};

struct Plan {
  explicit Plan(const Call& call)
      : batch(call.args.x.size[0]),
        length(call.args.x.size[1]),
        groups(call.args.groups),
        channels(call.args.x.size[2] / groups),
        hidden(call.args.w1.size[2] / groups),
        levels(__builtin_ctzll(call.args.w1.size[0] + 1)),
        first{call.args.w1.data, call.args.b1.data, hidden, channels, call.args.w1.size[4]},
        second{call.args.w2.data, call.args.b2.data, channels, hidden, call.args.w2.size[4]},
        padding(first.taps + second.taps - 2),
        program(program_for(call.args.coupling, call.args.signs[0], call.args.signs[1])),
        dropout(call.args.seed, call.args.dropout),
        wide(channels >= 32 && hidden >= 32) {}

  // The longest half sequence at a level.
  Index half_length(int level) const { return ceil_div(length, Index{2} << level); }
  Index row_stride(int level, Index width) const {
    return padded_row((half_length(level) + padding) * width);
  }
  // See Note [Checkpoints].
  Index input_rows() const { return 2 * channels; }
  Index inner_rows() const { return 6 * channels + kBranches * hidden; }
  // One row of every block above a level.
  Index row_floats_above(int level, Index width) const {
    Index floats = 0;
    for (int above = 0; above < level; ++above) floats += row_stride(above, width) << above;
    return floats;
  }

  double cycles() const {
    const double per_position =
        channels * hidden * (padding + 2.0) / 2 + 8 * hidden + 30 * channels;
    return 2.0 * batch * length * groups * levels * per_position / kLanes;
  }

  const Index batch, length, groups;
  const Index channels, hidden;  // Of one group.
  const int levels;
  const Layer first, second;
  const Index padding;
  const Program program;
  const Dropout dropout;
  // Wide layers have too many weights for each thread to stream them all and keep a copy of their
  // gradient. There, all threads work on one tile, and each takes some rows of every layer.
  const bool wide;
};

// The number of samples in a full tile.
inline Index tile_width(const Plan& plan, int threads) {
  // Short sequences and thin layers take more samples, so that no convolution is tiny.
  Index width = plan.wide ? 32 : std::max(kLanes, 8);
  const Index shortest = plan.half_length(plan.levels - 1);
  const Index enough = std::max<Index>(8 * kLanes, 2048 * kLanes / (plan.channels * plan.hidden));
  while (width < 32 && width * shortest < enough) width *= 2;
  const Index sharers = plan.wide || plan.groups >= threads ? 1 : threads;
  while (width > 4 && ceil_div(plan.batch, width) < sharers) width /= 2;
  if (sharers > 1 && plan.batch <= width) return ceil_div(plan.batch, 2);
  return std::min(width, plan.batch);
}

// One block of one tile.
struct Block {
  Index index, offset;
  int level;
  Index steps;  // Time steps that it owns.
  Index half;   // Time steps in each half.
  Rows inputs, inner;
};

// One tile, and what its forward and backward passes share.
struct Tile {
  const Plan& plan;
  Team team;
  Index group, first_sample, width;
  Rows sequence;
  // Each block has `saved_rows` rows of its own in `saved`. For the rest, blocks take turns in
  // `spare`.
  float* saved;
  Index saved_rows;
  float* spare;
  float* transforms;  // This thread's own scratch for winograd.h, or null for narrow layers.

  bool saves_multiplications(Index taps, Index rows, Index positions) const {
    return transforms && winograd::pays(taps, rows, positions, width);
  }

  // Like `convolve`, for rows of this tile.
  template <class Finish>
  void convolve(const Convolution& conv, Range rows, Index positions, const Finish& finish) const {
    if (!saves_multiplications(conv.taps, rows.size(), positions)) {
      return TSFAST_ISA::convolve(conv, rows, positions, finish);
    }
    winograd::with_pass(conv.taps, conv.channels, rows.size(), positions, width, transforms,
                        [&](const auto& pass) { pass.convolve(conv, rows.begin); });
    for (Index row = rows.begin; row < rows.end; ++row) finish(row, Range{0, positions});
  }
  void convolve(const Convolution& conv, Range rows, Index positions) const {
    convolve(conv, rows, positions, [](Index, Range) {});
  }

  bool saves_everything() const { return saved_rows > plan.input_rows(); }
  Range my_channels() const { return team.share(plan.channels); }
  Range my_hidden() const { return team.share(plan.hidden); }
  Index part(const Block& block, Branch branch) const {
    return (block.index * kBranches + branch) * plan.groups + group;
  }

  Block block(Index index, int level, Index offset) const {
    const Index stride = plan.row_stride(level, width), before = index + 1 - (Index{1} << level);
    const Index start = saved_rows * (plan.row_floats_above(level, width) + before * stride);
    const Rows inputs{saved_rows ? saved + start : spare, stride};
    const Rows inner{saved_rows == plan.input_rows() ? spare : inputs[plan.input_rows()], stride};
    const Index steps = (plan.length - offset + (Index{1} << level) - 1) >> level;
    return {index, offset, level, steps, (steps + 1) / 2, inputs, inner};
  }
  Block child(const Block& parent, int parity) const {
    return block(2 * parent.index + 1 + parity, parent.level + 1,
                 parent.offset + (Index{parity} << parent.level));
  }

  // A saved slot's rows start with their replicated padding.
  Rows padded(const Block& block, Slot slot) const {
    if (slot < kMidEven) return block.inputs.from(slot * plan.channels);
    return block.inner.from((slot - kMidEven) * plan.channels);
  }
  Rows unpadded(const Block& block, Slot slot) const {
    return {padded(block, slot).data + plan.padding / 2 * width, block.inner.stride};
  }
  Rows activation(const Block& block, Branch branch) const {
    return block.inner.from((2 + branch) * plan.channels);
  }
  Rows hidden(const Block& block, Branch branch) const {
    return block.inner.from(6 * plan.channels + branch * plan.hidden);
  }

  // The block's even or odd time steps within a row of the sequence, as [time][sample].
  Matrix steps_of(float* row, const Block& block, int parity) const {
    const Index first = block.offset + (Index{parity} << block.level);
    return {row + first * width, width * (Index{2} << block.level), 1};
  }
  Matrix dense(float* row) const { return {row, width, 1}; }
};

}  // namespace tsfast::TSFAST_ISA::sci

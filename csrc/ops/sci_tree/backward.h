// The backward pass of one tile: the forward steps in reverse. See Note [Tile layout].
//
// For a step with t = tanh(z) and incoming gradient g:
//   target = base * exp(t):   d base += g exp(t),   d z = g base exp(t) (1 - t^2)
//   target = base + sign t:   d base += g,          d z = sign g (1 - t^2)
// A convolution's input gradient is the same convolution with the channel axes swapped and the taps
// reversed, over a gradient that is padded with zeros.
#pragma once

#include "ops/sci_tree/forward.h"

namespace tsfast::TSFAST_ISA::sci {

// Wide layers transpose a panel of this many positions and weights at a time.
constexpr Index kPanelDepth = 256, kPanelWidth = (kRegisters == 32 ? 3 : 2) * kLanes;

struct Gradients {
  Layer first, second;
  bool overwrite;  // For wide layers only: this tile is the first to reach these gradients.
  float* panel;    // For wide layers only: this thread's own.
};

class Backward {
 public:
  static Index scratch_floats(const Plan& plan, Index width) {
    return ((kSlots + 2) * plan.channels + plan.hidden) * stride(plan, 0, width);
  }

  static Index panel_floats(const Plan& plan) {
    return plan.wide ? (kPanelDepth + std::max(plan.channels, plan.hidden)) * kPanelWidth : 0;
  }

  Backward(const Tile& tile, const Forward& forward, const Gradients& gradients, float* scratch,
           bool needs_input)
      : tile_(tile),
        plan_(tile.plan),
        forward_(forward),
        gradients_(gradients),
        sequence_(tile.sequence),
        scratch_(scratch),
        needs_input_(needs_input) {}

  // Turns the tile's sequence from the gradient of the output into that of the input.
  void run() const {
    if (!tile_.saves_everything()) forward_.prepare_dropout();
    run_subtree(tile_.block(0, 0, 0));
  }

 private:
  // Room for the zeros on both sides of the hidden gradient.
  static Index stride(const Plan& plan, int level, Index width) {
    return padded_row((plan.half_length(level) + 2 * plan.padding) * width);
  }

  // The gradient of each slot, then of a padded source, of z, and of the hidden layer.
  Rows buffer(const Block& block, int index) const {
    const Index row_stride = stride(plan_, block.level, tile_.width);
    return {scratch_ + index * plan_.channels * row_stride, row_stride};
  }

  void run_subtree(const Block& block) const {
    if (block.level + 1 < plan_.levels) {
      run_subtree(tile_.child(block, 1));
      run_subtree(tile_.child(block, 0));
    }
    if (!tile_.saves_everything()) forward_.run_block(block);
    const Program& program = plan_.program;
    const Range mine = tile_.my_channels();
    const Index width = tile_.width, odd_steps = block.steps / 2;
    for (int slot = 0; slot < kSlots; ++slot) {
      const Rows grad = buffer(block, slot);
      const int parity = slot == program.odd_result;
      const Index steps = parity ? odd_steps : slot == program.even_result ? block.half : 0;
      for (Index c = mine.begin; c < mine.end; ++c) {
        copy_matrix(tile_.dense(grad[c]), tile_.steps_of(sequence_[c], block, parity), steps,
                    width);
        fill(grad[c] + steps * width, 0, (block.half - steps) * width + kLanes);
      }
    }
    for (int i = program.count - 1; i >= 0; --i) run_step(block, program.steps[i]);
    for (Index c = mine.begin; c < mine.end; ++c) {
      float* even = buffer(block, kEven)[c];
      float* odd = buffer(block, kOdd)[c];
      for (Index p = odd_steps * width; p < block.half * width; ++p) even[p] += odd[p];
      copy_matrix(tile_.steps_of(sequence_[c], block, 0), tile_.dense(even), block.half, width);
      copy_matrix(tile_.steps_of(sequence_[c], block, 1), tile_.dense(odd), odd_steps, width);
    }
    tile_.team.barrier();  // The next block may lay its buffers out differently.
  }

  void run_step(const Block& block, const Step& step) const {
    const Index width = tile_.width, part = tile_.part(block, step.branch);
    const Index first_margin = (plan_.first.taps - 1) * width;
    const Index second_margin = (plan_.second.taps - 1) * width;
    const Index positions = block.half * width, hidden_positions = positions + second_margin;
    const Rows grad_padded = buffer(block, kSlots), hidden = tile_.hidden(block, step.branch);
    const Rows grad_z{buffer(block, kSlots + 1).data + second_margin, grad_padded.stride};
    const Rows grad_hidden{buffer(block, kSlots + 2).data + first_margin, grad_padded.stride};
    const Layer grad_first = gradients_.first.part(part),
                grad_second = gradients_.second.part(part);
    const Range my_channels = tile_.my_channels(), my_hidden = tile_.my_hidden();

    for (Index c = my_channels.begin; c < my_channels.end; ++c) {
      uncouple(block, step, c, grad_z[c]);
    }
    finish_rows(grad_z, my_channels, positions, second_margin, grad_second.bias);
    tile_.team.barrier();

    add_weight_gradient(grad_second, grad_z, hidden, positions);
    tile_.convolve(transposed(plan_.second.part(part), grad_z, grad_hidden), my_hidden,
                   hidden_positions,
                   [&](Index row, Range span) { deactivate(grad_hidden[row], hidden[row], span); });
    finish_rows(grad_hidden, my_hidden, hidden_positions, first_margin, grad_first.bias);
    tile_.team.barrier();

    add_weight_gradient(grad_first, grad_hidden, tile_.padded(block, step.source),
                        hidden_positions);
    if (!needs_input_ && block.level == 0 && step.source <= kOdd) return;
    tile_.convolve(transposed(plan_.first.part(part), grad_hidden, grad_padded), my_channels,
                   hidden_positions + first_margin);
    for (Index c = my_channels.begin; c < my_channels.end; ++c) {
      add_unpadded(buffer(block, step.source)[c], grad_padded[c], block.half);
    }
  }

  // The coupling and the tanh of one channel.
  void uncouple(const Block& block, const Step& step, Index c, float* grad_z) const {
    const Index positions = block.half * tile_.width;
    const float* activation = tile_.activation(block, step.branch)[c];
    const float* base = tile_.unpadded(block, step.base)[c];
    const float* grad_target = buffer(block, step.target)[c];
    float* grad_base = buffer(block, step.base)[c];
    const Combine combine = step.combine;
    const float sign = step.sign;
    for (Index p = 0; p < positions; p += kLanes) {
      const Vec t = load(activation + p);
      Vec g = load(grad_target + p);
      if (combine == Combine::kScale) g *= exp_of_unit(t);
      if (combine != Combine::kReplace) add_to(grad_base + p, g);
      g *= combine == Combine::kScale ? load(base + p) : splat(sign);
      store(grad_z + p, g * (1.0f - t * t));
    }
  }

  // Dropout and leaky ReLU. See Note [Signed zeros].
  void deactivate(float* grad, const float* hidden, Range span) const {
    const Vec high = splat(plan_.dropout.scale), low = high * kLeakySlope;
    for (Index p = span.begin; p < span.end; p += kLanes) {
      const IntVec bits = load<IntVec>(hidden + p);
      store(grad + p, load(grad + p) * (bits < 0 ? low : bits > 0 ? high : Vec{}));
    }
  }

  // Surrounds freshly written gradient rows with zeros, and adds their sums to the bias gradient.
  static void finish_rows(Rows rows, Range mine, Index positions, Index margin, float* grad_bias) {
    for (Index row = mine.begin; row < mine.end; ++row) {
      if (grad_bias) grad_bias[row] += sum(rows[row], positions);
      fill(rows[row] - margin, 0, margin);
      fill(rows[row] + positions, 0, margin + kLanes);
    }
  }

  // The adjoint of replicate padding: the padding's gradient joins the first or the last step's.
  void add_unpadded(float* grad, float* padded, Index steps) const {
    const Index width = tile_.width, left = plan_.padding / 2;
    float* first = padded + left * width;
    float* last = first + (steps - 1) * width;
    for (Index i = 0; i < width; i += kLanes) {
      Vec before = {}, after = {};
      for (Index t = 1; t <= left; ++t) before += load(first - t * width + i);
      for (Index t = 1; t <= plan_.padding - left; ++t) after += load(last + t * width + i);
      add_to(grad + i, first_lanes(before, width - i));
      add_to(grad + (steps - 1) * width + i, first_lanes(after, width - i));
    }
    for (Index p = 0; p < steps * width; p += kLanes) add_to(grad + p, load(first + p));
  }

  Convolution transposed(const Layer& layer, Rows grad, Rows output) const {
    return {layer.weight, layer.taps,    layer.inputs * layer.taps,
            nullptr,      grad.data,     grad.stride,
            -tile_.width, layer.outputs, layer.taps,
            output.data,  output.stride};
  }

  void add_weight_gradient(const Layer& grad, Rows grad_output, Rows input, Index positions) const {
    if (!grad.weight) return;
    if (tile_.saves_multiplications(grad.taps, grad.outputs / tile_.team.size, positions)) {
      const Range mine = tile_.team.share(grad.outputs);
      return winograd::with_pass(grad.taps, grad.inputs, mine.size(), positions, tile_.width,
                                 tile_.transforms, [&](const auto& pass) {
                                   pass.weight_gradient(
                                       grad.weight + mine.begin * grad.inputs * grad.taps,
                                       !gradients_.overwrite, grad_output.from(mine.begin), input);
                                 });
    }
    const TapColumns columns{input.data, input.stride, tile_.width, grad.inputs, grad.taps};
    if (!plan_.wide) {
      return add_inner_products(grad_output.data, grad_output.stride, grad.outputs, columns,
                                positions, grad.weight);
    }
    // With many outputs it pays to transpose the input, so that vectors run along the weights and
    // no sum across lanes is needed.
    const Index count = columns.count();
    const Range panels = tile_.team.share(ceil_div(count, kPanelWidth));
    for (Index begin = 0; begin < positions; begin += kPanelDepth) {
      const Index depth = std::min(kPanelDepth, positions - begin);
      const bool accumulates = !gradients_.overwrite || begin > 0;
      for (Index column = panels.begin * kPanelWidth; column < panels.end * kPanelWidth;
           column += kPanelWidth) {
        const Index used = std::min(kPanelWidth, count - column);
        pack_panel(columns, column, used, begin, depth);
        const Rows out{grad.weight + column, count};
        // The last panel is ragged, so it goes through a buffer that has room for whole vectors.
        const bool direct = used == kPanelWidth;
        const Rows to =
            direct ? out : Rows{gradients_.panel + kPanelDepth * kPanelWidth, kPanelWidth};
        const Convolution product{grad_output.data + begin,
                                  grad_output.stride,
                                  0,
                                  nullptr,
                                  gradients_.panel,
                                  0,
                                  kPanelWidth,
                                  1,
                                  depth,
                                  to.data,
                                  to.stride,
                                  direct && accumulates};
        convolve(product, {0, grad.outputs}, used, [&](Index row, Range) {
          for (Index j = 0; !direct && j < used; ++j) {
            out[row][j] = accumulates ? out[row][j] + to[row][j] : to[row][j];
          }
        });
      }
    }
  }

  void pack_panel(const TapColumns& columns, Index first, Index used, Index begin,
                  Index depth) const {
    for (Index j = 0; j < used; j += 4) {
      const float* four[4];
      columns.take(first + j, 4, four);
      for (Index p = 0; p < depth; p += 4) {
        Quad block[4];
        TSFAST_UNROLL
        for (int i = 0; i < 4; ++i) block[i] = load<Quad>(four[i] + begin + p);
        transpose4(block);
        TSFAST_UNROLL
        for (int i = 0; i < 4; ++i) store(gradients_.panel + (p + i) * kPanelWidth + j, block[i]);
      }
    }
  }

  const Tile& tile_;
  const Plan& plan_;
  const Forward& forward_;
  const Gradients gradients_;
  const Rows sequence_;
  float* const scratch_;
  const bool needs_input_;
};

}  // namespace tsfast::TSFAST_ISA::sci

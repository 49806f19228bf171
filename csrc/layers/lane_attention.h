// Attention over a few tokens, for one head of several samples, with a sample in each lane.
#pragma once

#include "layers/attention.h"

namespace tsfast::TSFAST_ISA {

// A `Head` is the first sample's. In each of its matrices, the next sample's rows follow.
class LaneAttention {
 public:
  static bool is_faster(const Attention& own, Index samples) {
    return own.keys <= 16 && own.keys * own.width <= 512 && 2 * samples > kLanes;
  }
  static Index scratch_floats(const Attention& own) {
    return is_faster(own, kLanes) ? kLanes * own.keys * (5 * own.width + 2 * own.keys) : 0;
  }

  LaneAttention(const Attention& own, Attention::Place place, Index samples, float* scratch)
      : own_(own), place_(place), samples_(samples), tokens_(own.keys), width_(own.width) {
    Vec* next = reinterpret_cast<Vec*>(scratch);
    for (Vectors* part : {&queries_, &keys_, &values_, &incoming_, &result_}) {
      *part = {next, width_, 1}, next += tokens_ * width_;
    }
    weights_ = {next, tokens_, 1}, dropped_ = weights_.from(tokens_, 0);
  }

  void forward(const Head& head) const {
    weigh(head);
    write(head.attended, own_.dropout.active ? dropped_ : weights_, values_);
  }

  void backward(const Head& head, const Head& grad) const {
    weigh(head);
    read(incoming_, grad.attended);
    write(grad.values, (own_.dropout.active ? dropped_ : weights_).transposed(), incoming_);
    const Vectors slopes = dropped_;
    product(slopes, incoming_, values_.transposed(), tokens_, width_);
    if (own_.dropout.active) drop(slopes, slopes);
    for (Index q = 0; q < tokens_; ++q) {
      Vec mean = {};
      for (Index k = 0; k < tokens_; ++k) mean += slopes(q, k) * weights_(q, k);
      for (Index k = 0; k < tokens_; ++k) {
        slopes(q, k) = (slopes(q, k) - mean) * weights_(q, k) * own_.scale;
      }
    }
    write(grad.queries, slopes, keys_);
    write(grad.keys, slopes.transposed(), queries_);
  }

 private:
  using Vectors = Grid<Vec>;

  // One token's features, as [feature][sample].
  static Matrix lanes_of(Vectors part, Index t) {
    return {reinterpret_cast<float*>(&part(t, 0)), kLanes, 1};
  }
  Matrix samples_of(Rows rows, Index t) const { return {rows[t], 1, tokens_ * rows.stride}; }

  void read(Vectors to, Rows from) const {
    for (Index i = 0; samples_ < kLanes && i < tokens_ * width_; ++i) to.data[i] = Vec{};
    for (Index t = 0; t < tokens_; ++t)
      copy_matrix(lanes_of(to, t), samples_of(from, t), width_, samples_);
  }

  // to = a b.
  void write(Rows to, Vectors a, Vectors b) const {
    product(result_, a, b, width_, tokens_);
    for (Index t = 0; t < tokens_; ++t)
      copy_matrix(samples_of(to, t), lanes_of(result_, t), width_, samples_);
  }

  // With a row for each token. A ragged tile repeats its last row or column.
  void product(Vectors out, Vectors a, Vectors b, Index columns, Index depth) const {
    for (Index row = 0; row < tokens_; row += 2) {
      const Index rows[] = {row, std::min(row + 1, tokens_ - 1)};
      for (Index column = 0; column < columns; column += 4) {
        Index own[4];
        Vec sums[2][4] = {};
        TSFAST_UNROLL
        for (int j = 0; j < 4; ++j) own[j] = std::min(column + j, columns - 1);
        for (Index k = 0; k < depth; ++k) {
          TSFAST_UNROLL
          for (int j = 0; j < 4; ++j) {
            sums[0][j] += a(rows[0], k) * b(k, own[j]), sums[1][j] += a(rows[1], k) * b(k, own[j]);
          }
        }
        TSFAST_UNROLL
        for (int j = 0; j < 4; ++j)
          out(rows[0], own[j]) = sums[0][j], out(rows[1], own[j]) = sums[1][j];
      }
    }
  }

  void weigh(const Head& head) const {
    read(queries_, head.queries), read(keys_, head.keys), read(values_, head.values);
    product(weights_, queries_, keys_.transposed(), tokens_, width_);
    for (Index q = 0; q < tokens_; ++q) {
      const Index seen = own_.causal ? q + 1 : tokens_;
      Vec *row = &weights_(q, 0), peak = splat(-__builtin_inff()), total = {};
      for (Index k = 0; k < seen; ++k) row[k] *= own_.scale, peak = row[k] > peak ? row[k] : peak;
      for (Index k = 0; k < seen; ++k) total += row[k] = exp(row[k] - peak);
      const Vec inverse = 1.0f / total;
      for (Index k = 0; k < tokens_; ++k) row[k] = k < seen ? row[k] * inverse : Vec{};
    }
    if (own_.dropout.active) drop(dropped_, weights_);
  }

  // With the mask that `Attention` has.
  void drop(Vectors to, Vectors from) const {
    const std::uint32_t site_key = own_.dropout.row_key(Attention::kSite);
    const UintVec samples = own_.dropout.sample_keys(place_.sample);
    for (Index k = 0; k < tokens_; ++k) {
      for (Index q = 0; q < tokens_; ++q) {
        const Index step = (place_.head * tokens_ + k) * tokens_ + q;
        to(q, k) =
            from(q, k) * own_.dropout.factor(site_key, Dropout::position_keys(samples, step));
      }
    }
  }

  const Attention& own_;
  const Attention::Place place_;
  const Index samples_, tokens_, width_;
  Vectors queries_, keys_, values_, incoming_, result_, weights_, dropped_;
};

}  // namespace tsfast::TSFAST_ISA

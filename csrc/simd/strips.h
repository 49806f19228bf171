// For ops that treat each channel of each sample alone and put channels across the vector lanes.
// A strip is some neighbouring channels of one sample, at all time steps.
#pragma once

#include "simd/copy.h"

namespace tsfast::TSFAST_ISA {

// Up to kLanes channels of a strip. Loads and stores leave the other lanes alone.
class Column {
 public:
  Column(Index first, Index width)
      : first_(first), count_(std::min<Index>(kLanes, width - first)) {}

#if defined(__AVX512F__)
  TSFAST_INLINE Vec load(Rows rows, Index t) const {
    return _mm512_maskz_loadu_ps(mask_, rows[t] + first_);
  }
  TSFAST_INLINE void store(Rows rows, Index t, Vec v) const {
    _mm512_mask_storeu_ps(rows[t] + first_, mask_, v);
  }
#else
  TSFAST_INLINE Vec load(Rows rows, Index t) const { return load_first(rows[t] + first_, count_); }
  TSFAST_INLINE void store(Rows rows, Index t, Vec v) const {
    store_first(rows[t] + first_, v, count_);
  }
#endif

 private:
  Index first_, count_;
#if defined(__AVX512F__)
  __mmask16 mask_ = (1u << count_) - 1;
#endif
};

class Strips {
 public:
  // `buffers` is how many tensors a strip may have to copy, or to compute, at once. A single
  // channel would fill one lane, so if `samples_alike`, the samples then take the place of the
  // channels.
  Strips(const Tensor& x, int available, bool samples_alike, int buffers, double cycles_per_vector)
      : length(x.size[1]),
        folded_(samples_alike && x.size[2] == 1),
        batch_(folded_ ? 1 : x.size[0]),
        channels_(x.size[folded_ ? 0 : 2]),
        width_(width_for(available)),
        per_sample_(ceil_div(channels_, width_)),
        threads(threads_for(available, batch_ * per_sample_,
                            cycles_per_vector * batch_ * length * ceil_div(channels_, kLanes))),
        scratch_(buffers * length * width_, threads) {}

  class Strip {
   public:
    Strip(const Strips& all, Index item, int rank)
        : sample(item / all.per_sample_),
          first_(item % all.per_sample_ * all.width_),
          width(std::min(all.width_, all.channels_ - first_)),
          rank(rank),
          all_(all) {}

    Rows buffer(int index) const {
      return {all_.scratch_[rank] + index * all_.length * width, width};
    }

    // The strip's part of a tensor with `steps` time steps: in place if its strides allow.
    Rows read(const Tensor& tensor, int index, Index steps) const {
      const Matrix part = part_of(tensor);
      if (is_dense(part)) return {part.data, part.row_stride};
      const bool repeats = part.row_stride == 0;
      copy_matrix(matrix_of(buffer(index)), part, repeats ? 1 : steps, width);
      return {buffer(index).data, repeats ? 0 : width};
    }
    Rows read(const Tensor& tensor, int index) const { return read(tensor, index, all_.length); }

    // Where to write the strip's part of a tensor. `commit` must follow.
    Rows write(const Tensor& tensor, int index) const {
      const Matrix part = part_of(tensor);
      return is_dense(part) ? Rows{part.data, part.row_stride} : buffer(index);
    }
    void commit(const Tensor& tensor, Rows rows) const {
      const Matrix part = part_of(tensor);
      if (!is_dense(part)) copy_matrix(part, matrix_of(rows), tensor.size[1], width);
    }

    const Index sample;

   private:
    bool is_dense(Matrix part) const { return part.column_stride == 1 || width == 1; }
    Matrix part_of(const Tensor& tensor) const {
      Matrix whole = slice(tensor, sample);
      if (all_.folded_) whole.column_stride = tensor.stride[0];
      return whole.from(0, first_);
    }

    const Index first_;

   public:
    const Index width;
    const int rank;

   private:
    const Strips& all_;
  };

  template <class Body>
  void for_each(const Body& body) const {
    parallel(threads, [&](Team team) {
      const Range mine = team.share(batch_ * per_sample_);
      for (Index item = mine.begin; item < mine.end; ++item) body(Strip(*this, item, team.rank));
    });
  }

  Index width() const { return width_; }

  const Index length;

 private:
  // Whole rows stream best, unless the strip would leave the cache or a thread would stay idle.
  Index width_for(int threads) const {
    const Index fits = std::max<Index>(4 * kLanes, (Index{1} << 18) / length);
    const Index parts = std::max(ceil_div(channels_, fits), ceil_div(threads, batch_));
    return std::min(channels_, folded_ ? kLanes : round_up(ceil_div(channels_, parts), kLanes));
  }

  const bool folded_;
  const Index batch_, channels_, width_, per_sample_;

 public:
  const int threads;

 private:
  const Scratch scratch_;
};

using Strip = Strips::Strip;

}  // namespace tsfast::TSFAST_ISA

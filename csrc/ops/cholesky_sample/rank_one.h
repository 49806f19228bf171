// Rank 1 in O(n), with vectors along n. For factor u and diagonal d,
//   p_i = 1 / (1 + sum over j < i of u_j^2 / d_j),   a = sqrt(d + u^2 p),   b = u p / a,
// and L has a on its diagonal and u_i b_j below it. So a draw is one prefix sum:
//   y_i = mean_i + a_i noise_i + u_i * sum over j < i of b_j noise_j.
// Backward takes these lines in reverse, and each prefix sum becomes a suffix sum.
#pragma once

#include "ops/cholesky_sample/problem.h"

namespace tsfast::TSFAST_ISA::cholesky {

// Exclusive running sums over a sequence of vectors: prefix sums for kStep 1, suffix sums for -1.
template <int kStep>
class Scan {
 public:
  TSFAST_INLINE Vec next(Vec v) {
    v += shifted<1>(v);
    v += shifted<2>(v);
    if constexpr (kLanes > 4) v += shifted<4>(v);
    if constexpr (kLanes > 8) v += shifted<8>(v);
    const Vec result = shifted<1>(v) + static_cast<float>(carry_);
    carry_ += v[kStep > 0 ? kLanes - 1 : 0];
    return result;
  }

 private:
  template <int kBy, std::size_t... kLane>
  static TSFAST_INLINE Vec shifted(Vec v, std::index_sequence<kLane...>) {
    if constexpr (kStep > 0) return __builtin_shufflevector(Vec{}, v, (kLanes - kBy + kLane)...);
    return __builtin_shufflevector(v, Vec{}, (kBy + kLane)...);
  }
  template <int kBy>
  static TSFAST_INLINE Vec shifted(Vec v) {
    return shifted<kBy>(v, std::make_index_sequence<kLanes>{});
  }

  double carry_ = 0;  // float64, so that the error does not grow with n.
};

class RankOne {
  enum Row { kU, kD, kP, kA, kB, kCentre, kDraw, kIncoming, kGradU, kGradA, kGradB, kRowCount };

 public:
  static Index scratch_floats(const Problem& problem) {
    return kRowCount * padded_row(problem.size);
  }

  RankOne(const Problem& problem, Index index, float* scratch)
      : problem_(problem),
        call_(problem.call),
        index_(index),
        n_(problem.size),
        last_((n_ - 1) / kLanes * kLanes),
        rows_{scratch, padded_row(n_)},
        u_(vector_of(call_.args.factor, kU)),
        d_(call_.args.diag ? vector_of(call_.args.diag, kD) : nullptr) {
    Scan<1> scan;
    for (Index i = 0; i < n_; i += kLanes) {
      const Vec u = at(u_, i), d = diag(i);
      const Vec p = 1.0f / (1.0f + scan.next(u * u / d)), a = square_root(d + u * u * p);
      store(rows_[kP] + i, p);
      store(rows_[kA] + i, a);
      store(rows_[kB] + i, u * p / a);
    }
  }

  void forward() const {
    const float* mean = vector_of(call_.args.mean, kCentre);
    for (Index k = 0; k < problem_.draws; ++k) {
      const float* noise = draw_of(call_.args.noise, k, kDraw);
      float* y = slice(call_.outputs.draws, index_).at(k, 0);
      Scan<1> scan;
      for (Index i = 0; i < n_; i += kLanes) {
        const Vec x = at(noise, i), below = scan.next(own(kB, i) * x);
        store_first(y + i, at(mean, i) + own(kA, i) * x + at(u_, i) * below, n_ - i);
      }
    }
  }

  void backward() const {
    const auto& grads = call_.grads;
    for (Row row : {kCentre, kGradU, kGradA, kGradB}) fill(rows_[row], 0, last_ + kLanes);
    for (Index k = 0; k < problem_.draws; ++k) {
      const float* noise = draw_of(call_.args.noise, k, kDraw);
      const float* incoming = draw_of(call_.outputs.draws, k, kIncoming);
      float* grad_noise = grads.noise ? slice(grads.noise, index_).at(k, 0) : nullptr;
      Scan<1> prefix;
      for (Index i = 0; i < n_; i += kLanes) {
        const Vec x = at(noise, i), g = at(incoming, i);
        add_to(rows_[kCentre] + i, g);
        add_to(rows_[kGradA] + i, g * x);
        add_to(rows_[kGradU] + i, g * prefix.next(own(kB, i) * x));
      }
      Scan<-1> suffix;
      for (Index i = last_; i >= 0; i -= kLanes) {
        const Vec g = at(incoming, i), above = suffix.next(at(u_, i) * g);
        add_to(rows_[kGradB] + i, at(noise, i) * above);
        if (grad_noise) store_first(grad_noise + i, own(kA, i) * g + own(kB, i) * above, n_ - i);
      }
    }
    if (grads.mean) copy(grads.mean.data + index_ * n_, rows_[kCentre], n_);
    Scan<-1> suffix;
    for (Index i = last_; i >= 0; i -= kLanes) {
      const Vec u = at(u_, i), p = own(kP, i), ratio = u / diag(i), inverse = 1.0f / own(kA, i);
      const Vec grad_up = own(kGradB, i) * inverse;
      const Vec grad_pivot = 0.5f * inverse * (own(kGradA, i) - grad_up * own(kB, i));
      const Vec grad_terms =
          suffix.next(first_lanes(-(u * p) * p * (grad_up + u * grad_pivot), n_ - i));
      const Vec grad_u =
          own(kGradU, i) + p * (grad_up + 2.0f * u * grad_pivot) + 2.0f * ratio * grad_terms;
      if (grads.factor) store_first(grads.factor.data + index_ * n_ + i, grad_u, n_ - i);
      if (grads.diag) {
        store_first(grads.diag.data + index_ * n_ + i, grad_pivot - ratio * ratio * grad_terms,
                    n_ - i);
      }
    }
  }

 private:
  TSFAST_INLINE Vec at(const float* row, Index i) const { return load_first(row + i, n_ - i); }
  TSFAST_INLINE Vec own(Row row, Index i) const { return load(rows_[row] + i); }
  TSFAST_INLINE Vec diag(Index i) const {
    return d_ ? at(d_, i) + (1.0f - first_lanes(splat(1), n_ - i)) : splat(problem_.constant_diag);
  }

  const float* contiguous(float* data, Index stride, Row spare) const {
    if (stride == 1) return data;
    copy_matrix({rows_[spare], 0, 1}, {data, 0, stride}, 1, n_);
    return rows_[spare];
  }
  const float* vector_of(const Tensor& tensor, Row spare) const {
    return contiguous(slice(tensor, index_).data, tensor.stride[1], spare);
  }
  const float* draw_of(const Tensor& tensor, Index k, Row spare) const {
    return contiguous(slice(tensor, index_).at(k, 0), tensor.stride[2], spare);
  }

  const Problem& problem_;
  const Call& call_;
  const Index index_, n_, last_;
  const Rows rows_;
  const float *const u_, *const d_;
};

}  // namespace tsfast::TSFAST_ISA::cholesky

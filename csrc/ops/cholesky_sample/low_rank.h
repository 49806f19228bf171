// Low rank in O(n r^2), one problem in each lane. The state S cancels when the factor is large, so
// all of it is float64. Starting from S = I, row j with factor f gives
//   v = S f,   l = sqrt(d + f.v),   g = v / l,   S -= g g^T,
// and L has l on its diagonal and f_i.g_j below it. So a draw is y = mean + l noise + f.h, where h
// sums g noise over the rows before. Backward walks the rows in reverse, and restores S as it goes.
#pragma once

#include "ops/cholesky_sample/problem.h"

namespace tsfast::TSFAST_ISA::cholesky {

class LowRank {
  using V = DoubleVec;

 public:
  LowRank(const Problem& problem, Arena<V>& arena)
      : problem_(problem),
        call_(problem.call),
        n_(problem.size),
        r_(problem.rank),
        at_once_(std::min(problem.draws, kDrawsAtOnce)),
        factor_(arena.take(n_, r_)),
        gains_(arena.take(n_, r_)),
        diag_(arena.take(1, n_)),
        mean_(arena.take(1, n_)),
        state_(arena.take(r_, r_ | 1)),
        sums_(arena.take(at_once_, r_)),
        noise_(arena.take(at_once_, n_ | 1)),
        result_(arena.take(at_once_, n_ | 1)),
        grad_state_(arena.take(r_, r_ | 1)),
        work_(arena.take(2, r_)),
        grad_diag_(arena.take(1, n_)),
        grad_factor_(arena.take(n_, r_)),
        grad_gains_(arena.take(n_, r_)) {}

  // diag_ becomes the diagonal of L.
  void factorise(Lanes<V> lanes) {
    lanes_ = lanes;
    lanes.read(factor_, call_.args.factor, 0, n_);
    lanes.read_diag(diag_, problem_);
    clear(state_, r_);
    for (Index a = 0; a < r_; ++a) state_(a, a) += 1;
    for (Index j = 0; j < n_; ++j) {
      V* gain = &gains_(j, 0);
      for (Index a = 0; a < r_; ++a) gain[a] = dot(&state_(a, 0), &factor_(j, 0));
      diag_(0, j) = square_root(diag_(0, j) + dot(gain, &factor_(j, 0)));
      const V inverse = 1 / diag_(0, j);
      for (Index a = 0; a < r_; ++a) gain[a] *= inverse;
      for (Index a = 0; a < r_; ++a) add_scaled(&state_(a, 0), -gain[a], gain);
    }
  }

  void forward() const {
    lanes_.read(mean_, call_.args.mean);
    for (Index first = 0; first < problem_.draws; first += at_once_) {
      const Index draws = std::min(at_once_, problem_.draws - first);
      lanes_.read(noise_, call_.args.noise, first, draws);
      for (Index k = 0; k < draws; ++k) {
        V zeros = 0 * state_(0, 0);  // L's upper triangle, which spreads NaN in the reference.
        for (Index j = n_ - 1; j >= 0; --j) {
          result_(k, j) = mean_(0, j) + zeros;
          zeros += 0 * noise_(k, j);
        }
      }
      clear(sums_, draws);
      for (Index j = 0; j < n_; ++j) {
        for (Index k = 0; k < draws; ++k) {
          result_(k, j) += diag_(0, j) * noise_(k, j) + dot(&factor_(j, 0), &sums_(k, 0));
          add_scaled(&sums_(k, 0), noise_(k, j), &gains_(j, 0));
        }
      }
      lanes_.write(call_.outputs.draws, result_, first, draws);
    }
  }

  void backward() const {
    const auto& grads = call_.grads;
    for (const Grid<V>& grid : {mean_, grad_diag_}) clear(grid, 1);
    for (const Grid<V>& grid : {grad_factor_, grad_gains_}) clear(grid, n_);
    for (Index first = 0; first < problem_.draws; first += at_once_) {
      undo_draws(first, std::min(at_once_, problem_.draws - first));
    }
    lanes_.write(grads.mean, mean_);
    if (!grads.factor && !grads.diag) return;
    undo_factorisation();
    lanes_.write(grads.factor, grad_factor_, 0, n_);
    lanes_.write(grads.diag, grad_diag_);
  }

 private:
  static void clear(Grid<V> grid, Index rows) {
    for (Index i = 0; i < rows * grid.row_stride; ++i) grid.data[i] = V{};
  }

  TSFAST_INLINE V dot(const V* a, const V* b) const {
    V even = {}, odd = {};
    Index i = 0;
    for (; i + 1 < r_; i += 2) even += a[i] * b[i], odd += a[i + 1] * b[i + 1];
    return i < r_ ? even + odd + a[i] * b[i] : even + odd;
  }

  TSFAST_INLINE void add_scaled(V* to, V scale, const V* from) const {
    for (Index i = 0; i < r_; ++i) to[i] += scale * from[i];
  }

  // result_ holds the incoming gradient, and then that of the noise.
  void undo_draws(Index first, Index draws) const {
    lanes_.read(noise_, call_.args.noise, first, draws);
    lanes_.read(result_, call_.outputs.draws, first, draws);
    clear(sums_, draws);
    for (Index j = 0; j < n_; ++j) {
      for (Index k = 0; k < draws; ++k) {
        add_scaled(&grad_factor_(j, 0), result_(k, j), &sums_(k, 0));
        add_scaled(&sums_(k, 0), noise_(k, j), &gains_(j, 0));
      }
    }
    clear(sums_, draws);
    for (Index j = n_ - 1; j >= 0; --j) {
      for (Index k = 0; k < draws; ++k) {
        const V g = result_(k, j);
        mean_(0, j) += g;
        grad_diag_(0, j) += g * noise_(k, j);
        add_scaled(&grad_gains_(j, 0), noise_(k, j), &sums_(k, 0));
        result_(k, j) = g * diag_(0, j) + dot(&gains_(j, 0), &sums_(k, 0));
        add_scaled(&sums_(k, 0), g, &factor_(j, 0));
      }
    }
    lanes_.write(call_.grads.noise, result_, first, draws);
  }

  // grad_state_ is twice the symmetric gradient of S.
  void undo_factorisation() const {
    clear(grad_state_, r_);
    V *grad_v = &work_(0, 0), *total = &work_(1, 0);
    for (Index j = n_ - 1; j >= 0; --j) {
      const V *f = &factor_(j, 0), *gain = &gains_(j, 0), inverse = 1 / diag_(0, j);
      for (Index a = 0; a < r_; ++a)
        grad_v[a] = (grad_gains_(j, a) - dot(&grad_state_(a, 0), gain)) * inverse;
      const V grad_pivot = grad_diag_(0, j) =
          0.5 * inverse * (grad_diag_(0, j) - dot(grad_v, gain));
      for (Index a = 0; a < r_; ++a) total[a] = grad_v[a] + grad_pivot * f[a];
      for (Index a = 0; a < r_; ++a) {
        add_scaled(&state_(a, 0), gain[a], gain);
        grad_factor_(j, a) += 2 * grad_pivot * diag_(0, j) * gain[a] + dot(&state_(a, 0), grad_v);
        const V total_a = total[a], f_a = f[a];
        for (Index b = 0; b < r_; ++b) grad_state_(a, b) += total_a * f[b] + f_a * total[b];
      }
    }
  }

  const Problem& problem_;
  const Call& call_;
  const Index n_, r_, at_once_;
  const Grid<V> factor_, gains_, diag_, mean_, state_, sums_, noise_, result_;
  const Grid<V> grad_state_, work_, grad_diag_, grad_factor_, grad_gains_;
  Lanes<V> lanes_ = {};
};

}  // namespace tsfast::TSFAST_ISA::cholesky

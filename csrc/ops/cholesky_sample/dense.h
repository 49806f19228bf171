// Small dense matrices, one in each lane, factorised in register-sized blocks.
//
// Backward: let W be twice the symmetric gradient of the covariance. Then tril(W L) is the gradient
// of L, which is tril(sum over draws of g noise^T). Solving that from the last column to the first,
//   W[i][j] = (d L[i][j] - sum over k > j of W[i][k] L[k][j]) / L[j][j]      for i >= j,
// and then d factor = W factor and d diag = diag(W) / 2.
#pragma once

#include "ops/cholesky_sample/problem.h"

namespace tsfast::TSFAST_ISA::cholesky {

constexpr int kBlock = kRegisters == 32 ? 4 : 3;

// A pivot this far below its diagonal entry has lost 8 bits, and its tile is redone in float64.
constexpr float kCancellation = 1.0f / 256;
// For a given covariance; tsfast/reference/cholesky_sample.py defines the rule.
constexpr float kSingular = 1.1920929e-7f;
constexpr double kJitters[] = {1e-6, 1e-5, 1e-4, 1e-3};

template <class V, int kRows = kBlock>
struct Block {
  V at[kRows][kBlock];

  template <class Body>
  static TSFAST_INLINE void for_each(const Body& body) {
    TSFAST_UNROLL
    for (int i = 0; i < kRows; ++i) {
      TSFAST_UNROLL
      for (int j = 0; j < kBlock; ++j) body(i, j);
    }
  }

  TSFAST_INLINE void load(Grid<V> from) {
    for_each([&](int i, int j) { at[i][j] = from(i, j); });
  }
  TSFAST_INLINE void store(Grid<V> to) const {
    for_each([&](int i, int j) { to(i, j) = at[i][j]; });
  }

  // at[i][j] += kSign * sum over k of a(i, k) b(j, k)
  template <int kSign = 1>
  TSFAST_INLINE void add_product(Grid<V> a, Grid<V> b, Range depth) {
    a = a.from(0, depth.begin), b = b.from(0, depth.begin);
    for (Index left = depth.size(); left > 0; --left) {
      V right[kBlock];
      TSFAST_UNROLL
      for (int j = 0; j < kBlock; ++j) right[j] = (V)in_register((Vec)b(j, 0));
      TSFAST_UNROLL
      for (int i = 0; i < kRows; ++i) {
        const V value = (V)in_register((Vec)a(i, 0));
        TSFAST_UNROLL
        for (int j = 0; j < kBlock; ++j) at[i][j] += (kSign > 0 ? value : -value) * right[j];
      }
      a.data = opaque(a.data + a.column_stride);
      b.data = opaque(b.data + b.column_stride);
    }
  }
};

// out(i, j) = sum over k of a(i, k) b(j, k), where `columns` is a multiple of kBlock.
template <class V>
__attribute__((noinline)) void multiply(Grid<V> out, Grid<V> a, Grid<V> b, Index rows,
                                        Index columns, Index depth) {
  for (Index i = 0; i < rows; i += kBlock) {
    with_constant<kBlock>(rows - i, [&](auto height) {
      for (Index j = 0; j < columns; j += kBlock) {
        Block<V, height> block = {};
        block.add_product(a.from(i, 0), b.from(j, 0), {0, depth});
        block.store(out.from(i, j));
      }
    });
  }
}

// The size is padded to whole blocks with rows and columns of the identity.
template <class V>
class Dense {
 public:
  Dense(const Problem& problem, Arena<V>& arena)
      : problem_(problem),
        call_(problem.call),
        given_(problem.path == Path::kCovariance),
        n_(problem.size),
        padded_(round_up(n_, kBlock)),
        factor_(arena.take(padded_, row_of(given_ ? padded_ : problem.rank))),
        grad_factor_(arena.take(padded_, factor_.row_stride)),
        lower_(arena.take(padded_, padded_ | 1)),
        adjoint_(arena.take(padded_, padded_ | 1)),
        diag_(arena.take(1, padded_)),
        inverse_(arena.take(1, padded_)),
        mean_(arena.take(1, padded_)),
        noise_(arena.take(kDrawsAtOnce, padded_)),
        incoming_(arena.take(kDrawsAtOnce, padded_)),
        result_(arena.take(kDrawsAtOnce, padded_)) {}

  // False if float32 does not suffice.
  bool factorise(Lanes<V> lanes) {
    lanes_ = lanes;
    for (const Tensor* tensor : {&call_.args.factor, &call_.args.noise, &call_.outputs.draws,
                                 &call_.grads.factor, &call_.grads.noise}) {
      lanes.fetch(*tensor);
    }
    lanes.read(factor_, call_.args.factor, 0, n_);
    lanes.read_diag(diag_, problem_);
    clear(factor_, {n_, padded_}, {0, given_ ? padded_ : problem_.rank});
    if (given_) clear(factor_, {0, n_}, {n_, padded_});
    for (Index i = n_; i < padded_; ++i) diag_(0, i) = V{} + 1;
    jitter_ = V{};
    if constexpr (Lanes<V>::kIsWide) {
      eliminate(given_ ? kSingular : 0);
      if (given_) escalate_jitter();
      return true;
    } else {
      eliminate(kCancellation);
      return !any_failed();
    }
  }

  void forward() const {
    lanes_.read(mean_, call_.args.mean);
    const V poison = failed_ > 0 ? V{} + __builtin_nanf("") : V{};
    for (Index i = 0; i < n_; ++i) mean_(0, i) += poison;
    for (Index first = 0; first < problem_.draws; first += kDrawsAtOnce) {
      const Index draws = std::min(kDrawsAtOnce, problem_.draws - first);
      lanes_.read(noise_, call_.args.noise, first, draws);
      multiply(result_, noise_, lower_, draws, padded_, n_);
      for (Index k = 0; k < draws; ++k) {
        for (Index i = 0; i < n_; ++i) result_(k, i) += mean_(0, i);
      }
      lanes_.write(call_.outputs.draws, result_, first, draws);
    }
    V report[2] = {jitter_, failed_};
    lanes_.write(call_.outputs.report, {report, 2, 1});
  }

  void backward() const {
    const auto& grads = call_.grads;
    const bool needs_adjoint = grads.factor || grads.diag;
    clear(mean_, {0, 1}, {0, n_});
    for (Index first = 0; first < problem_.draws; first += kDrawsAtOnce) {
      const Index draws = std::min(kDrawsAtOnce, problem_.draws - first);
      lanes_.read(incoming_, call_.outputs.draws, first, draws);
      for (Index i = 0; i < n_; ++i) {
        V sum = mean_(0, i);
        for (Index k = 0; k < draws; ++k) sum += incoming_(k, i);
        mean_(0, i) = sum;
      }
      if (grads.noise) {
        multiply(result_, incoming_, lower_.transposed(), draws, padded_, n_);
        lanes_.write(grads.noise, result_, first, draws);
      }
      if (needs_adjoint) add_gradient_of_lower(first, draws);
    }
    lanes_.write(grads.mean, mean_);
    if (!needs_adjoint) return;
    solve_for_adjoint();
    for (Index i = 0; i < n_; ++i) diag_(0, i) = 0.5f * adjoint_(i, i);
    lanes_.write(grads.diag, diag_);
    if (!grads.factor) return;
    if (given_) {
      for (Index i = 0; i < n_; ++i) {
        for (Index j = 0; j < n_; ++j) grad_factor_(i, j) = 0.5f * adjoint_(i, j);
      }
    } else {
      multiply(grad_factor_.transposed(), factor_.transposed(), adjoint_, problem_.rank, padded_,
               n_);
    }
    lanes_.write(grads.factor, grad_factor_, 0, n_);
  }

 private:
  // Long rows get an odd stride, so that a column spreads over all cache sets.
  static Index row_of(Index columns) { return columns < 16 ? columns : columns | 1; }

  static void clear(Grid<V> grid, Range rows, Range columns) {
    for (Index i = rows.begin; i < rows.end; ++i) {
      for (Index j = columns.begin; j < columns.end; ++j) grid(i, j) = V{};
    }
  }

  bool any_failed() const {
    for (Index lane = 0; lane < lanes_.count; ++lane) {
      if (failed_[lane] > 0) return true;
    }
    return false;
  }

  TSFAST_INLINE Block<V> covariance(Index row, Index column) const {
    Block<V> block = {};
    if (given_) {
      block.for_each([&](int i, int j) {
        block.at[i][j] = 0.5f * (factor_(row + i, column + j) + factor_(column + j, row + i));
      });
    } else {
      block.add_product(factor_.from(row, 0), factor_.from(column, 0), {0, problem_.rank});
    }
    return block;
  }

  // Fills lower_ and inverse_. failed_ counts from 1 to the first pivot that is not above
  // `tolerance` times its diagonal entry.
  void eliminate(float tolerance) {
    V failed = {};
    for (Index column = 0; column < padded_; column += kBlock) {
      const Grid<V> corner = lower_.from(column, column);
      Block<V> block = covariance(column, column);
      V entries[kBlock];
      TSFAST_UNROLL
      for (int j = 0; j < kBlock; ++j)
        entries[j] = block.at[j][j] += diag_(0, column + j) + jitter_;
      block.template add_product<-1>(lower_.from(column, 0), lower_.from(column, 0), {0, column});
      TSFAST_UNROLL
      for (int j = 0; j < kBlock; ++j) {
        const V pivot = block.at[j][j], root = square_root(pivot), inverse = 1 / root;
        failed = failed > 0 || (pivot > tolerance * entries[j] && pivot > 0)
                     ? failed
                     : V{} + float(column + j + 1);
        inverse_(0, column + j) = inverse;
        TSFAST_UNROLL
        for (int i = 0; i < kBlock; ++i) {
          corner(i, j) = block.at[i][j] = i < j ? V{} : i == j ? root : block.at[i][j] * inverse;
          TSFAST_UNROLL
          for (int k = j + 1; k <= i; ++k) block.at[i][k] -= block.at[i][j] * block.at[k][j];
        }
      }
      for (Index row = column + kBlock; row < padded_; row += kBlock) {
        Block<V> below = covariance(row, column);
        below.template add_product<-1>(lower_.from(row, 0), lower_.from(column, 0), {0, column});
        below.for_each([&](int i, int j) __attribute__((always_inline)) {
          TSFAST_UNROLL
          for (int k = 0; k < j; ++k) below.at[i][j] -= below.at[i][k] * corner(j, k);
          lower_(row + i, column + j) = below.at[i][j] *= inverse_(0, column + j);
          lower_(column + j, row + i) = V{};
        });
      }
    }
    failed_ = failed;
  }

  void escalate_jitter() {
    V scale = {};
    for (Index i = 0; i < n_; ++i) scale += factor_(i, i) < 0 ? -factor_(i, i) : factor_(i, i);
    scale = scale > 0 ? scale / double(n_) : V{} + 1;
    for (double jitter : kJitters) {
      if (!any_failed()) return;
      jitter_ = failed_ > 0 ? scale * jitter : jitter_;
      eliminate(kSingular);
    }
  }

  void add_gradient_of_lower(Index first, Index draws) const {
    lanes_.read(noise_, call_.args.noise, first, draws);
    clear(noise_, {0, draws}, {n_, padded_});
    clear(incoming_, {0, draws}, {n_, padded_});
    for (Index row = 0; row < padded_; row += kBlock) {
      for (Index column = 0; column <= row; column += kBlock) {
        Block<V> block = {};
        if (first > 0) block.load(adjoint_.from(row, column));
        block.add_product(incoming_.transposed().from(row, 0), noise_.transposed().from(column, 0),
                          {0, draws});
        block.store(adjoint_.from(row, column));
      }
    }
  }

  // Turns the gradient of L, in the lower triangle of adjoint_, into the whole of W.
  void solve_for_adjoint() const {
    for (Index column = padded_ - kBlock; column >= 0; column -= kBlock) {
      const Grid<V> corner = lower_.from(column, column),
                    columns = lower_.transposed().from(column, 0);
      const auto reduced = [&](Index row) __attribute__((always_inline)) {
        Block<V> block;
        block.load(adjoint_.from(row, column));
        block.template add_product<-1>(adjoint_.from(row, 0), columns, {column + kBlock, padded_});
        return block;
      };
      const auto solve = [&](Block<V>& block, Index row, int i,
                             int j) __attribute__((always_inline)) {
        TSFAST_UNROLL
        for (int k = j + 1; k < kBlock; ++k) block.at[i][j] -= block.at[i][k] * corner(k, j);
        block.at[i][j] *= inverse_(0, column + j);
        adjoint_(row + i, column + j) = adjoint_(column + j, row + i) = block.at[i][j];
      };
      for (Index row = column + kBlock; row < padded_; row += kBlock) {
        Block<V> block = reduced(row);
        block.for_each([&](int i, int j) __attribute__((always_inline)) {
          solve(block, row, i, kBlock - 1 - j);
        });
      }
      Block<V> block = reduced(column);
      TSFAST_UNROLL
      for (int j = kBlock - 1; j >= 0; --j) {
        TSFAST_UNROLL
        for (int i = kBlock - 1; i >= j; --i) {
          solve(block, column, i, j);
          block.at[j][i] = block.at[i][j];
        }
      }
    }
  }

  const Problem& problem_;
  const Call& call_;
  const bool given_;  // factor_ is the covariance itself.
  const Index n_, padded_;
  const Grid<V> factor_, grad_factor_, lower_, adjoint_, diag_, inverse_, mean_, noise_, incoming_,
      result_;
  Lanes<V> lanes_ = {};
  V jitter_ = {}, failed_ = {};
};

}  // namespace tsfast::TSFAST_ISA::cholesky

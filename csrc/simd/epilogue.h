// What follows a product while its result is in cache.
#pragma once

#include "simd/copy.h"
#include "simd/dropout.h"
#include "simd/math.h"

namespace tsfast::TSFAST_ISA {

// In the order of `Nonlinearity` in tsfast/declarations/__init__.py.
enum class Activation { kIdentity, kRelu, kGelu };

// The dropout of one [batch, steps, columns] tensor of a block, for a tile's rows.
struct RowDropout {
  const Dropout* dropout = nullptr;
  Index site = 0;  // Tells the block's tensors apart.
  Index first_sample = 0;
  Index steps = 1;    // If the rows go sample by sample.
  Index samples = 0;  // If not 0, they go step by step instead, with this many to a step.

  explicit operator bool() const { return dropout && dropout->active; }
};

// out = dropout(activation(out + bias)) * gate + residual. Parts without data are left out.
struct Epilogue {
  const float* bias = nullptr;  // One for each column.
  Activation activation = Activation::kIdentity;
  RowDropout dropout = {};
  Rows slopes = {};  // Receives the slope of activation and dropout: the backward pass's gate.
  Rows gate = {};
  Rows residual = {};

  bool is_affine() const {
    return activation == Activation::kIdentity && !dropout && !slopes.data && !gate.data;
  }
};

inline Epilogue with_bias(const float* bias) { return {bias}; }

inline Epilogue added_to(Rows residual, const float* bias = nullptr) {
  Epilogue epilogue{bias};
  epilogue.residual = residual;
  return epilogue;
}

template <Activation kActivation, bool kDrops>
void finish_rows(Rows out, Rows in, Range rows, Index columns, const Epilogue epilogue) {
  const RowDropout& where = epilogue.dropout;
  const std::uint32_t site_key = kDrops ? where.dropout->row_key(where.site) : 0;
  for (Index row = rows.begin; row < rows.end; ++row) {
    UintVec keys = {};
    if constexpr (kDrops) {
      const Index sample = where.samples ? row % where.samples : row / where.steps;
      const Index step = where.samples ? row / where.samples : row % where.steps;
      keys = where.dropout->step_keys(where.first_sample + sample, step * columns);
    }
    for_each_vector({0, columns}, [&](Index p, Index count) __attribute__((always_inline)) {
      const Vec x = load_first(in[row] + p, count);
      ValueAndSlope y{x, splat(1)};
      if constexpr (kActivation == Activation::kGelu) y = gelu(x);
      if constexpr (kActivation == Activation::kRelu) {
        y = {x < 0.0f ? Vec{} : x, x > 0.0f ? splat(1) : Vec{}};
      }
      if constexpr (kDrops) {
        const Vec factor = where.dropout->factor(site_key, Dropout::position_keys(keys, p));
        y = {y.value * factor, y.slope * factor};
      }
      if (epilogue.slopes.data) store_first(epilogue.slopes[row] + p, y.slope, count);
      if (epilogue.gate.data) y.value *= load_first(epilogue.gate[row] + p, count);
      if (epilogue.residual.data) y.value += load_first(epilogue.residual[row] + p, count);
      store_first(out[row] + p, y.value, count);
    });
  }
}

// All of an epilogue but its bias. `out` may be `in`.
inline void finish(Rows out, Rows in, Range rows, Index columns, const Epilogue& epilogue) {
  with_constant<3>(static_cast<int>(epilogue.activation) + 1, [&](auto number) {
    constexpr auto kActivation = static_cast<Activation>(number - 1);
    const auto run =
        epilogue.dropout ? finish_rows<kActivation, true> : finish_rows<kActivation, false>;
    run(out, in, rows, columns, epilogue);
  });
}

}  // namespace tsfast::TSFAST_ISA

// The two register-tiled products that the compute-bound kernels are made of.
#pragma once

#include "simd/vec.h"

namespace tsfast::TSFAST_ISA {

// output[row * output_stride + p] = bias[row] + sum over channel and tap of
//     weight[row * weight_row_stride + channel * weight_channel_stride + tap]
//     * input[channel * input_stride + tap * tap_step + p]
// Vectors run along p and weights are broadcast, so weights are read in place, unpacked. With one
// channel this is a plain matrix product whose inner dimension is the taps.
struct Convolution {
  const float* weight;
  Index weight_row_stride, weight_channel_stride;
  const float* bias;  // May be null.
  const float* input;
  Index input_stride, tap_step;
  Index channels, taps;
  float* output;
  Index output_stride;
  bool accumulates = false;  // Adds to the output.
};

constexpr int kMaxTileRows = kRegisters == 32 ? 7 : 6;

// As many vectors as fit in the registers beside `rows` accumulators each.
constexpr int tile_vectors(int rows) {
  if (kRegisters == 32) return rows <= 3 ? 6 : rows <= 6 ? 4 : 3;
  return rows == 1 ? 6 : rows == 2 ? 4 : rows <= 4 ? 3 : 2;
}

// Whole tiles of kRows x kVectors from position p on, then narrower ones. kTaps is the number of
// taps, or 0 if that is known only at run time. Anything more in this loop makes GCC spill the
// tile.
template <int kRows, int kVectors, int kTaps>
__attribute__((noinline)) void convolve_tiles(const Convolution& conv, Index row, Index p,
                                              Index end) {
  const Index row_stride = conv.weight_row_stride, tap_step = conv.tap_step;
  const Index taps = kTaps ? kTaps : conv.taps;
  const Index weight_step = conv.weight_channel_stride, input_step = conv.input_stride;
  for (; p + (kVectors - 1) * kLanes < end; p += kVectors * kLanes) {
    float* const output = conv.output + row * conv.output_stride + p;
    Vec sums[kRows][kVectors];
    TSFAST_UNROLL
    for (int r = 0; r < kRows; ++r) {
      const Vec bias = conv.bias ? splat(conv.bias[row + r]) : Vec{};
      __builtin_prefetch(output + r * conv.output_stride + 2 * kVectors * kLanes, 1);
      TSFAST_UNROLL
      for (int v = 0; v < kVectors; ++v) sums[r][v] = bias;
    }
    const float* weight = conv.weight + row * row_stride;
    const float* input = conv.input + p;
    const auto add_tap = [&](Index tap) __attribute__((always_inline)) {
      Vec x[kVectors];
      TSFAST_UNROLL
      for (int v = 0; v < kVectors; ++v)
        x[v] = in_register(load(input + tap * tap_step + v * kLanes));
      TSFAST_UNROLL
      for (int r = 0; r < kRows; ++r) {
        const Vec w = splat(weight[r * row_stride + tap]);
        TSFAST_UNROLL
        for (int v = 0; v < kVectors; ++v) sums[r][v] = in_register(sums[r][v] + w * x[v]);
      }
    };
    for (Index left = conv.channels; left > 0; --left) {
      if constexpr (kTaps > 0) {
        TSFAST_UNROLL
        for (int tap = 0; tap < kTaps; ++tap) add_tap(tap);
      } else {
        for (Index tap = 0; tap < taps; ++tap) add_tap(tap);
      }
      weight += weight_step;
      input += input_step;
    }
    TSFAST_UNROLL
    for (int r = 0; r < kRows; ++r) {
      TSFAST_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        float* to = output + r * conv.output_stride + v * kLanes;
        store(to, conv.accumulates ? sums[r][v] + load(to) : sums[r][v]);
      }
    }
  }
  if constexpr (kVectors > 1) {
    if (p < end) convolve_tiles<kRows, (kVectors + 1) / 2, kTaps>(conv, row, p, end);
  }
}

inline void convolve_rows(const Convolution& conv, Range rows, Range span) {
  with_constant<kMaxTileRows>(rows.size(), [&](auto count) {
    constexpr int kVectors = tile_vectors(count);
    const auto tiles = conv.taps == 3   ? convolve_tiles<count, kVectors, 3>
                       : conv.taps == 5 ? convolve_tiles<count, kVectors, 5>
                                        : convolve_tiles<count, kVectors, 0>;
    tiles(conv, rows.begin, span.begin, span.end);
  });
}

// Computes every vector that starts below `positions`, so the input must be readable, and the
// output writable, to the end of the last one. Calls finish(row, span) on each piece while it is in
// L1.
template <class Finish>
void convolve(const Convolution& conv, Range rows, Index positions, const Finish& finish) {
  // All rows visit a chunk of the input while it is in cache: in L1 if the layer is narrow.
  const Index chunk = conv.channels <= 8 || conv.channels > 32 ? 384 : 192;
  const Index tiles = ceil_div(rows.size(), kMaxTileRows);
  if (tiles == 0) return;
  const Index height = rows.size() / tiles, taller = rows.size() % tiles;
  for (Index begin = 0; begin < positions; begin += chunk) {
    const Range span{begin, std::min(positions, begin + chunk)};
    for (Index tile = 0, row = rows.begin; tile < tiles; ++tile) {
      const Index end = row + height + (tile < taller);
      convolve_rows(conv, {row, end}, span);
      for (; row < end; ++row) finish(row, span);
    }
  }
}

inline void convolve(const Convolution& conv, Range rows, Index positions) {
  convolve(conv, rows, positions, [](Index, Range) {});
}

constexpr int kMaxDotRows = kRegisters == 32 ? 6 : 3;

// out[r][c] += <row r, columns[c]> for kRows rows and the first `count` of four columns.
template <int kRows>
void dot_tile(const float* rows, Index row_stride, const float* const (&columns)[4], Range span,
              float* out, Index out_stride, Index count) {
  Vec sums[kRows][4] = {};
  const auto accumulate = [&](Index p, auto read) __attribute__((always_inline)) {
    Vec a[kRows];
    TSFAST_UNROLL
    for (int r = 0; r < kRows; ++r) a[r] = read(rows + r * row_stride + p);
    TSFAST_UNROLL
    for (int c = 0; c < 4; ++c) {
      const Vec b = in_register(read(columns[c] + p));
      TSFAST_UNROLL
      for (int r = 0; r < kRows; ++r) sums[r][c] += a[r] * b;
    }
  };
  Index p = span.begin;
  for (; p + kLanes <= span.end; p += kLanes)
    accumulate(p, [](const float* at) { return load(at); });
  if (p < span.end) accumulate(p, [&](const float* at) { return load_first(at, span.end - p); });
  TSFAST_UNROLL
  for (int r = 0; r < kRows; ++r) {
    const Quad totals = sum4(sums[r][0], sums[r][1], sums[r][2], sums[r][3]);
    float* to = out + r * out_stride;
    if (count >= 4) {
      store(to, load<Quad>(to) + totals);
    } else {
      for (int c = 0; c < count; ++c) to[c] += totals[c];
    }
  }
}

// The shifted rows that a convolution reads: column j is tap j % taps of channel j / taps.
struct TapColumns {
  const float* input;
  Index input_stride, tap_step;
  Index channels, taps;

  Index count() const { return channels * taps; }

  // Columns [first, first + 4). Past the last column, the last one repeats.
  void take4(Index first, const float* (&columns)[4]) const {
    Index channel = first / taps, tap = first % taps;
    for (Index i = 0; i < 4; ++i) {
      columns[i] = input + channel * input_stride + tap * tap_step;
      if (first + i + 1 < count() && ++tap == taps) ++channel, tap = 0;
    }
  }
};

// out[row][column] += the inner product of the two over `positions` floats.
inline void add_inner_products(const float* rows, Index row_stride, Index row_count,
                               const TapColumns& columns, Index positions, float* out) {
  constexpr Index kChunk = 128 * kLanes;  // Also bounds the rounding error of a running sum.
  const Index tiles = ceil_div(row_count, kMaxDotRows), width = columns.count();
  const Index height = row_count / tiles, taller = row_count % tiles;
  for (Index begin = 0; begin < positions; begin += kChunk) {
    const Range span{begin, std::min(positions, begin + kChunk)};
    for (Index column = 0; column < width; column += 4) {
      const float* four[4];
      columns.take4(column, four);
      for (Index tile = 0, row = 0; tile < tiles; ++tile) {
        with_constant<kMaxDotRows>(height + (tile < taller), [&](auto count) {
          dot_tile<count>(rows + row * row_stride, row_stride, four, span,
                          out + row * width + column, width, width - column);
          row += count;
        });
      }
    }
  }
}

// The sum of `count` floats.
inline float sum(const float* values, Index count) {
  Vec sums[4] = {};
  Index i = 0;
  for (; i + 4 * kLanes <= count; i += 4 * kLanes) {
    TSFAST_UNROLL
    for (int k = 0; k < 4; ++k) sums[k] += load(values + i + k * kLanes);
  }
  for (; i < count; i += kLanes) sums[0] += load_first(values + i, count - i);
  return sum((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

}  // namespace tsfast::TSFAST_ISA

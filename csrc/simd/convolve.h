// Register-tiled convolutions and inner products, for rows that have slack at their ends.
#pragma once

#include "simd/runs.h"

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
  const Index tap_step = conv.tap_step, taps = kTaps ? kTaps : conv.taps;
  const Index weight_step = conv.weight_channel_stride;
  const Index input_step = conv.input_stride - taps * tap_step, output_stride = conv.output_stride;
  for (; p + (kVectors - 1) * kLanes < end; p += kVectors * kLanes) {
    float* const output = conv.output + row * output_stride + p;
    const float* weights[kRows];
    Vec sums[kRows][kVectors];
    float* ahead = output + 2 * kVectors * kLanes;
    const float* next_weights = conv.weight + row * conv.weight_row_stride;
    TSFAST_UNROLL
    for (int r = 0; r < kRows; ++r) {
      const Vec bias = conv.bias ? splat(conv.bias[row + r]) : Vec{};
      weights[r] = next_weights;
      next_weights = opaque(next_weights + conv.weight_row_stride);
      TSFAST_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        sums[r][v] = bias;
        if (v * kLanes % 16 == 0) __builtin_prefetch(ahead + v * kLanes, 1);
      }
      ahead = opaque(ahead + output_stride);
    }
    const float* input = conv.input + p;
    const auto add_tap = [&](Index tap) __attribute__((always_inline)) {
      Vec x[kVectors];
      TSFAST_UNROLL
      for (int v = 0; v < kVectors; ++v) x[v] = in_register(load(input + v * kLanes));
      input = opaque(input + tap_step);
      TSFAST_UNROLL
      for (int r = 0; r < kRows; ++r) {
        const Vec w = splat(weights[r][tap]);
        TSFAST_UNROLL
        for (int v = 0; v < kVectors; ++v) sums[r][v] = in_register(sums[r][v] + w * x[v]);
      }
    };
    Index left = conv.channels;
    do {
      if constexpr (kTaps > 0) {
        TSFAST_UNROLL
        for (int tap = 0; tap < kTaps; ++tap) add_tap(tap);
      } else {
        for (Index tap = 0; tap < taps; ++tap) add_tap(tap);
      }
      TSFAST_UNROLL
      for (int r = 0; r < kRows; ++r) weights[r] = opaque(weights[r] + weight_step);
      input += input_step;
    } while (--left > 0);
    const auto write = [&](bool accumulates) __attribute__((always_inline)) {
      float* to = output;
      TSFAST_UNROLL
      for (int r = 0; r < kRows; ++r, to = opaque(to + output_stride)) {
        TSFAST_UNROLL
        for (int v = 0; v < kVectors; ++v) {
          store(to + v * kLanes, accumulates ? sums[r][v] + load(to + v * kLanes) : sums[r][v]);
        }
      }
    };
    conv.accumulates ? write(true) : write(false);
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
void dot_tile(const float* rows, Index row_stride, const float* const* columns, Range span,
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

  // Columns [first, first + wanted). Past the last column, the last one repeats.
  void take(Index first, Index wanted, const float** columns) const {
    Index channel = first ? first / taps : 0, tap = first - channel * taps;
    for (Index i = 0; i < wanted; ++i) {
      columns[i] = input + channel * input_stride + tap * tap_step;
      if (first + i + 1 < count() && ++tap == taps) ++channel, tap = 0;
    }
  }
};

// out[row][column] += the inner product of the two over `positions` floats.
inline void add_inner_products(const float* rows, Index row_stride, Index row_count,
                               const TapColumns& columns, Index positions, float* out) {
  // A tile's rows stay in L1 while the columns pass. The chunk also bounds a sum's rounding error.
  constexpr Index kChunk = 1024, kColumns = 128;
  const Index tiles = ceil_div(row_count, kMaxDotRows), width = columns.count();
  const float* pointers[kColumns];
  for (Index first = 0; first < width; first += kColumns) {
    const Index used = std::min(kColumns, width - first);
    columns.take(first, round_up(used, 4), pointers);
    for (Index begin = 0; begin < positions; begin += kChunk) {
      const Range span{begin, std::min(positions, begin + kChunk)};
      for (Index left = tiles, row = 0; left > 0; --left) {
        with_constant<kMaxDotRows>(ceil_div(row_count - row, left), [&](auto count) {
          for (Index column = 0; column < used; column += 4) {
            dot_tile<count>(rows + row * row_stride, row_stride, pointers + column, span,
                            out + row * width + first + column, width, used - column);
          }
          row += count;
        });
      }
    }
  }
}

}  // namespace tsfast::TSFAST_ISA

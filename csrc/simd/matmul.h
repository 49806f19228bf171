// The two register-tiled products that the compute-bound kernels are made of.
#pragma once

#include "simd/vec.h"

namespace tsfast::TSFAST_ISA {

// out[row][p] = bias[row] + sum over channel and tap of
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
};

constexpr int kMaxTileRows = kRegisters == 32 ? 7 : 6;

// As many vectors as fit in the registers beside `rows` accumulators each.
constexpr int tile_vectors(int rows) {
  if (kRegisters == 32) return rows <= 3 ? 6 : rows <= 6 ? 4 : 3;
  return rows == 1 ? 6 : rows == 2 ? 4 : rows <= 4 ? 3 : 2;
}

// Whole tiles of kRows x kVectors from position p on. Returns the first position left over.
template <int kRows, int kVectors, class Emit>
Index convolve_tiles(const Convolution& conv, Index row, Index p, Index end, const Emit& emit) {
  const Index row_stride = conv.weight_row_stride, tap_step = conv.tap_step, taps = conv.taps;
  for (; p + (kVectors - 1) * kLanes < end; p += kVectors * kLanes) {
    Vec sums[kRows][kVectors];
    TSFAST_UNROLL
    for (int r = 0; r < kRows; ++r) {
      const Vec bias = conv.bias ? splat(conv.bias[row + r]) : Vec{};
      TSFAST_UNROLL
      for (int v = 0; v < kVectors; ++v) sums[r][v] = bias;
    }
    const float* weight = conv.weight + row * row_stride;
    const float* input = conv.input + p;
    const Index weight_skip = conv.weight_channel_stride - taps;
    const Index input_skip = conv.input_stride - taps * tap_step;
    Index channels_left = conv.channels;
    do {
      const float* const last = weight + taps;
      do {
        Vec x[kVectors];
        TSFAST_UNROLL
        for (int v = 0; v < kVectors; ++v) x[v] = load(input + v * kLanes);
        TSFAST_UNROLL
        for (int r = 0; r < kRows; ++r) {
          const Vec w = splat(weight[r * row_stride]);
          TSFAST_UNROLL
          for (int v = 0; v < kVectors; ++v) sums[r][v] += w * x[v];
        }
        input += tap_step;
      } while (++weight != last);
      weight += weight_skip;
      input += input_skip;
    } while (--channels_left);
    TSFAST_UNROLL
    for (int r = 0; r < kRows; ++r) {
      TSFAST_UNROLL
      for (int v = 0; v < kVectors; ++v) emit(row + r, p + v * kLanes, sums[r][v]);
    }
  }
  if constexpr (kVectors > 1) {
    if (p < end) return convolve_tiles<kRows, (kVectors + 1) / 2>(conv, row, p, end, emit);
  }
  return p;
}

// Calls emit(row, p, vector) for every vector that starts below `positions`. So the input must be
// readable, and the output writable, up to the end of that last vector.
template <class Emit>
void convolve(const Convolution& conv, Range rows, Index positions, const Emit& emit) {
  // All rows visit a chunk of the input while it is in cache. Large weights do not stay in L1
  // between chunks, so they get longer chunks.
  const bool large = rows.size() * conv.channels * conv.taps > 4096;
  const Index chunk = large ? 384 : 12 * kLanes;
  const Index tiles = ceil_div(rows.size(), kMaxTileRows);
  if (tiles == 0) return;
  const Index height = rows.size() / tiles, taller = rows.size() % tiles;
  for (Index begin = 0; begin < positions; begin += chunk) {
    const Index end = std::min(positions, begin + chunk);
    for (Index tile = 0, row = rows.begin; tile < tiles; ++tile) {
      with_constant<kMaxTileRows>(height + (tile < taller), [&](auto count) {
        convolve_tiles<count, tile_vectors(count)>(conv, row, begin, end, emit);
        row += count;
      });
    }
  }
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
      Vec b = read(columns[c] + p);
#if defined(__AVX2__) && TSFAST_LANES == 8
      asm("" : "+x"(b));  // GCC would otherwise load it again for each row.
#endif
      TSFAST_UNROLL
      for (int r = 0; r < kRows; ++r) sums[r][c] += a[r] * b;
    }
  };
  Index p = span.begin;
  for (; p + kLanes <= span.end; p += kLanes) accumulate(p, [](const float* at) { return load(at); });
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

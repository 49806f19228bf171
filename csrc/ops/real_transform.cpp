// real_transform: a short real DFT over time and its inverse, as products.
//
// Steps t and N - t share a cosine and have opposite sines. Folding them into a sum and a
// difference halves the work, and leaves two M x M products with vectors along the channels.
#include "declared/real_transform.h"
#include "simd/convolve.h"
#include "simd/copy.h"

namespace tsfast::TSFAST_ISA {
namespace {

using declared::real_transform::Call;

constexpr Index kWidth = 96;  // Channels at a time.

// A thread's rows: the steps, their sums and differences in turn, and the spectrum's 2M parts.
struct Buffers {
  Rows steps, folded, spectrum;
};

// Rows 2i + part of `to` = basis[part] times rows 2j + part of `from`.
void apply_basis(const Tensor& bases, bool inverse, Rows from, Rows to, Index width) {
  const Index size = bases.size[2];
  for (Index part = 0; part < 2; ++part) {
    convolve({bases.data + (2 * inverse + part) * size * size, size, 0, nullptr, from[part], 0,
              2 * from.stride, 1, size, to[part], 2 * to.stride},
             {0, size}, width);
  }
}

// Calls body(signal as [time][channel], spectra as [part][channel], channels, buffers).
template <class Body>
void for_each_tile(const Call& call, const Tensor& signal, const Tensor& spectra,
                   const Body& body) {
  const Index length = signal.size[1], channels = signal.size[2], parts = spectra.size[2];
  const Index per_sample = ceil_div(channels, kWidth), tiles = signal.size[0] * per_sample;
  const Index stride = padded_row(std::min(channels, kWidth));
  const int threads =
      threads_for(call.threads, tiles, 1.0 * signal.count * (10 + parts / 4) / kLanes);
  const Scratch scratch((length + 2 * parts) * stride, threads);
  parallel(threads, [&](Team team) {
    const Rows rows{scratch[team.rank], stride};
    const Range mine = team.share(tiles);
    for (Index tile = mine.begin; tile < mine.end; ++tile) {
      const Index sample = tile / per_sample, first = tile % per_sample * kWidth;
      const Index width = std::min(kWidth, channels - first);
      prefetch(slice(spectra, sample).at(first, 0), width * parts);
      for (Index t = 0; t < length; ++t) prefetch(slice(signal, sample).at(t, first), width);
      body(slice(signal, sample).from(0, first), slice(spectra, sample).from(first, 0).transposed(),
           width, Buffers{rows, rows.from(length), rows.from(length + parts)});
    }
  });
}

void analyse(const Call& call, const Tensor& source, const Tensor& target) {
  const Index length = source.size[1], parts = target.size[2];
  for_each_tile(call, source, target,
                [&](Matrix signal, Matrix spectra, Index width, Buffers rows) {
                  copy_matrix(matrix_of(rows.steps), signal, length, width);
                  for (Index t = 0; 2 * t < parts; ++t) {
                    const bool paired = t > 0 && 2 * t < length;
                    for (Index c = 0; c < width; c += kLanes) {
                      const Vec early = load(rows.steps[t] + c),
                                late = paired ? load(rows.steps[length - t] + c) : Vec{};
                      store(rows.folded[2 * t] + c, early + late);
                      store(rows.folded[2 * t + 1] + c, early - late);
                    }
                  }
                  apply_basis(call.args.bases, false, rows.folded, rows.spectrum, width);
                  copy_matrix(spectra, matrix_of(rows.spectrum), parts, width);
                });
}

void synthesise(const Call& call, const Tensor& source, const Tensor& target) {
  const Index length = target.size[1], parts = source.size[2];
  for_each_tile(call, target, source,
                [&](Matrix signal, Matrix spectra, Index width, Buffers rows) {
                  copy_matrix(matrix_of(rows.spectrum), spectra, parts, width);
                  apply_basis(call.args.bases, true, rows.spectrum, rows.folded, width);
                  for (Index t = 0; 2 * t < parts; ++t) {
                    for (Index c = 0; c < width; c += kLanes) {
                      const Vec cosines = load(rows.folded[2 * t] + c),
                                sines = load(rows.folded[2 * t + 1] + c);
                      if (t > 0) store_first(signal.at(length - t, c), cosines - sines, width - c);
                      store_first(signal.at(t, c), cosines + sines, width - c);
                    }
                  }
                });
}

void forward(const Call& call) {
  (call.args.inverse ? synthesise : analyse)(call, call.args.source, call.outputs.target);
}

void backward(const Call& call) {
  (call.args.inverse ? analyse : synthesise)(call, call.outputs.target, call.grads.source);
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(real_transform, forward, backward)

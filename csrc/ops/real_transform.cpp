// real_transform: a short real DFT over time and its inverse, between tensors of any strides.
#include "declared/real_transform.h"
#include "layers/fourier.h"

namespace tsfast::TSFAST_ISA {
namespace {

using declared::real_transform::Call;

constexpr Index kWidth = 96;  // Channels at a time.

// Some channels of one sample, as [time][channel] and [part][channel], and a thread's room.
struct Tile {
  Matrix signal, spectra;
  Index width;
  Rows steps, folded, spectrum;
};

template <class Body>
void for_each_tile(const Call& call, const Tensor& signal, const Tensor& spectra,
                   const Body& body) {
  const Index length = signal.size[1], channels = signal.size[2], parts = spectra.size[2];
  const Index per_sample = ceil_div(channels, kWidth), tiles = signal.size[0] * per_sample;
  const Index stride = padded_row(std::min(channels, kWidth));
  const int threads =
      threads_for(call.threads, tiles, 1.0 * signal.count * (10 + parts / 4) / kLanes);
  const Scratch scratch((length + 2 * parts) * stride, threads);
  const Fourier fourier(length);
  parallel(threads, [&](Team team) {
    const Rows rows{scratch[team.rank], stride};
    const Range mine = team.share(tiles);
    for (Index tile = mine.begin; tile < mine.end; ++tile) {
      const Index sample = tile / per_sample, first = tile % per_sample * kWidth;
      const Index width = std::min(kWidth, channels - first);
      prefetch(slice(spectra, sample).at(first, 0), width * parts);
      for (Index t = 0; t < length; ++t) prefetch(slice(signal, sample).at(t, first), width);
      body(fourier, Tile{slice(signal, sample).from(0, first),
                         slice(spectra, sample).from(first, 0).transposed(), width, rows,
                         rows.from(length), rows.from(length + parts)});
    }
  });
}

void analyse(const Call& call, const Tensor& source, const Tensor& target) {
  for_each_tile(call, source, target, [](const Fourier& fourier, const Tile& tile) {
    Rows steps{tile.signal.data, tile.signal.row_stride};
    if (tile.signal.column_stride != 1) {
      copy_matrix(matrix_of(steps = tile.steps), tile.signal, fourier.length, tile.width);
    }
    fourier.analyse(tile.spectrum, steps, tile.width, tile.folded);
    copy_matrix(tile.spectra, matrix_of(tile.spectrum), 2 * fourier.size, tile.width);
  });
}

// The target is contiguous.
void synthesise(const Call& call, const Tensor& source, const Tensor& target) {
  for_each_tile(call, target, source, [](const Fourier& fourier, const Tile& tile) {
    copy_matrix(matrix_of(tile.spectrum), tile.spectra, 2 * fourier.size, tile.width);
    for (Index part = 0; part < 2 * fourier.size; ++part) {
      float* const row = tile.spectrum[part];
      const float weight = fourier.weight(part / 2);
      for_each_vector({0, tile.width}, [&](Index p, Index n) __attribute__((always_inline)) {
        store_first(row + p, load_first(row + p, n) * weight, n);
      });
    }
    fourier.synthesise({tile.signal.data, tile.signal.row_stride}, tile.spectrum, tile.width,
                       tile.folded);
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

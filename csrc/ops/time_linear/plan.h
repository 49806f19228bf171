// How one time_linear call is cut into tiles of samples.
#pragma once

#include <stdexcept>

#include "declared/time_linear.h"
#include "layers/linear.h"

namespace tsfast::TSFAST_ISA::time_linear {

using declared::time_linear::Call;

constexpr Index kTileRows = 192;

class Plan {
 public:
  explicit Plan(const Call& call)
      : args(call.args),
        batch(args.x.size[0]),
        inputs(args.x.size[1]),
        channels(args.x.size[2]),
        clusters(args.assignment ? args.weight.size[0] : 1),
        outputs(args.weight.size[args.assignment ? 1 : 0]),
        threads(threads_for(call.threads, batch,
                            1.0 * batch * channels * (inputs + 8) * (outputs + 8) / kLanes / 2)),
        is_wide(clusters == 1 && channels >= 3 * kLanes),
        tile(is_wide ? 1
                     : tile_size(batch, threads,
                                 tile_rows(kTileRows, inputs * outputs) * clusters / channels)),
        tables_(2 * (channels + clusters + 1)) {
    // A counting sort.
    Index *places = tables_.as<Index>(), *starts = places + channels;
    const auto cluster_of = [&](Index c) {
      const Index cluster = args.assignment ? args.assignment.as<Index>()[c] : 0;
      if (cluster < 0 || cluster >= clusters) {  // In a graph, Python could not check this.
        throw std::invalid_argument("assignment holds a cluster that weight does not have");
      }
      return cluster;
    };
    std::fill_n(starts, clusters + 1, 0);
    for (Index c = 0; c < channels; ++c) places[c] = starts[cluster_of(c) + 1]++;
    for (Index k = 0; k < clusters; ++k) starts[k + 1] += starts[k];
    for (Index c = 0; c < channels; ++c) places[c] += starts[cluster_of(c)];
  }

  Index place(Index channel) const { return tables_.as<Index>()[channel]; }
  Index start(Index cluster) const { return tables_.as<Index>()[channels + cluster]; }

  // One cluster's part of the weights, or of their gradients.
  Linear layer(float* weight, float* bias, Index cluster) const {
    return {weight ? weight + cluster * outputs * inputs : nullptr,
            bias ? bias + cluster * outputs : nullptr, outputs, inputs};
  }

  const declared::time_linear::Arguments& args;
  const Index batch, inputs, channels, clusters, outputs;
  const int threads;
  const bool is_wide;
  const Index tile;

 private:
  const Scratch tables_;
};

}  // namespace tsfast::TSFAST_ISA::time_linear

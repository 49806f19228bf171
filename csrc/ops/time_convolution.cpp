// time_convolution: a dilated convolution over time with zero padding, in the [time][channel]
// layout.
//
// Vectors run along the maps and the activations are broadcast, so nothing is transposed but the
// weights. The gradient of x is the same convolution of the incoming gradient, with the taps
// reversed and channels and maps swapped.
#include "declared/time_convolution.h"
#include "simd/convolve.h"
#include "simd/copy.h"

namespace tsfast::TSFAST_ISA {
namespace {

using declared::time_convolution::Call;

constexpr int kRows = 6;
constexpr Index kPanel = tile_vectors(kRows) * kLanes;  // Maps at a time.
constexpr Index kTileRows = 288;

// Some steps of some samples. In scratch, step t of sample s is row t * samples + s, so that a tap
// is one offset for all rows, however short the series.
struct Tile {
  Range samples, steps;
  Index rows() const { return samples.size() * steps.size(); }
};

struct Plan {
  explicit Plan(const Call& call)
      : batch(call.args.x.size[0]),
        length(call.args.x.size[1]),
        maps(call.args.weight.size[0]),
        channels(call.args.weight.size[1]),
        taps(call.args.weight.size[2]),
        dilation(call.args.dilation),
        reach(dilation * (taps - 1)),
        steps(ceil_div(length, ceil_div(length, std::max(kTileRows, reach)))),
        samples(std::clamp<Index>(kTileRows / (length + reach), 1, ceil_div(batch, call.threads))),
        threads(threads_for(call.threads, tiles(),
                            0.5 * batch * length * taps * channels * ceil_div(maps, kLanes))) {}

  Index tiles() const { return ceil_div(batch, samples) * ceil_div(length, steps); }
  Index buffer_floats() const { return (steps + reach) * samples * stride(); }
  Index stride() const { return padded_row(std::max(maps, channels)); }

  template <class Body>
  void for_each_tile(Team team, const Body& body) const {
    const Index per_group = ceil_div(length, steps);
    const Range mine = team.share(tiles());
    for (Index i = mine.begin; i < mine.end; ++i) {
      const Index sample = i / per_group * samples, step = i % per_group * steps;
      body(Tile{{sample, std::min(batch, sample + samples)},
                {step, std::min(length, step + steps)}});
    }
  }

  const Index batch, length, maps, channels, taps, dilation, reach, steps, samples;
  const int threads;
};

// A tile of `from`, starting `before` steps early and `reach` steps longer, with zeros outside.
void gather(const Plan& plan, Tile tile, const Tensor& from, Index before, Rows to) {
  const Index count = tile.samples.size(), first = tile.steps.begin - before;
  const Index steps = tile.steps.size() + plan.reach;
  const Index begin = std::max<Index>(-first, 0), end = std::min(steps, plan.length - first);
  fill(to[0], 0, begin * count * to.stride);
  fill(to[end * count], 0, (steps - end) * count * to.stride);
  for (Index s = 0; s < count; ++s) {
    copy_matrix({to[begin * count + s], count * to.stride, 1},
                slice(from, tile.samples.begin + s).from(first + begin, 0), end - begin,
                from.size[2]);
  }
}

// Weights as [panel][input][tap][output within the panel].
class Filters {
 public:
  Filters(const Plan& plan, Index inputs, Index outputs)
      : plan_(plan),
        inputs_(inputs),
        outputs_(outputs),
        packed_(round_up(outputs, kPanel) * inputs * plan.taps) {}

  // Calls body(panel, first output, outputs) for this thread's panels.
  template <class Body>
  void pack(Team team, const Body& body) const {
    const Range mine = team.share(ceil_div(outputs_, kPanel));
    for (Index first = mine.begin * kPanel; first < mine.end * kPanel; first += kPanel) {
      const Index width = std::min(kPanel, outputs_ - first);
      if (width < kPanel) fill(panel(first), 0, inputs_ * plan_.taps * kPanel);
      body(panel(first), first, width);
    }
    team.barrier();
  }

  void apply(Tile tile, Rows from, Rows sums, const float* bias, const Tensor& to) const {
    const Index count = tile.samples.size(), rows = tile.rows();
    for (Index first = 0; first < outputs_; first += kPanel) {
      // The product's "channels" are this convolution's taps, and its "taps" are the inputs.
      const Convolution product{from.data,
                                from.stride,
                                plan_.dilation * count * from.stride,
                                nullptr,
                                panel(first),
                                kPanel,
                                plan_.taps * kPanel,
                                plan_.taps,
                                inputs_,
                                sums.data + first,
                                sums.stride};
      for (Index row = 0; row < rows; row += kRows) {
        convolve_rows(product, {row, std::min(rows, row + kRows)},
                      {0, std::min(kPanel, outputs_ - first)});
      }
    }
    for (Index s = 0; s < count; ++s) {
      for (Index t = 0; t < tile.steps.size(); ++t) {
        float* row = slice(to, tile.samples.begin + s).at(tile.steps.begin + t, 0);
        for (Index c = 0; c < outputs_; c += kLanes) {
          const Vec shift = bias ? load_first(bias + c, outputs_ - c) : Vec{};
          store_first(row + c, load(sums[t * count + s] + c) + shift, outputs_ - c);
        }
      }
    }
  }

 private:
  float* panel(Index first) const { return packed_[0] + first * inputs_ * plan_.taps; }

  const Plan& plan_;
  const Index inputs_, outputs_;
  const Scratch packed_;
};

void forward(const Call& call) {
  const Plan plan(call);
  const Filters filters(plan, plan.channels, plan.maps);
  const Scratch inputs(plan.buffer_floats(), plan.threads),
      sums(plan.buffer_floats(), plan.threads);
  const Index fan_in = plan.channels * plan.taps;
  parallel(plan.threads, [&](Team team) {
    filters.pack(team, [&](float* panel, Index first, Index width) {
      copy_matrix({panel, kPanel, 1}, {call.args.weight.data + first * fan_in, 1, fan_in}, fan_in,
                  width);
    });
    const Rows x{inputs[team.rank], plan.stride()};
    plan.for_each_tile(team, [&](Tile tile) {
      gather(plan, tile, call.args.x, plan.reach / 2, x);
      filters.apply(tile, x, {sums[team.rank], x.stride}, call.args.bias.data, call.outputs.y);
    });
  });
}

// totals[channel * taps + tap][map] += the sum over rows of x[row + tap's offset][channel]
// g[row][map]
void add_weight_gradient(const Plan& plan, Tile tile, Rows x, Rows g, Rows totals) {
  for (Index first = 0; first < plan.maps; first += kPanel) {
    for (Index tap = 0; tap < plan.taps; ++tap) {
      const Convolution product{x[tap * plan.dilation * tile.samples.size()],
                                1,
                                x.stride,
                                nullptr,
                                g.data + first,
                                g.stride,
                                0,
                                tile.rows(),
                                1,
                                totals[tap] + first,
                                plan.taps * totals.stride,
                                true};
      for (Index c = 0; c < plan.channels; c += kRows) {
        convolve_rows(product, {c, std::min(plan.channels, c + kRows)},
                      {0, std::min(kPanel, plan.maps - first)});
      }
    }
  }
}

void backward(const Call& call) {
  const Plan plan(call);
  const Tensor &grad_x = call.grads.x, &grad_weight = call.grads.weight,
               &grad_bias = call.grads.bias;
  const Index fan_in = plan.channels * plan.taps, after = plan.reach - plan.reach / 2;
  const Index stride = padded_row(plan.maps), weight_rows = grad_weight ? fan_in : 0;
  const Filters filters(plan, plan.maps, grad_x ? plan.channels : 0);
  const Scratch incoming(plan.buffer_floats(), plan.threads),
      work(plan.buffer_floats(), plan.threads);
  const Scratch totals((weight_rows + 1) * stride, plan.threads);  // The bias's row is the last.
  parallel(plan.threads, [&](Team team) {
    filters.pack(team, [&](float* panel, Index first, Index width) {
      for (Index map = 0; map < plan.maps; ++map) {
        float* last_tap = call.args.weight.data + map * fan_in + (first + 1) * plan.taps - 1;
        copy_matrix({panel + map * plan.taps * kPanel, kPanel, 1}, {last_tap, -1, plan.taps},
                    plan.taps, width);
      }
    });
    const Rows g{incoming[team.rank], plan.stride()}, x{work[team.rank], g.stride};
    const Rows mine{totals[team.rank], stride};
    fill(mine.data, 0, (weight_rows + 1) * stride);
    plan.for_each_tile(team, [&](Tile tile) {
      gather(plan, tile, call.outputs.y, after, g);
      if (grad_x) filters.apply(tile, g, x, nullptr, grad_x);
      const Rows own = g.from(after * tile.samples.size());
      if (grad_weight) {
        gather(plan, tile, call.args.x, plan.reach / 2, x);
        add_weight_gradient(plan, tile, x, own, mine);
      }
      for (Index map = 0; grad_bias && map < plan.maps; map += kLanes) {
        Vec total = {};
        for (Index row = 0; row < tile.rows(); ++row) total += load(own[row] + map);
        add_to(mine[weight_rows] + map, total);
      }
    });
    team.barrier();
    const Range rows = team.share(weight_rows + 1);
    for (int rank = 1; rank < team.size; ++rank) {
      for (Index i = rows.begin * stride; i < rows.end * stride; i += kLanes) {
        add_to(totals[0] + i, load(totals[rank] + i));
      }
    }
    if (const Index count = std::min(rows.end, weight_rows) - rows.begin; count > 0) {
      copy_matrix({grad_weight.data + rows.begin, fan_in, 1},
                  {totals[0] + rows.begin * stride, 1, stride}, plan.maps, count);
    }
    if (grad_bias && team.rank == team.size - 1) {
      copy(grad_bias.data, totals[0] + weight_rows * stride, plan.maps);
    }
  });
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(time_convolution, forward, backward)

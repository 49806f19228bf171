// segment_shuffle: a stack of S3 layers, one sample at a time while it is in cache.
//
// A sample is one flat run of floats, and a layer owns its end. With g the gradient of a layer's
// output, G[j][k] = <g_j, x_k> and w = w_shuffled:
//   d x_k = w g_{position of k} + w_original g_k
//   d logit[j][k] = P[j][k] (w G[j][k] - sum over m of P[j][m] w G[j][m]) / temperature
//   d s_k = sum over j of (n - 1 - 2j) d logit[j][k] - sum over m of sign(s_k - s_m) (D_k + D_m)
// where P is the NeuralSort relaxation and D_k sums d logit over its rows.
//
// Where segments are too short to fill vectors, a run holds several samples, float by float in
// turn. That is one sample with more channels, so the layers need not know.
#include "declared/segment_shuffle.h"
#include "simd/convolve.h"
#include "simd/copy.h"
#include "simd/wide.h"

namespace tsfast::TSFAST_ISA {
namespace {

using declared::segment_shuffle::Call;

// All segments advance together by this many floats, so that the second read of each hits the
// cache.
constexpr Index kChunk = 1024;
// Segments of fewer floats than this are short.
constexpr Index kShort = 16;

Index samples_per_run(const Call& call) {
  const Tensor& x = call.args.x;
  if (x.size[0] < kLanes) return 1;
  for (Index index = 0; index < call.args.segments.count; ++index) {
    const Index size = x.size[1] / call.args.segments[index] * x.size[2];
    if (size > 0 && size < kShort) return x.size[0] < 8 * kLanes ? kLanes : 4 * kLanes;
  }
  return 1;
}

struct Layer {
  Index index;  // Among all layers, skipped ones included.
  Index segments, size;
  Index start;  // Floats of the run before its first segment.
  Index first_score, first_product;
  const Index* source;    // Output segment j is input segment source[j].
  const Index* position;  // The inverse.
};

class Stack {
 public:
  explicit Stack(const Call& call)
      : samples(samples_per_run(call)),
        runs(ceil_div(call.args.x.size[0], samples)),
        length(call.args.x.size[1]),
        channels(call.args.x.size[2] * samples),
        floats(length * channels),
        layers_(call.args.segments.count * sizeof(Layer) / sizeof(float)),
        orders_(4 * call.args.scores.count) {
    Index steps = length, first_score = 0;
    for (Index index = 0; index < call.args.segments.count; ++index) {
      const Index segments = call.args.segments[index];
      if (segments <= steps) {
        steps -= steps % segments;
        Index* source = orders_.as<Index>() + 2 * first_score;
        sort(call.args.scores.data + first_score, segments, source, source + segments);
        layers_.as<Layer>()[depth++] = {index,
                                        segments,
                                        steps / segments * channels,
                                        (length - steps) * channels,
                                        first_score,
                                        products,
                                        source,
                                        source + segments};
        products += segments * segments;
      }
      first_score += segments;
    }
    untouched = (length - steps) * channels;
    threads = threads_for(call.threads, runs, 4.0 * runs * floats * (depth + 1) / kLanes);
  }

  const Layer& operator[](Index i) const { return layers_.as<Layer>()[i]; }

  bool is_flat(const Tensor& tensor) const { return samples == 1 && is_dense(tensor); }

  // A run of the tensor: in place, or copied to `spare`. Samples past the batch are zeros.
  const float* flat(const Tensor& tensor, Index run, float* spare) const {
    if (is_flat(tensor)) return slice(tensor, run).data;
    const Index first = run * samples, count = std::min(samples, tensor.size[0] - first);
    if (count < samples) fill(spare, 0, floats);
    if (is_dense(tensor)) {
      copy_matrix({spare, samples, 1}, {slice(tensor, first).data, 1, tensor.stride[0]},
                  floats / samples, count);
      return spare;
    }
    for (Index i = 0; i < count; ++i) {
      copy_matrix({spare + i, channels, samples}, slice(tensor, first + i), length, tensor.size[2]);
    }
    return spare;
  }

  // Where to compute a run of a result. `finish` then puts it in place, if it is not there.
  float* target(const Tensor& result, Index run, float* spare) const {
    return samples == 1 ? result.data + run * floats : spare;
  }
  void finish(const Tensor& result, Index run, float* computed) const {
    if (samples == 1) return;
    const Index each = floats / samples, count = std::min(samples, result.size[0] - run * samples);
    copy_matrix({result.data + run * floats, each, 1}, {computed, 1, samples}, count, each);
  }

  const Index samples, runs, length, channels, floats;
  Index depth = 0, products = 0, untouched;
  int threads;

 private:
  static bool is_dense(const Tensor& tensor) {
    return tensor.stride[1] == tensor.size[2] && (tensor.stride[2] == 1 || tensor.size[2] == 1);
  }

  // Stable and descending, with NaN first, as torch.argsort has it.
  static void sort(const float* scores, Index count, Index* source, Index* position) {
    for (Index k = 0; k < count; ++k) source[k] = k;
    std::sort(source, source + count, [scores](Index a, Index b) {
      const bool a_is_nan = scores[a] != scores[a], b_is_nan = scores[b] != scores[b];
      if (a_is_nan != b_is_nan) return a_is_nan;
      return a_is_nan || scores[a] == scores[b] ? a < b : scores[a] > scores[b];
    });
    for (Index j = 0; j < count; ++j) position[source[j]] = j;
  }

  const Scratch layers_, orders_;
};

// Segment j of `to` = stitch[0] * segment order[j] + stitch[1] * segment j + bias, within a span.
void mix(const Layer& layer, const Index* order, const float* stitch, float bias, const float* from,
         float* to, Range span) {
  const float shuffled = stitch[0], original = stitch[1];
  for (Index j = 0; j < layer.segments; ++j) {
    const float* moved = from + layer.start + order[j] * layer.size;
    const float* kept = from + layer.start + j * layer.size;
    float* out = to + layer.start + j * layer.size;
    for_each_vector(span, [&](Index p, Index count) __attribute__((always_inline)) {
      const Vec y = shuffled * load_first(moved + p, count) + bias;
      store_first(out + p, y + original * load_first(kept + p, count), count);
    });
  }
}

void run_layer(const Call& call, const Layer& layer, const float* from, float* to) {
  const float* stitch = call.args.stitch.data + 3 * layer.index;
  for (Index p = 0; p < layer.size; p += kChunk) {
    mix(layer, layer.source, stitch, stitch[2], from, to, {p, std::min(layer.size, p + kChunk)});
  }
}

void forward(const Call& call) {
  const Stack stack(call);
  const Index floats = round_up(stack.floats, 16);
  const Scratch gathered(stack.is_flat(call.args.x) ? 0 : floats, stack.threads);
  const Scratch between(std::clamp<Index>(stack.depth - 1, 0, 2) * floats, stack.threads);
  const Scratch computed(stack.samples == 1 ? 0 : floats, stack.threads);
  parallel(stack.threads, [&](Team team) {
    const Range mine = team.share(stack.runs);
    for (Index run = mine.begin; run < mine.end; ++run) {
      const float* from = stack.flat(call.args.x, run, gathered[team.rank]);
      float* y = stack.target(call.outputs.y, run, computed[team.rank]);
      copy(y, from, stack.depth ? stack.untouched : stack.floats);
      for (Index i = 0; i < stack.depth; ++i) {
        float* to = i + 1 == stack.depth ? y : between[team.rank] + i % 2 * floats;
        run_layer(call, stack[i], from, to);
        from = to;
      }
      stack.finish(call.outputs.y, run, y);
    }
  });
}

// One thread's sums for the gradients of the stitch and the scores. Null where not needed.
struct Sums {
  double* stitch;
  float* products;
};

void add_stitch_gradient(const Layer& layer, const float* x, const float* grad, Range span,
                         double* totals) {
  Wide wide[3];
  for (Index k = 0; k < layer.segments; ++k) {
    const float* input = x + layer.start + k * layer.size;
    const float* moved = grad + layer.start + layer.position[k] * layer.size;
    const float* kept = grad + layer.start + k * layer.size;
    Vec sums[3] = {};
    for_each_vector(span, [&](Index p, Index count) __attribute__((always_inline)) {
      const Vec value = load_first(input + p, count), g = load_first(kept + p, count);
      sums[0] += value * load_first(moved + p, count);
      sums[1] += value * g;
      sums[2] += g;
    });
    TSFAST_UNROLL
    for (int i = 0; i < 3; ++i) wide[i] += Wide(sums[i]);
  }
  for (int i = 0; i < 3; ++i) totals[i] += wide[i].total();
}

// `x` is the layer's input, and `to`, if not null, receives its gradient.
void undo_layer(const Call& call, const Layer& layer, const float* x, const float* grad, float* to,
                Sums sums) {
  for (Index p = 0; p < layer.size; p += kChunk) {
    const Range span{p, std::min(layer.size, p + kChunk)};
    if (sums.stitch) add_stitch_gradient(layer, x, grad, span, sums.stitch + 3 * layer.index);
    if (to) mix(layer, layer.position, call.args.stitch.data + 3 * layer.index, 0, grad, to, span);
    if (sums.products) {
      add_inner_products(grad + layer.start + p, layer.size, layer.segments,
                         {x + layer.start + p, layer.size, 0, layer.segments, 1}, span.size(),
                         sums.products + layer.first_product);
    }
  }
}

void write_score_gradient(const Call& call, const Layer& layer, const float* products) {
  const Index n = layer.segments;
  const float* scores = call.args.scores.data + layer.first_score;
  const double temperature = call.args.temperature, weight = call.args.stitch.data[3 * layer.index];
  const Scratch scratch(2 * n, 4);
  double *spread = scratch.as<double>(0), *row = scratch.as<double>(1);
  double *column_sums = scratch.as<double>(2), *result = scratch.as<double>(3);
  for (Index k = 0; k < n; ++k) {
    spread[k] = column_sums[k] = result[k] = 0;
    for (Index m = 0; m < n; ++m) spread[k] += std::abs(double{scores[k]} - scores[m]);
  }
  for (Index j = 0; j < n; ++j, products += n) {
    const double rank = n - 1 - 2 * j,
                 peak = rank * scores[layer.source[j]] - spread[layer.source[j]];
    double total = 0, expected = 0;
    for (Index k = 0; k < n; ++k) {
      row[k] = __builtin_expf((rank * scores[k] - spread[k] - peak) / temperature);
      total += row[k];
      expected += row[k] * products[k];
    }
    const double scale = weight / (total * temperature), mean = expected / total;
    for (Index k = 0; k < n; ++k) {
      const double grad_logit = scale * row[k] * (products[k] - mean);
      result[k] += rank * grad_logit;
      column_sums[k] += grad_logit;
    }
  }
  for (Index k = 0; k < n; ++k) {
    for (Index m = 0; m < n; ++m) {
      result[k] -=
          ((scores[k] > scores[m]) - (scores[k] < scores[m])) * (column_sums[k] + column_sums[m]);
    }
    call.grads.scores.data[layer.first_score + k] = result[k];
  }
}

void backward(const Call& call) {
  const Stack stack(call);
  const Tensor &grad_x = call.grads.x, &grad_scores = call.grads.scores,
               &grad_stitch = call.grads.stitch;
  const bool needs_inputs = grad_scores || grad_stitch;
  const Index floats = round_up(stack.floats, 16), inner = std::max<Index>(stack.depth - 1, 0);
  const Index products = grad_scores ? stack.products : 0;
  const Scratch gathered_x(stack.is_flat(call.args.x) ? 0 : floats, stack.threads);
  const Scratch gathered_grad(stack.is_flat(call.outputs.y) ? 0 : floats, stack.threads);
  const Scratch inputs(needs_inputs ? inner * floats : 0, stack.threads);
  const Scratch between(std::min<Index>(inner, 2) * floats, stack.threads);
  const Scratch computed(stack.samples == 1 ? 0 : floats, stack.threads);
  const Scratch stitch_sums(2 * grad_stitch.count, stack.threads),
      product_sums(products, stack.threads);
  for (int rank = 0; rank < stack.threads; ++rank) {
    std::fill_n(stitch_sums.as<double>(rank), grad_stitch.count, 0.0);
    fill(product_sums[rank], 0, products);
  }

  parallel(stack.threads, [&](Team team) {
    const Sums sums{grad_stitch ? stitch_sums.as<double>(team.rank) : nullptr,
                    grad_scores ? product_sums[team.rank] : nullptr};
    const Range mine = team.share(stack.runs);
    for (Index run = mine.begin; run < mine.end; ++run) {
      const float* x = needs_inputs ? stack.flat(call.args.x, run, gathered_x[team.rank]) : nullptr;
      const auto input_of = [&](Index i) {
        return i && x ? inputs[team.rank] + (i - 1) * floats : x;
      };
      for (Index i = 0; x && i < inner; ++i) {
        run_layer(call, stack[i], input_of(i), inputs[team.rank] + i * floats);
      }
      const float* incoming = stack.flat(call.outputs.y, run, gathered_grad[team.rank]);
      float* result = grad_x ? stack.target(grad_x, run, computed[team.rank]) : nullptr;
      const float* grad = incoming;
      for (Index i = stack.depth - 1; i >= 0; --i) {
        float* to = i ? between[team.rank] + (i - 1) % 2 * floats : result;
        undo_layer(call, stack[i], input_of(i), grad, to, sums);
        const Index read_from = i ? stack[i - 1].start : 0;
        if (to) fill(to + read_from, 0, stack[i].start - read_from);
        grad = to;
      }
      if (result && stack.depth == 0) copy(result, incoming, stack.floats);
      for_each_vector({0, result ? stack.untouched : 0}, [&](Index p, Index count) {
        store_first(result + p, load_first(result + p, count) + load_first(incoming + p, count),
                    count);
      });
      if (result) stack.finish(grad_x, run, result);
    }
  });

  for (int rank = 1; rank < stack.threads; ++rank) {
    for (Index i = 0; i < grad_stitch.count; ++i)
      stitch_sums.as<double>()[i] += stitch_sums.as<double>(rank)[i];
    for (Index i = 0; i < products; ++i) product_sums[0][i] += product_sums[rank][i];
  }
  for (Index i = 0; i < grad_stitch.count; ++i) grad_stitch.data[i] = stitch_sums.as<double>()[i];
  fill(grad_scores.data, 0, grad_scores.count);
  for (Index i = 0; grad_scores && i < stack.depth; ++i) {
    write_score_gradient(call, stack[i], product_sums[0] + stack[i].first_product);
  }
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(segment_shuffle, forward, backward)

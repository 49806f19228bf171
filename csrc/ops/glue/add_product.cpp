// add_product: the sums, products and copies between two kernels, and all of their gradients.
#include "declared/add_product.h"

#include "simd/copy.h"

namespace tsfast::TSFAST_ISA {
namespace {

using declared::add_product::Call;

// The last two axes. An absent factor is all ones.
Matrix face(const Tensor& tensor, Index i, Index j) {
  static float one = 1;
  if (!tensor) return {&one, 0, 0};
  return {tensor.data + i * tensor.stride[0] + j * tensor.stride[1], tensor.stride[2],
          tensor.stride[3]};
}

TSFAST_INLINE Vec read(Matrix from, Index row, Index p, Index count) {
  const float* start = from.at(row, p);
  if (from.column_stride == 1) return load_first(start, count);
  if (from.column_stride == 0) return splat(*start);
  float lanes[kLanes];
  for (Index lane = 0; lane < count; ++lane) lanes[lane] = start[lane * from.column_stride];
  return load_first(lanes, count);
}

void add_face(Matrix out, Matrix a, Matrix b, Index rows, Index columns, float scale, bool adds) {
  const auto product = [=](Index row, Index p, Index n) __attribute__((always_inline)) {
    return read(a, row, p, n) * read(b, row, p, n) * scale;
  };
  const auto write = [=](float* to, Vec v, Index n) __attribute__((always_inline)) {
    if (out.column_stride == 0) return void(*to = (adds ? *to : 0) + sum(first_lanes(v, n)));
    store_first(to, adds ? v + load_first(to, n) : v, n);
  };
  if (out.row_stride == 0) {
    return for_each_vector({0, columns}, [=](Index p, Index n) __attribute__((always_inline)) {
      Vec total = {};
      for (Index row = 0; row < rows; ++row) total += product(row, p, n);
      write(out.at(0, p), total, n);
    });
  }
  for (Index row = 0; row < rows; ++row) {
    for_each_vector({0, columns}, [=](Index p, Index n) __attribute__((always_inline)) {
      write(out.at(row, p), product(row, p, n), n);
    });
  }
}

void add_all(const Tensor& out, const Tensor& a, const Tensor& b, float scale, bool adds) {
  const bool is_copy = a && !b && scale == 1 && !adds;
  for (Index i = 0; i < out.size[0]; ++i) {
    for (Index j = 0; j < out.size[1]; ++j) {
      if (is_copy) {
        copy_matrix(face(out, i, j), face(a, i, j), out.size[2], out.size[3]);
      } else {
        add_face(face(out, i, j), face(a, i, j), face(b, i, j), out.size[2], out.size[3], scale,
                 adds);
      }
    }
  }
}

// Whether different places along `axis` have no result in common. Sums and the gradients of
// overlapping windows do.
bool writes_once(const Tensor& out, int axis) {
  Index reach = 0;
  for (int inner = axis + 1; inner < 4; ++inner) reach += (out.size[inner] - 1) * out.stride[inner];
  return reach < out.stride[axis];
}

Tensor narrowed(Tensor tensor, int axis, Range part) {
  if (tensor) tensor.data += part.begin * tensor.stride[axis];
  tensor.size[axis] = part.size();
  return tensor;
}

// Threads share the outermost axis, as the kernels around do, so each finds its part in its cache.
void run(const Call& call) {
  const Tensor& out = call.outputs.out;
  int axis = 0;
  while (axis < 3 && out.size[axis] == 1) ++axis;
  const int threads =
      writes_once(out, axis) ? threads_for(call.threads, out.size[axis], 2.0 * out.count) : 1;
  parallel(threads, [&](Team team) {
    const Range mine = team.share(out.size[axis]);
    add_all(narrowed(out, axis, mine), narrowed(call.args.a, axis, mine),
            narrowed(call.args.b, axis, mine), call.args.scale, call.args.adds);
  });
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(add_product, run)

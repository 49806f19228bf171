#include "python/step.h"

#include <atomic>
#include <cmath>
#include <exception>

#include "python/tensors.h"
#include "runtime.h"

namespace py = pybind11;

namespace tsfast::python {
namespace {

constexpr Index kPiece = 4096;  // Of a gradient, which stays in L1 from its sum to its update.

float* data_of(py::handle tensor, Index count) {
  Described seen;
  if (!describe(tensor.ptr(), seen)) throw py::error_already_set();
  if (seen.view.count != count || !seen.view) throw py::value_error("a tensor has the wrong size");
  return seen.view.data;
}

// Null unless it is contiguous, and like the parameter in all else.
float* state_of(PyObject* state, PyObject* name, const Described& like, Index count) {
  PyObject* tensor = PyDict_GetItem(state, name);
  Described seen;
  if (!tensor || !is_plain_tensor(tensor) || !describe(tensor, seen)) return PyErr_Clear(), nullptr;
  const bool is_alike = seen.dtype == like.dtype && seen.device == like.device;
  return is_alike && seen.view.count == count && is_contiguous(seen) ? seen.view.data : nullptr;
}

}  // namespace

struct Step::Work {
  std::vector<float*> given;
  const std::uint64_t* seeds;
  Index floats;
  float* gradient;
  const Scratch& spare;  // Two gradients for each thread: its total, and its latest shard's.
  std::vector<Update> updates;
  const std::vector<std::vector<double>>& options;
  double most_norm;
  std::vector<float> losses;
  std::vector<double> squares;
  std::atomic<bool> has_failed{false};
  std::exception_ptr error = nullptr;

  float* total(int rank) const { return rank ? spare[2 * rank] : gradient; }
};

Step::Step(const py::list& shards, std::vector<std::pair<Index, Index>> given,
           std::vector<Index> seed_rows, std::vector<std::pair<Index, Index>> extents, Entry adam)
    : kept_(shards),
      given_(std::move(given)),
      extents_(std::move(extents)),
      seed_rows_(std::move(seed_rows)),
      adam_(adam) {
  for (const py::handle item : shards) {
    const auto parts = item.cast<py::tuple>();
    shards_.push_back({&parts[0].cast<const Program&>(), parts[1].cast<Index>()});
  }
}

bool Step::read(const py::list& updates, std::vector<Update>& by_extent) const {
  static PyObject* const mean = PyUnicode_InternFromString("exp_avg");
  static PyObject* const square = PyUnicode_InternFromString("exp_avg_sq");
  static PyObject* const step = PyUnicode_InternFromString("step");
  for (const py::handle item : updates) {
    const auto parts = py::reinterpret_borrow<py::tuple>(item);
    const Index extent = parts[0].cast<Index>(), count = extents_.at(extent).second;
    PyObject* const state = parts[2].ptr();
    Described parameter;
    if (!describe(parts[1].ptr(), parameter)) throw py::error_already_set();
    if (!PyDict_Check(state) || parameter.view.count != count) return false;
    const Update own{parameter.view.data, state_of(state, mean, parameter, count),
                     state_of(state, square, parameter, count), state_of(state, step, parameter, 1),
                     parts[3].cast<Index>()};
    if (!own.mean || !own.square || !own.step) return false;
    by_extent[extent] = own;
  }
  return !updates.empty();
}

void Step::take_shards(Work& work, Team team, int kernel_threads) const {
  std::vector<float*> slots;
  std::vector<std::uint64_t> seeds(seed_rows_.size());
  const Range mine = team.share(shards_.size());
  for (Index i = mine.begin; i < mine.end; ++i) {
    const auto [program, first] = shards_[i];
    slots.clear();
    for (std::size_t at = 0; at < given_.size(); ++at) {
      slots.push_back(work.given[at] + first * given_[at].second);
    }
    // The mask's hash adds the row to the seed's low word.
    for (std::size_t at = 0; at < seeds.size(); ++at) {
      const auto low = static_cast<std::uint32_t>(work.seeds[at] + first * seed_rows_[at]);
      seeds[at] = work.seeds[at] >> 32 << 32 | low;
    }
    float *total = work.total(team.rank),
          *own = i == mine.begin ? total : work.spare[2 * team.rank + 1];
    slots.insert(slots.end(), {reinterpret_cast<float*>(seeds.data()), own, &work.losses[i]});
    program->launch(slots, kernel_threads);
    if (own == total) continue;
    for (const auto& [offset, count] : extents_) add_floats(total + offset, own + offset, count);
  }
}

void Step::update(const Work& work, Index extent, Range part) const {
  const Update& own = work.updates[extent];
  if (!own.parameter) return;
  float step = *own.step;  // The kernel counts it up, and several threads may share a tensor.
  float* const starts[] = {own.parameter, work.gradient + extents_[extent].first, own.mean,
                           own.square};
  Tensor tensors[5];
  for (int i = 0; i < 4; ++i)
    tensors[i].data = starts[i] + part.begin, tensors[i].count = part.size();
  tensors[4].data = &step;
  const std::vector<double>& options = work.options[own.group];
  claim_floats(tensors[0].data, part.size());
  adam_.forward(
      {{tensors, 5}, {options.data(), static_cast<Index>(options.size())}, {}, {}, {}, 1});
}

// Calls body(extent, its part, that part's offset) on this thread's share of the flat gradient.
template <class Body>
void Step::for_each_piece(const Work& work, Team team, const Body& body) const {
  const Range lines = team.share(work.floats / 16);
  for (std::size_t i = 0; i < extents_.size(); ++i) {
    const auto [offset, count] = extents_[i];
    const Index end = std::min(16 * lines.end - offset, count);
    for (Index at = std::max<Index>(16 * lines.begin - offset, 0); at < end; at += kPiece) {
      body(i, Range{at, std::min(at + kPiece, end)}, offset + at);
    }
  }
}

// It applies the sum at once, unless that is to be clipped.
void Step::add_up(Work& work, Team team, int copies) const {
  double squares = 0;
  for_each_piece(work, team, [&](Index extent, Range part, Index at) {
    for (int rank = 1; rank < copies; ++rank) {
      add_floats(work.gradient + at, work.total(rank) + at, part.size());
    }
    if (!work.most_norm) return update(work, extent, part);
    squares += sum_of_squares(work.gradient + at, part.size());
  });
  work.squares[team.rank] = squares;
}

void Step::clip(Work& work, Team team) const {
  double squares = 0;
  for (int rank = 0; rank < team.size; ++rank) squares += work.squares[rank];
  const float factor = work.most_norm / (std::sqrt(squares) + 1e-6);  // As clip_grad_norm_ has it.
  for_each_piece(work, team, [&](Index extent, Range part, Index at) {
    if (!(factor >= 1)) scale_floats(work.gradient + at, factor, part.size());
    update(work, extent, part);
  });
}

bool Step::run(const py::list& tensors, py::handle seeds, py::handle gradient, py::handle loss,
               const py::list& updates, const std::vector<std::vector<double>>& options,
               double most_norm, int threads) const {
  if (tensors.size() != given_.size()) throw py::value_error("wrong number of tensors");
  const Index floats = round_up(extents_.back().first + extents_.back().second, 16);
  const bool is_sharded = shards_.size() > 1;
  const int team_size = is_sharded ? threads_for(threads, shards_.size(), INFINITY)
                                   : threads_for(threads, floats / 16, 1.5 * floats);
  const Scratch spare(is_sharded ? floats : 0, 2 * team_size);
  Work work{{},
            seed_rows_.empty()
                ? nullptr
                : reinterpret_cast<std::uint64_t*>(data_of(seeds, seed_rows_.size())),
            floats,
            data_of(gradient, floats),
            spare,
            std::vector<Update>(extents_.size()),
            options,
            most_norm,
            std::vector<float>(shards_.size()),
            std::vector<double>(team_size)};
  for (const py::handle tensor : tensors) {
    work.given.push_back(data_of(tensor, given_[work.given.size()].first));
  }
  float* const result = data_of(loss, 1);
  const bool applies = read(updates, work.updates);
  if (!applies) work.updates.assign(extents_.size(), {});

  const py::gil_scoped_release released;
  if (!is_sharded) take_shards(work, {}, threads);
  const auto take = [&](int stage, Team team) {
    try {
      if (work.has_failed) return;
      if (stage == 0) take_shards(work, team, 1);
      if (stage == 1) add_up(work, team, is_sharded ? team.size : 1);
      if (stage == 2) clip(work, team);
    } catch (...) {
      if (!work.has_failed.exchange(true)) work.error = std::current_exception();
    }
  };
  in_stages(team_size, is_sharded + (most_norm ? 2 : 1),
            [&](int stage, Team team) { take(stage + !is_sharded, team); });
  if (work.error) std::rethrow_exception(work.error);
  for (const Update& own : work.updates) {
    if (own.parameter) *own.step += 1;
  }
  double total = 0;
  for (const float own : work.losses) total += own;
  *result = total;
  return applies;
}

}  // namespace tsfast::python

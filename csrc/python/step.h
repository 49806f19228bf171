// A whole training step in one call. See Note [A step is one call].
#pragma once

#include <pybind11/pybind11.h>

#include <vector>

#include "python/program.h"
#include "threads.h"

namespace tsfast::python {

class Step {
 public:
  // A shard is (program, its first sample). The programs' slots are the given tensors, the seeds,
  // the flat gradient and the loss. `given` has each tensor's (elements, elements in a sample, or 0
  // if all shards share it). `seed_rows` has the rows that each seed's kernel makes of a sample,
  // and `extents` each gradient's (offset, elements).
  Step(const pybind11::list& shards, std::vector<std::pair<Index, Index>> given,
       std::vector<Index> seed_rows, std::vector<std::pair<Index, Index>> extents, Entry adam);

  // An update is (the number of its extent, the parameter, its state's dict, its group), and
  // `options` has the kernel's for each group. A `most_norm` of 0 clips nothing. Returns false if a
  // state is unusual, and has then computed the gradients alone.
  bool run(const pybind11::list& tensors, pybind11::handle seeds, pybind11::handle gradient,
           pybind11::handle loss, const pybind11::list& updates,
           const std::vector<std::vector<double>>& options, double most_norm, int threads) const;

 private:
  struct Shard {
    const Program* program;
    Index first;
  };
  struct Update {
    float *parameter = nullptr, *mean, *square, *step;
    Index group;
  };
  struct Work;

  bool read(const pybind11::list& updates, std::vector<Update>& by_extent) const;
  void take_shards(Work& work, Team team, int kernel_threads) const;
  template <class Body>
  void for_each_piece(const Work& work, Team team, const Body& body) const;
  void add_up(Work& work, Team team, int copies) const;
  void clip(Work& work, Team team) const;
  void update(const Work& work, Index extent, Range part) const;

  const pybind11::list kept_;  // It keeps the programs alive.
  std::vector<Shard> shards_;
  const std::vector<std::pair<Index, Index>> given_, extents_;
  const std::vector<Index> seed_rows_;
  const Entry adam_;
};

}  // namespace tsfast::python

#include "call.h"

#include <stdexcept>

namespace tsfast {

Reader::Reader(List<Tensor> tensors, List<double> numbers, bool may_run_out)
    : tensors_(tensors), numbers_(numbers), may_run_out_(may_run_out) {}

// Each block starts with the address of the one before it.
Reader::~Reader() {
  while (void* block = blocks_) {
    blocks_ = *static_cast<void**>(block);
    ::operator delete(block);
  }
}

void* Reader::allocate(std::size_t bytes) {
  void** block = static_cast<void**>(::operator new(sizeof(void*) + bytes));
  *block = blocks_;
  blocks_ = block;
  return block + 1;
}

void Reader::read(Tensor& tensor) {
  if (tensors_.count > 0) {
    tensor = *tensors_.items++;
    --tensors_.count;
  } else if (!may_run_out_) {
    throw std::invalid_argument("a kernel got fewer tensors than it declares");
  }
}

void Reader::read(List<Index>& rest) {
  const Index count = numbers_.count;
  Index* items = static_cast<Index*>(allocate(count * sizeof(Index)));
  for (Index i = 0; i < count; ++i) read(items[i]);
  rest = {items, count};
}

double Reader::number() {
  if (numbers_.count == 0)
    throw std::invalid_argument("a kernel got fewer options than it declares");
  --numbers_.count;
  return *numbers_.items++;
}

void Reader::expect_end() const {
  if (tensors_.count > 0 || numbers_.count > 0) {
    throw std::invalid_argument("a kernel got more tensors or options than it declares");
  }
}

}  // namespace tsfast

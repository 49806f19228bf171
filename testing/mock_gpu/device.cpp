// What a CPU build of torch lacks in C++ before it accepts "cuda" tensors: a current device and
// stream, an allocator, and a way to give memory another device's name. Python does the rest.
#include <ATen/core/Tensor.h>
#include <ATen/detail/CUDAHooksInterface.h>
#include <c10/core/CPUAllocator.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <torch/library.h>

#include <cstdlib>
#include <utility>

namespace {

constexpr int kDevices = 2;
constexpr std::size_t kAlignment = 512;

// As in CUDA, each thread has its own, and starts on the first device and the default streams.
thread_local struct {
  c10::DeviceIndex device = 0;
  c10::StreamId streams[kDevices] = {};
} current;

c10::Device resolved(c10::Device device) {
  TORCH_CHECK(device.index() < kDevices, "CUDA error: invalid device ordinal");
  return {c10::kCUDA, device.has_index() ? device.index() : current.device};
}

// Work is done when it is issued, so there is nothing to wait for.
class Switch final : public c10::impl::DeviceGuardImplInterface {
  using Device = c10::Device;
  using Stream = c10::Stream;

  c10::DeviceType type() const override { return c10::kCUDA; }
  c10::DeviceIndex deviceCount() const noexcept override { return kDevices; }
  Device getDevice() const override { return resolved(c10::kCUDA); }
  void setDevice(Device device) const override { current.device = resolved(device).index(); }
  void uncheckedSetDevice(Device device) const noexcept override { setDevice(device); }
  Device exchangeDevice(Device device) const override {
    return {c10::kCUDA, std::exchange(current.device, resolved(device).index())};
  }

  Stream getDefaultStream(Device device) const override {
    return Stream(Stream::DEFAULT, resolved(device));
  }
  Stream getStream(Device device) const override {
    return Stream(Stream::UNSAFE, resolved(device), current.streams[resolved(device).index()]);
  }
  Stream exchangeStream(Stream stream) const override {
    c10::StreamId& own = current.streams[stream.device_index()];
    return Stream(Stream::UNSAFE, stream.device(), std::exchange(own, stream.id()));
  }

  bool queryStream(const Stream&) const override { return true; }
  void synchronizeStream(const Stream&) const override {}
  void synchronizeDevice(c10::DeviceIndex) const override {}
  void record(void**, const Stream&, c10::DeviceIndex, c10::EventFlag) const override {}
  void block(void*, const Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
  void synchronizeEvent(void*) const override {}
};
C10_REGISTER_GUARD_IMPL(CUDA, Switch)

class HostMemory final : public c10::Allocator {
  c10::DataPtr allocate(std::size_t bytes) override {
    void* block = nullptr;
    TORCH_CHECK(bytes == 0 || posix_memalign(&block, kAlignment, bytes) == 0, "out of memory");
    return {block, block, std::free, resolved(c10::kCUDA)};
  }
  void copy_data(void* to, const void* from, std::size_t bytes) const override {
    default_copy_data(to, from, bytes);
  }
} host_memory;

// The result shares the tensor's memory and keeps it alive, but is no view of it.
at::Tensor relabelled(const at::Tensor& tensor, c10::Device device) {
  device = device.is_cpu() ? device : resolved(device);
  const c10::Storage& owner = tensor.storage();
  c10::DataPtr data(
      owner.mutable_data(), new c10::Storage(owner),
      [](void* kept) { delete static_cast<c10::Storage*>(kept); }, device);
  c10::Storage storage({}, owner.nbytes(), std::move(data),
                       device.is_cpu() ? c10::GetCPUAllocator() : &host_memory, true);
  const auto key = device.is_cpu() ? c10::DispatchKey::CPU : c10::DispatchKey::CUDA;
  auto result = c10::make_intrusive<c10::TensorImpl>(std::move(storage), key, tensor.dtype());
  result->set_sizes_and_strides(tensor.sizes(), tensor.strides(), tensor.storage_offset());
  result->_set_conj(tensor.is_conj());
  result->_set_neg(tensor.is_neg());
  return at::Tensor(std::move(result));
}

}  // namespace

namespace at {

struct CUDAHooks final : CUDAHooksInterface {
  explicit CUDAHooks(CUDAHooksArgs) {}
  void init() const override {}
  bool hasCUDA() const override { return true; }
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
  int getNumGPUs() const override { return kDevices; }
  DeviceIndex deviceCount() const override { return kDevices; }
  DeviceIndex getCurrentDevice() const override { return current.device; }
  Allocator* getCUDADeviceAllocator() const override { return &host_memory; }
  Allocator* getPinnedMemoryAllocator() const override { return c10::GetCPUAllocator(); }
};
REGISTER_CUDA_HOOKS(CUDAHooks);

}  // namespace at

TORCH_LIBRARY(mock_gpu, library) {
  c10::SetAllocator(c10::kCUDA, &host_memory);
  library.def("relabelled(Tensor tensor, Device device) -> Tensor");
  library.impl("relabelled", c10::DispatchKey::CompositeExplicitAutograd, &relabelled);
  for (const auto key : {c10::DispatchKey::Conjugate, c10::DispatchKey::Negative}) {
    library.impl("relabelled", key, torch::CppFunction::makeFallthrough());
  }
}

extern "C" {
int current_device() { return current.device; }
void select_device(int index) { current.device = index; }
int current_stream(int index) { return current.streams[index]; }
void select_stream(int index, int stream) { current.streams[index] = stream; }
}

// decompose: a moving average, and what it leaves.
#include "declared/decompose.h"
#include "layers/moving_average.h"

namespace tsfast::TSFAST_ISA {
namespace {

using declared::decompose::Call;

class Averager {
 public:
  enum Buffer { kMask, kCounts, kInput, kSeasonal, kTrend, kBuffers };

  explicit Averager(const Call& call)
      : call_(call),
        strips_(call.args.x, call.threads, !call.args.windows, kBuffers, 12),
        ends_(strips_.length * 2 * kLanes, strips_.threads) {}

  template <bool kMasked>
  void forward() const {
    strips_.for_each([&](const Strip& strip) {
      const Rows mask = kMasked ? count_observed(strip) : Rows{}, counts = strip.buffer(kCounts);
      const Rows x = strip.read(call_.args.x, kInput);
      const Rows seasonal = strip.write(call_.outputs.seasonal, kSeasonal);
      const Rows trend = strip.write(call_.outputs.trend, kTrend);
      average<InFloat64, kMasked>(window_of(strip), strip.width, ends_[strip.rank], seasonal, trend,
                                  x, mask, counts);
      strip.commit(call_.outputs.seasonal, seasonal);
      strip.commit(call_.outputs.trend, trend);
    });
  }

  template <bool kMasked>
  void backward() const {
    strips_.for_each([&](const Strip& strip) {
      const Rows mask = kMasked ? count_observed(strip) : Rows{}, counts = strip.buffer(kCounts);
      const Rows seasonal = strip.read(call_.outputs.seasonal, kSeasonal);
      const Rows trend = strip.read(call_.outputs.trend, kTrend);
      const Rows grad = strip.write(call_.grads.x, kInput);
      average_backward<InFloat64, kMasked>(window_of(strip), strip.width, ends_[strip.rank], grad,
                                           seasonal, trend, mask, counts);
      strip.commit(call_.grads.x, grad);
    });
  }

 private:
  Window window_of(const Strip& strip) const {
    const Tensor& windows = call_.args.windows;
    const Index size =
        std::max<Index>(1, windows ? windows.as<Index>()[strip.sample] : call_.args.window);
    return Window::of(size, strips_.length);
  }

  // Leaves the number of observed points in each window, at least 1, in kCounts. Returns the mask.
  Rows count_observed(const Strip& strip) const {
    const Rows mask = strip.read(call_.args.mask, kMask), counts = strip.buffer(kCounts);
    padded_sums<InFloat64>(
        window_of(strip), strip.width, ends_[strip.rank],
        [=](Column column, Index t) { return Wide(column.load(mask, t)); },
        [=](Column column, Index t, Wide sum) {
          const Vec count = sum.rounded();
          column.store(counts, t, count > 0.0f ? count : splat(1));
        });
    return mask;
  }

  const Call& call_;
  const Strips strips_;
  const Scratch ends_;
};

void forward(const Call& call) {
  const Averager averager(call);
  call.args.mask ? averager.forward<true>() : averager.forward<false>();
}

void backward(const Call& call) {
  const Averager averager(call);
  call.args.mask ? averager.backward<true>() : averager.backward<false>();
}

}  // namespace
}  // namespace tsfast::TSFAST_ISA

TSFAST_EXPORT(decompose, forward, backward)

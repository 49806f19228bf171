// Nothing but independent multiply-adds: the limit for a compute-bound kernel on this machine.
#ifdef __AVX512F__
typedef float Vec __attribute__((vector_size(64)));
#elif defined(__AVX__)
typedef float Vec __attribute__((vector_size(32)));
#else
typedef float Vec __attribute__((vector_size(16)));
#endif

// Returns the number of floating-point operations done.
extern "C" double multiply_add(long steps, int threads, float factor, float* sink) {
  constexpr int kChains = 12;
#pragma omp parallel num_threads(threads)
  {
    Vec sums[kChains];
    for (int i = 0; i < kChains; ++i) sums[i] = Vec{} + factor * static_cast<float>(i);
    for (long step = 0; step < steps; ++step) {
#pragma GCC unroll 12
      for (int i = 0; i < kChains; ++i) sums[i] = sums[i] * factor + factor;
    }
    for (int i = 1; i < kChains; ++i) sums[0] += sums[i];
#pragma omp critical
    for (unsigned lane = 0; lane < sizeof(Vec) / sizeof(float); ++lane) *sink += sums[0][lane];
  }
  return 2.0 * steps * threads * kChains * sizeof(Vec) / sizeof(float);
}

// As much of libcuda as Triton's launcher calls. A launch is counted, and handed to `observer`.
#include <stdint.h>

typedef struct {
  unsigned grid[3], block[3], shared_bytes;
  uint64_t stream;
} Shape;

enum { kSharedBytesOfSm80 = 163 * 1024, kMostThreads = 1024, kWarp = 32 };
enum { kSharedBytesPerSm = 81, kSharedBytesOptIn = 97, kMostThreadsOfFunction = 0 };

uint64_t launch_count;
void (*observer)(const Shape* shape, uint64_t function, void** parameters);

int cuLaunchKernelEx(const Shape* shape, uint64_t function, void** parameters, void** extra) {
  ++launch_count;
  if (observer) observer(shape, function, parameters);
  return 0;
}

int cuModuleGetFunction(uint64_t* function, void* module, const char* name) {
  static uint64_t handles;
  *function = ++handles;
  return 0;
}

#define ANSWERS(name, type, value, ...)       \
  int name(type* answer, ##__VA_ARGS__) {     \
    *answer = value;                          \
    return 0;                                 \
  }
ANSWERS(cuCtxGetCurrent, uint64_t, 1)
ANSWERS(cuModuleLoadData, uint64_t, 1)
ANSWERS(cuDeviceGet, int, ordinal, int ordinal)
ANSWERS(cuPointerGetAttribute, uint64_t, pointer, int attribute, uint64_t pointer)
ANSWERS(cuFuncGetAttribute, int, which == kMostThreadsOfFunction ? kMostThreads : 0, int which)
ANSWERS(cuDeviceGetAttribute, int,
        which == kSharedBytesPerSm || which == kSharedBytesOptIn ? kSharedBytesOfSm80 : kWarp,
        int which)

int cuGetErrorString(int error, const char** text) {
  *text = "the stub driver";
  return 0;
}

#define SUCCEEDS(name) \
  int name(void) { return 0; }
SUCCEEDS(cuCtxGetDevice)
SUCCEEDS(cuCtxGetLimit)
SUCCEEDS(cuCtxSetCurrent)
SUCCEEDS(cuCtxSetLimit)
SUCCEEDS(cuDevicePrimaryCtxRetain)
SUCCEEDS(cuDriverGetVersion)
SUCCEEDS(cuFuncSetAttribute)
SUCCEEDS(cuFuncSetCacheConfig)
SUCCEEDS(cuInit)
SUCCEEDS(cuModuleUnload)

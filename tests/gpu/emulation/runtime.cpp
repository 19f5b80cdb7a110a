// An emulated GPU: a block's threads are fibers, and blocks run one after another.
//
// The schedule is as unfair as CUDA allows, so that missing synchronisation gives wrong results: a
// warp runs alone until it reaches a barrier, and a lane until it reaches a shuffle or a vote.
// Misused barriers and masks abort the process.
#include <sys/mman.h>
#include <ucontext.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <mutex>

#include "cuda_runtime.h"

dim3 threadIdx, blockIdx;

// What the tests set and read; emulated.py has the same layout.
struct Controls {
  std::int64_t max_grid = INT_MAX;
  std::int64_t last_blocks = 0;         // if not 0, the earlier blocks of each launch are skipped
  std::int64_t reverse = 0;             // whether blocks, warps and lanes run from last to first
  std::int64_t device = 0, stream = 0;  // the only ones that accept work
  std::int64_t blocks = 0;              // counts those launched
};

extern "C" {
__attribute__((visibility("default"))) Controls emulation_controls;
}

namespace {

constexpr int kLanes = 32, kMaxThreads = 1024, kDevices = 2;
constexpr std::size_t kStackBytes = 256 << 10;

enum class State { ready, at_warp, at_block, done };
using Context = void* [5];

struct Fiber {
  Context context;
  bool started;
  State state;
  int line;
  std::uint64_t brought;
};

Controls& controls = emulation_controls;
std::mutex busy;
Fiber fibers[kMaxThreads];
Context scheduler;
const std::function<void()>* thread_body;
std::uint64_t met[kLanes];
thread_local int current_device = 0;

[[noreturn]] void fail(const char* what, int line) {
  std::fprintf(stderr, "Emulated GPU, block %u, line %d: %s\n", blockIdx.x, line, what);
  std::abort();
}

// swapcontext would make a system call each time. GCC wants these two in separate functions.
__attribute__((noinline)) void jump(Context to) { __builtin_longjmp(to, 1); }

__attribute__((noinline)) void switch_to(Context from, Context to) {
  if (__builtin_setjmp(from) == 0) jump(to);
}

void suspend(State state, int line) {
  Fiber& fiber = fibers[threadIdx.x];
  fiber.state = state, fiber.line = line;
  switch_to(fiber.context, scheduler);
}

void live() {
  for (;;) (*thread_body)(), suspend(State::done, 0);
}

__attribute__((noinline)) void start() {
  static ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_size = kStackBytes;
  context.uc_stack.ss_sp =
      mmap(nullptr, kStackBytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  makecontext(&context, live, 0);
  if (__builtin_setjmp(scheduler) == 0) setcontext(&context);
}

void resume(int thread) {
  Fiber& fiber = fibers[thread];
  threadIdx.x = thread;
  if (fiber.started) return switch_to(scheduler, fiber.context);
  fiber.started = true;
  start();
}

std::int64_t in_order(std::int64_t i, std::int64_t count) {
  return controls.reverse ? count - 1 - i : i;
}

// The state that these threads must have in common.
State common_state(const Fiber* first, int count, const char* otherwise) {
  for (const Fiber* fiber = first; fiber < first + count; ++fiber)
    if (fiber->state != first->state || fiber->line != first->line)
      fail(otherwise, std::max(fiber->line, first->line));
  return first->state;
}

void run_warp(int first) {
  for (;;) {
    for (int lane = 0; lane < kLanes; ++lane) resume(first + in_order(lane, kLanes));
    if (common_state(fibers + first, kLanes, "only part of a warp arrives") != State::at_warp)
      return;
    for (int lane = 0; lane < kLanes; ++lane) met[lane] = fibers[first + lane].brought;
  }
}

void run_block(int threads) {
  const int warps = threads / kLanes;
  do {
    for (int warp = 0; warp < warps; ++warp) run_warp(in_order(warp, warps) * kLanes);
  } while (common_state(fibers, threads, "only part of a block arrives") != State::done);
}

bool is_expected(cudaStream_t stream) {
  return current_device == controls.device &&
         reinterpret_cast<std::int64_t>(stream) == controls.stream;
}

}  // namespace

cudaError_t emulation::launch(const cudaLaunchConfig_t& config,
                              const std::function<void()>& thread) {
  const dim3 grid = config.gridDim, block = config.blockDim;
  if (!is_expected(config.stream)) return cudaErrorInvalidDevice;
  if (grid.x == 0 || grid.x > controls.max_grid || block.x == 0 || block.x > kMaxThreads)
    return cudaErrorInvalidConfiguration;
  if (grid.y != 1 || grid.z != 1 || block.y != 1 || block.z != 1 || block.x % kLanes != 0)
    fail("only one-dimensional launches of whole warps are emulated", 0);
  const std::lock_guard<std::mutex> lock(busy);
  thread_body = &thread;
  controls.blocks += grid.x;
  std::int64_t count = grid.x;
  if (controls.last_blocks != 0) count = std::min(count, controls.last_blocks);
  for (std::int64_t i = 0; i < count; ++i) {
    blockIdx.x = grid.x - count + in_order(i, count);
    run_block(block.x);
  }
  return cudaSuccess;
}

const std::uint64_t* emulation::meet_warp(unsigned mask, std::uint64_t value, int line) {
  if (mask != 0xffffffff) fail("only full masks are emulated", line);
  fibers[threadIdx.x].brought = value;
  suspend(State::at_warp, line);
  return met;
}

void __syncthreads(int line) { suspend(State::at_block, line); }

bool __any_sync(unsigned mask, bool predicate, int line) {
  const std::uint64_t* votes = emulation::meet_warp(mask, predicate, line);
  return std::find(votes, votes + kLanes, 1) != votes + kLanes;
}

const char* cudaGetErrorString(cudaError_t error) {
  return error == cudaErrorInvalidDevice ? "wrong device or stream" : "invalid configuration";
}

cudaError_t cudaGetDeviceCount(int* count) {
  *count = kDevices;
  return cudaSuccess;
}

cudaError_t cudaSetDevice(int device) {
  if (device < 0 || device >= kDevices) return cudaErrorInvalidDevice;
  current_device = device;
  return cudaSuccess;
}

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr, int) {
  *value = int(controls.max_grid);
  return cudaSuccess;
}

cudaError_t cudaMemsetAsync(void* data, int value, std::size_t bytes, cudaStream_t stream) {
  if (!is_expected(stream)) return cudaErrorInvalidDevice;
  std::memset(data, value, bytes);
  return cudaSuccess;
}

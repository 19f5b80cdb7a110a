// The views of a call, prepared on the device.
//
// Raising an error for an unusable view would mean waiting for the device. The kernels get a view
// of zeros in its place, and all that it would have contributed to is then set to NaN.
#pragma once

#include <limits>

#include "block.cuh"

namespace tomo::cuda {

// So that a thread reads it from shared memory 16 bytes at a time.
template <class T>
struct alignas(16) AlignedView : View<T> {};

template <class T>
struct Prepared {
  AlignedView<T>* views;
  Change<T>* motions;  // (views, directions)
  bool* usable;
};

// A thread a view.
template <class T>
TM_BOUNDED_KERNEL(1)
void prepare_kernel(Index first_block, Job<T> job, Prepared<T> prepared) {
  const Index view = (first_block + blockIdx.x) * kThreads + threadIdx.x;
  if (view >= job.scan.views) return;
  const bool usable = job.scan.frame(view).valid();
  prepared.usable[view] = usable;
  prepared.views[view] = {usable ? prepare_view<T>(job.scan, view) : View<T>{}};
#pragma unroll 1
  for (Index n = 0; n < job.directions; ++n)
    prepared.motions[view * job.directions + n] = job.motion(view, n);
}

template <class T>
Prepared<T> prepare(const Queue& queue, const Job<T>& job) {
  const Index views = job.scan.views;
  const Prepared<T> prepared{queue.scratch<AlignedView<T>>(views),
                             queue.scratch<Change<T>>(views * job.directions),
                             queue.scratch<bool>(views)};
  queue.launch(prepare_kernel<T>, parts(views, kThreads), job, prepared);
  return prepared;
}

// The elements of a result that depend on a view: `lines` runs of `length`.
struct Dependents {
  Index lines, length, line_stride, view_stride;
};

// A block a view.
template <class T>
TM_KERNEL void spoil_kernel(Index first_block, const bool* usable, T* result, Dependents part,
                            T nan) {
  const Index view = first_block + blockIdx.x;
  if (usable[view]) return;
  for (Index line = 0; line < part.lines; ++line)
    for (Index i = threadIdx.x; i < part.length; i += kThreads)
      result[view * part.view_stride + line * part.line_stride + i] = nan;
}

template <class T>
void spoil_unusable(const Queue& queue, Operation operation, const Job<T>& job,
                    const Prepared<T>& prepared) {
  const Scan& scan = job.scan;
  const auto spoil = [&](auto* result, const Dependents& part) {
    using Real = std::remove_pointer_t<decltype(result)>;
    queue.launch(spoil_kernel<Real>, scan.views, prepared.usable, result, part,
                 std::numeric_limits<Real>::quiet_NaN());
  };
  switch (operation) {
    case Operation::project:
    case Operation::project_derivatives:
      return spoil(job.projections, {(1 + job.directions) * scan.rows, scan.cols,
                                     scan.views * scan.cols, scan.cols});
    case Operation::backproject:
    case Operation::backproject_derivative:
      return spoil(job.volume, {1, scan.shape.z * scan.shape.y * scan.shape.x, 0, 0});
    case Operation::gradient:
      return spoil(job.tangents, {1, scan.numbers(), 0, scan.numbers()});
  }
}

}  // namespace tomo::cuda

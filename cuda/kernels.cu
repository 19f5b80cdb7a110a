// The CUDA back end for one number type, TM_REAL.
#include "common/dispatch.h"
#include "rays.cuh"
#include "voxels.cuh"

namespace tomo::cuda {
namespace {

template <class T>
struct Backend {
  const Queue& queue;
  Prepared<T> prepared;

  template <class>
  using Number = T;

  template <class Sum, bool derivatives>
  void ray_images(const Job<T>& job) {
    cuda::ray_images<Sum, derivatives>(queue, job, prepared);
  }
  template <class Sum>
  void ray_gradient(const Job<T>& job) {
    cuda::ray_gradient<Sum>(queue, job, prepared);
  }
  template <class Spread>
  void ray_spread(const Job<T>& job) {
    cuda::ray_spread<Spread>(queue, job, prepared);
  }
  template <class Gather>
  void voxel_gather(const Job<T>& job) {
    cuda::voxel_gather<Gather>(queue, job, prepared);
  }
  template <class Scheme>
  void voxel_gradient(const Job<T>& job) {
    cuda::voxel_gradient<Scheme>(queue, job, prepared);
  }
  template <class Splat>
  void voxel_splat(const Job<T>& job) {
    cuda::voxel_splat<Splat>(queue, job, prepared);
  }
};

}  // namespace

template <class T>
void run(const Queue& queue, const Call& call) {
  if (call.deformation.nodes) return run_deformed<T>(queue, call);
  Job<T> job = Job<T>::of(call);
  // A gradient's `tangents` are its result, not directions.
  if (call.operation == Operation::gradient) job.directions = 0;
  Backend<T> backend{queue, prepare(queue, job)};
  dispatch<T>(backend, call);
  spoil_unusable(queue, call.operation, job, backend.prepared);
}

template void run<TM_REAL>(const Queue&, const Call&);

}  // namespace tomo::cuda

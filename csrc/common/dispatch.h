// Turns a Call into one of a back end's six generic loops, with the arithmetic to run in it.
//
// A back end has a `Number<T>` and these member templates, each taking a Job<T>:
//   ray_images<Sum, derivatives>   ray_gradient<Sum>   ray_spread<Spread>
//   voxel_gather<Gather>           voxel_gradient<Scheme>   voxel_splat<Splat>
#pragma once

#include <stdexcept>
#include <type_traits>

#include "common/call.h"
#include "models/distance.h"
#include "models/footprint.h"
#include "models/joseph.h"
#include "models/ray_spreads.h"
#include "models/ray_sums.h"
#include "models/siddon.h"
#include "models/voxel.h"
#include "models/voxel_splats.h"
#include "models/voxel_sums.h"

namespace tomo {
namespace detail {

template <class Model, class Backend, class T>
void dispatch_rays(Backend& backend, Operation operation, Scheme scheme, const Job<T>& job) {
  using V = typename Backend::template Number<T>;
  using ByVolume = RayVolumeDifferences<Model, V>;
  using ByDetector = RayDetectorDifferences<Model, V>;
  const auto is = [&](Operation o, Scheme s) { return operation == o && scheme == s; };
  if (operation == Operation::project)
    return backend.template ray_images<LineIntegral<Model, V>, false>(job);
  if (operation == Operation::backproject)
    return backend.template ray_spread<ValueSpread<Model, V>>(job);
  if (is(Operation::gradient, Scheme::volume)) return backend.template ray_gradient<ByVolume>(job);
  if (is(Operation::gradient, Scheme::detector))
    return backend.template ray_gradient<ByDetector>(job);
  if (is(Operation::project_derivatives, Scheme::volume))
    return backend.template ray_images<ByVolume, true>(job);
  if (is(Operation::backproject_derivative, Scheme::detector))
    return backend.template ray_spread<DerivativeSpread<ByDetector, V>>(job);
  if constexpr (Model::differentiable) {
    using Exact = JosephExact<V>;
    if (is(Operation::gradient, Scheme::exact)) return backend.template ray_gradient<Exact>(job);
    if (is(Operation::project_derivatives, Scheme::exact))
      return backend.template ray_images<Exact, true>(job);
    if (is(Operation::backproject_derivative, Scheme::exact))
      return backend.template ray_spread<DerivativeSpread<Exact, V>>(job);
  }
  throw std::invalid_argument("This kernel does not offer that scheme for that operation.");
}

template <class Model, class Backend, class T>
void dispatch_voxels(Backend& backend, Operation operation, Scheme scheme, const Job<T>& job) {
  using ByDetector = VoxelDetectorDifferences<Model>;
  const auto is = [&](Operation o, Scheme s) { return operation == o && scheme == s; };
  if (operation == Operation::project) return backend.template voxel_splat<ValueSplat<Model>>(job);
  if (operation == Operation::backproject)
    return backend.template voxel_gather<ValueGather<Model>>(job);
  if (is(Operation::gradient, Scheme::volume))
    return backend.template voxel_gradient<VoxelVolumeDifferences<Model>>(job);
  if (is(Operation::gradient, Scheme::detector))
    return backend.template voxel_gradient<ByDetector>(job);
  if (is(Operation::project_derivatives, Scheme::volume))
    return backend.template voxel_splat<VolumeDifferencesSplat<Model>>(job);
  if (is(Operation::backproject_derivative, Scheme::detector))
    return backend.template voxel_gather<DerivativeGather<ByDetector>>(job);
  if constexpr (Model::differentiable) {
    using Exact = VoxelExact<Model>;
    if (is(Operation::gradient, Scheme::exact)) return backend.template voxel_gradient<Exact>(job);
    if (is(Operation::project_derivatives, Scheme::exact))
      return backend.template voxel_splat<ExactSplat<Model>>(job);
    if (is(Operation::backproject_derivative, Scheme::exact))
      return backend.template voxel_gather<DerivativeGather<Exact>>(job);
  }
  throw std::invalid_argument("This kernel does not offer that scheme for that operation.");
}

// Rays are bent once each, so one build of them serves both detectors. Voxels need a second.
template <class Model, class Backend, class T>
void dispatch_shadows(Backend& backend, Operation operation, Scheme scheme, const Job<T>& job) {
  if (!job.scan.curved) return dispatch_voxels<Model>(backend, operation, scheme, job);
  if constexpr (Model::differentiable)
    return dispatch_voxels<Curved<Model>>(backend, operation, scheme, job);
  throw std::invalid_argument("This kernel needs a flat detector.");
}

}  // namespace detail

template <class T, class Backend>
void dispatch(Backend& backend, const Call& call) {
  const Job<T> job = Job<T>::of(call);
  switch (call.kernel) {
    case Kernel::joseph:
      return detail::dispatch_rays<Joseph>(backend, call.operation, call.scheme, job);
    case Kernel::siddon:
      return detail::dispatch_rays<Siddon>(backend, call.operation, call.scheme, job);
    case Kernel::voxel:
      return detail::dispatch_shadows<Voxel>(backend, call.operation, call.scheme, job);
    case Kernel::astra_voxel:
      return detail::dispatch_shadows<AstraVoxel>(backend, call.operation, call.scheme, job);
    case Kernel::distance:
      return detail::dispatch_shadows<Distance>(backend, call.operation, call.scheme, job);
    case Kernel::footprint:
      return detail::dispatch_shadows<Footprint>(backend, call.operation, call.scheme, job);
  }
}

}  // namespace tomo

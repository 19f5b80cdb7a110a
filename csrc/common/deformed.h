// Turns a Call with a deformation into one of a back end's two families of loops.
//
// A back end has `rays(operation)`, `invert()` and `voxels<Model>(operation)`.
#pragma once

#include <stdexcept>

#include "common/call.h"
#include "models/deformed_rays.h"
#include "models/deformed_voxels.h"

namespace tomo {

// The arrays of a Deformation, with their type resolved.
template <class T>
struct Lattices {
  Lattice lattice;
  T *nodes, *inverse, *gradient;
  bool grows;

  static TM_FN Lattices of(const Deformation& d) {
    return {d.lattice, static_cast<T*>(d.nodes), static_cast<T*>(d.inverse),
            static_cast<T*>(d.gradient), d.grows};
  }

  // Where a view's nodes start in each array.
  TM_FN Index start(Index view) const { return 4 * view * lattice.count(); }
};

template <class Backend>
void dispatch_deformed(Backend& backend, const Call& call) {
  const Operation operation = call.operation;
  const bool is_astra = call.kernel == Kernel::astra_voxel;
  if ((operation != Operation::project && operation != Operation::backproject &&
       operation != Operation::gradient) ||
      (call.kernel != Kernel::joseph && call.kernel != Kernel::voxel && !is_astra))
    throw std::invalid_argument("This kernel does not offer that operation with a deformation.");
  if (call.kernel == Kernel::joseph) return backend.rays(operation);
  backend.invert();
  if (call.scan.curved) {
    return is_astra ? backend.template voxels<Curved<AstraVoxel>>(operation)
                    : backend.template voxels<Curved<Voxel>>(operation);
  }
  return is_astra ? backend.template voxels<AstraVoxel>(operation)
                  : backend.template voxels<Voxel>(operation);
}

}  // namespace tomo

// Turns a Call with a deformation into one of a back end's two families of loops.
//
// A back end has `rays(operation)`, `invert()` and `voxels<Model>(operation)`.
#pragma once

#include <stdexcept>

#include "common/call.h"
#include "models/deformed_rays.h"
#include "models/deformed_voxels.h"
#include "models/inverse_lattice.h"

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

  // Adds to `d_nodes` what follows from the gradient in some nodes of a view's inverse. Indices
  // beyond the lattice are ignored.
  template <class Nodes, class V, class Gradient>
  TM_FN void pull_back(Index view, const Nodes& d_inverse, const V& wanted,
                       Gradient& d_nodes) const {
    const Nodes own{nodes + start(view)}, own_inverse{inverse + start(view)};
    const V index = minimum(wanted, V(T(lattice.count() - 1)));
    Vec3<V> d_shift = d_inverse.at(index).read(0).shift;
    if (grows) d_shift = d_shift + through_growth<T>(lattice, own_inverse, d_inverse, index);
    through_inverse<T>(lattice, own, index, own_inverse.at(index).read(0).shift,
                       select(index == wanted, V(1), V(0)) * d_shift, d_nodes);
  }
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

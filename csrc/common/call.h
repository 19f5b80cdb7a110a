// One request from Python to a back end. backend.py documents the operations.
#pragma once

#include "models/lattice.h"
#include "models/view.h"

namespace tomo {

enum class Operation {
  project,
  backproject,
  gradient,
  project_derivatives,
  backproject_derivative
};
enum class Kernel { joseph, siddon, voxel, astra_voxel, distance, footprint };
enum class Scheme { exact, volume, detector };

// Each array is (views, z, y, x, 4), of the volume's type. Without nodes, the object is rigid.
struct Deformation {
  Lattice lattice;
  void* nodes;
  void* inverse;   // written by the voxel-driven kernels
  void* gradient;  // in the nodes, added to by `gradient`
  bool grows;      // whether a voxel's weight follows its volume
};

// All arrays are contiguous. Whichever of the volume and the projections is the result is added to.
struct Call {
  Operation operation;
  Kernel kernel;
  Scheme scheme;
  bool double_precision;
  Scan scan;
  void* volume;       // (z, y, x)
  void* projections;  // (rows, views, cols), and 1 + directions of those for project_derivatives
  double* tangents;   // directions times the scan's vectors; `gradient` writes its result here
  Index directions;
  Deformation deformation{};
};

template <class T>
TM_COLD Change<T> motion_of_view(const Scan& scan, Index view, const double* tangent) {
  return scan.frame(view).motion(tangent).template as<T>();
}

// A call with its types resolved.
template <class T>
struct Job {
  Scan scan;
  T* volume;
  T* projections;
  double* tangents;
  Index directions;

  static TM_FN Job of(const Call& call) {
    return {call.scan, static_cast<T*>(call.volume), static_cast<T*>(call.projections),
            call.tangents, call.directions};
  }

  // The motion (see frame.h) of one tangent of one view, or none beyond the last direction.
  TM_FN Change<T> motion(Index view, Index direction) const {
    if (direction >= directions) return {};
    return motion_of_view<T>(scan, view,
                             tangents + scan.numbers() * (direction * scan.views + view));
  }

  TM_FN void store_gradient(Index view, const Change<double>& moments) const {
    scan.frame(view).gradient(moments, tangents + scan.numbers() * view);
  }
};

}  // namespace tomo

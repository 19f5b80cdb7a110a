// Walks the voxels that may cast a shadow on some rows of the detector, a vector at a time.
#pragma once

#include "cpu/brick.h"
#include "models/separable.h"

namespace tomo::cpu::TM_ISA {

// A vector of voxels along x, with their neighbours.
template <class T>
struct VoxelRun {
  T* volume;
  Vec3<Index> shape, index;

  TM_FN Lanes<T> at(int dz, int dy, int dx) const {
    const Index z = index.z + dz, y = index.y + dy;
    if (z < 0 || z >= shape.z || y < 0 || y >= shape.y) return T(0);
    return Lanes<T>::load(volume + (z * shape.y + y) * shape.x, index.x + dx, shape.x);
  }

  TM_FN void add(const Lanes<T>& values) const {
    values.add_to(volume + (index.z * shape.y + index.y) * shape.x, index.x, shape.x);
  }
};

template <class T>
class Frustum {
  using V = Lanes<T>;

 public:
  // For the detector rows from `first` to `last`, with the one-pixel halo of G_b and some slack.
  Frustum(const View<T>& view, Index first, Index last) {
    const Pair<Reach> margin = reach(view);
    const auto depth = view.depth.template as<double>();
    // The side where sign * (coordinate / depth - limit) is at least -margin.
    const auto side = [&](const Linear<T>& coordinate, double limit, double sign, Reach by) {
      const double shift = by.fixed + 1.1 - sign * limit;
      Linear<double> f{sign * coordinate.slope.template as<double>() + shift * depth.slope,
                       sign * coordinate.offset + shift * depth.offset + by.scaled};
      f.offset -= dot(f.slope, view.middle);
      return f;
    };
    sides_[0] = side(view.row, first, 1, margin.low);
    sides_[1] = side(view.row, last, -1, margin.low);
    sides_[2] = side(view.col, 0, 1, margin.high);
    sides_[3] = side(view.col, view.cols - 1, -1, margin.high);
    for (int i = 0; i < 4; ++i) {
      if (abs(sides_[i].slope.x) < 1e-200) sides_[i].slope.x = 1e-200;
      inverse_[i] = -1 / sides_[i].slope.x;
    }
  }

  // Calls visit(shadow, voxels). Vectors start at fixed places, whatever the frustum.
  template <class Model, class Visit>
  TM_FN void walk(const View<T>& view, T* volume, const Vec3<Index>& shape, const Region& region,
                  Visit&& visit) const {
    for (Index z = region.low.z; z < region.high.z; ++z)
      for (Index y = region.low.y; y < region.high.y; ++y) {
        double from = region.low.x, to = region.high.x - 1;
        for (int i = 0; i < 4; ++i) {
          const Linear<double>& f = sides_[i];
          const double x = (f.offset + f.slope.z * z + f.slope.y * y) * inverse_[i];
          inverse_[i] < 0 ? from = maximum(x, from) : to = minimum(x, to);
        }
        if (from > to) continue;
        const V at_z = T(z) - view.middle.z, at_y = T(y) - view.middle.y;
        const Index skip = Index(from - region.low.x) / V::size * V::size, last = Index(floor(to));
        for (Index x = region.low.x + skip; x <= last; x += V::size) {
          const Vec3<V> position{at_z, at_y, V::count_from(T(x) - view.middle.x)};
          visit(cast_shadow<Model>(view, position), VoxelRun<T>{volume, shape, {z, y, x}});
        }
      }
  }

 private:
  Linear<double> sides_[4];  // of voxel indices, and not negative inside
  double inverse_[4];
};

// The volume and `halo` more voxels around it.
inline Region with_halo(const Vec3<Index>& shape, Index halo) {
  return {{-halo, -halo, -halo}, shape + Vec3<Index>{halo, halo, halo}};
}

}  // namespace tomo::cpu::TM_ISA

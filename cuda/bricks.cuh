// How a block's threads share the voxels of a brick: a warp takes 32 neighbours along x, and the
// warps take turns along y.
#pragma once

#include "arrays.cuh"
#include "models/shadow.h"

namespace tomo::cuda {

// The volume and `halo` more voxels around it, cut into bricks of depth x (turns * kWarps) x
// kLanes.
struct Bricks {
  int halo, depth, turns;
  Vec3<Index> counts;

  // The default gives a thread 32 voxels, which is enough to pay for a sum over the block.
  static Bricks of(const Scan& scan, int halo, int depth = 8, int turns = 4) {
    const Vec3<Index> size = scan.shape + Vec3<Index>{2 * halo, 2 * halo, 2 * halo};
    return {halo,
            depth,
            turns,
            {parts(size.z, depth), parts(size.y, turns * kWarps), parts(size.x, kLanes)}};
  }

  TM_FN Index count() const { return counts.z * counts.y * counts.x; }

  // This thread's first voxel.
  TM_DEVICE Vec3<int> corner(Index brick) const {
    const Index line = brick / counts.x;
    return {int(line / counts.y) * depth - halo,
            int(line % counts.y) * turns * kWarps + int(threadIdx.x / kLanes) - halo,
            int(brick % counts.x) * kLanes + int(threadIdx.x % kLanes) - halo};
  }
};

// Calls visit(shadow, voxels) for those of this thread's voxels that lie in front of the source.
template <class Model, class T, class Visit>
TM_DEVICE void for_each_shadow(const Job<T>& job, const View<T>& view, const Bricks& bricks,
                               Index brick, Visit&& visit) {
  const Volume<T> volume = Volume<T>::of(job);
  const Vec3<int> corner = bricks.corner(brick);
  if (corner.x >= volume.size.x + bricks.halo) return;
  const int end_z = minimum(corner.z + bricks.depth, volume.size.z + bricks.halo);
  const int end_y = minimum(corner.y + bricks.turns * kWarps, volume.size.y + bricks.halo);
#pragma unroll 1
  for (int z = corner.z; z < end_z; ++z) {
#pragma unroll 1
    for (int y = corner.y; y < end_y; y += kWarps) {
      const Vec3<int> index{z, y, corner.x};
      const Shadow<T> shadow = cast_shadow<Model>(view, index.as<T>() - view.middle);
      if (shadow.magnification > T(0)) visit(shadow, Voxels<T>{volume, index});
    }
  }
}

}  // namespace tomo::cuda

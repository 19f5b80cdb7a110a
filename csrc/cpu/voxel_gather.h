// The loops in which voxels read the projections. A task is one block of voxels for a batch of
// views.
#pragma once

#include "cpu/batch.h"
#include "cpu/frustum.h"
#include "cpu/images.h"
#include "cpu/team.h"

namespace tomo::cpu::TM_ISA {

// Calls visit(shadow, voxels, image) for each vector of a block. A line's shadows are cast first,
// in short loops of their own, so that the loads need not wait for the divisions.
template <class Model, class T, class Image, class Visit>
TM_FN void read_image(const Job<T>& job, const View<T>& view, const Region& block, Image image,
                      Visit&& visit) {
  using V = Lanes<T>;
  struct Cast {
    V row, col, magnification, weight;
  } casts[Line::kVectors];
  Offsets<T> cells[Line::kVectors];
  Frustum<T>(view, 0, job.scan.rows - 1).walk(block, [&](const Line& line) TM_INLINE {
    const Vec3<V> start = line.position(view);
    Vec3<V> position = start;
    Aim<V> aims[Line::kVectors];
    if constexpr (Model::curved) {
      for (int i = 0; i < line.vectors; ++i, position.x += T(V::size)) {
        Aim<V> aimed = aim(view, position);
        aims[i].s = aimed.s, aims[i].root = aimed.root;
      }
      position = start;
    }
    for (int i = 0; i < line.vectors; ++i, position.x += T(V::size)) {
      Shadow<V> s = Model::curved ? cast_on_cylinder<Model>(view, position, aims[i])
                                  : cast_shadow<Model>(view, position);
      casts[i].row = s.row, casts[i].col = s.col;
      casts[i].magnification = s.magnification, casts[i].weight = s.weight;
    }
    for (int i = 0; Image::uses_cell && i < line.vectors; ++i)
      cells[i].set(image.window.offsets_around(casts[i].row, casts[i].col));
    position = start;
    VoxelRun<T> voxels(job, line);
    for (int i = 0; i < line.vectors; ++i, position.x += T(V::size), voxels.advance()) {
      const Cast& c = casts[i];
      image.cell = cells + i;
      visit(Shadow<V>{position, c.row, c.col, c.magnification, c.weight}, voxels, image);
    }
  });
}

template <class Gather, class T>
void voxel_gather(Team& team, const Job<T>& job) {
  const Blocks blocks(with_halo(job.scan.shape, 0));
  PaddedImages<T, Gather::Model::differentiable, Gather::detector_halo != 0> images(job.scan);
  for_each_batch(job, images.capacity(), [&](const Batch<T>& batch) {
    images.load(team, job, batch);
    team.run(blocks.count(), [&](Index block, int) {
      for (Index index = 0; index < batch.size(); ++index) {
        const View<T> view = batch.views[index];  // a copy, which a store cannot alias
        const Change<T> motion = job.motion(batch.first + index, 0);
        const auto visit = [&](const auto& shadow, const auto& voxels, const auto& image)
                               TM_INLINE { voxels.add(Gather::get(view, shadow, image, motion)); };
        read_image<typename Gather::Model>(job, view, blocks[block], images[index], visit);
      }
    });
  });
}

template <class Scheme, class T>
void voxel_gradient(Team& team, const Job<T>& job) {
  const Blocks blocks(with_halo(job.scan.shape, Scheme::volume_halo));
  PaddedImages<T, Scheme::Model::differentiable, Scheme::detector_halo != 0> images(job.scan);
  std::vector<Change<double>> partial;
  for_each_batch(job, images.capacity(), [&](const Batch<T>& batch) {
    images.load(team, job, batch);
    partial.resize(batch.size() * blocks.count());
    team.run(blocks.count(), [&](Index block, int) {
      for (Index index = 0; index < batch.size(); ++index) {
        const View<T> view = batch.views[index];
        typename Scheme::template Sum<Lanes<T>> total{};
        const auto visit = [&](const auto& shadow, const auto& voxels, const auto& image)
                               TM_INLINE { Scheme::add(total, view, shadow, voxels, image); };
        read_image<typename Scheme::Model>(job, view, blocks[block], images[index], visit);
        partial[index * blocks.count() + block] = sum(whole(total.moments(view)));
      }
    });
    store_gradients(job, batch, partial);
  });
}

}  // namespace tomo::cpu::TM_ISA

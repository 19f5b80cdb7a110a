// The loops in which voxels read the projections. A task is one block of voxels for a batch of
// views.
#pragma once

#include "cpu/batch.h"
#include "cpu/bundle.h"
#include "cpu/frustum.h"
#include "cpu/team.h"

namespace tomo::cpu::TM_ISA {

// Zero-padded copies of a batch of views, so that reading needs no bounds checks.
template <class T>
class PaddedImages {
  using V = Lanes<T>;
  static constexpr Index kPad = 4, kBytes = 8 << 20;

 public:
  struct Pixels {
    const T* data;
    int pitch;
    typename V::Ints offsets;

    TM_FN Pair<V> pair(int dr, int dc) const {
      return gather_pairs(data + dr * pitch + dc, offsets);
    }
  };

  struct Image {
    const T* data;
    Window<T> window;

    TM_FN Pixels at(const V& row, const V& col) const {
      return {data, window.pitch, window.offsets(row, col)};
    }
  };

  explicit PaddedImages(const Scan& scan)
      : pitch_(scan.cols + 2 * kPad),
        size_((scan.rows + 2 * kPad) * pitch_),
        capacity_(clamp<Index>(kBytes / (size_ * sizeof(T)), 1, minimum<Index>(scan.views, 32))),
        window_{T(-3),       T(scan.rows + 1),         T(-3), T(scan.cols + 1),
                int(pitch_), int(kPad * pitch_ + kPad)},
        data_(capacity_ * size_) {}

  Index capacity() const { return capacity_; }

  void load(Team& team, const Job<T>& job, const Batch<T>& batch) {
    team.run(batch.size(), [&](Index index, int) {
      for (Index row = 0; row < job.scan.rows; ++row)
        std::copy_n(job.projections + job.scan.pixel(row, batch.first + index, 0), job.scan.cols,
                    data_.data() + index * size_ + window_.shift + row * pitch_);
    });
  }

  Image operator[](Index index) const { return {data_.data() + index * size_, window_}; }

 private:
  Index pitch_, size_, capacity_;
  Window<T> window_;
  std::vector<T> data_;
};

// A region cut into blocks that stay in the cache from view to view.
class Blocks {
 public:
  explicit Blocks(const Region& region)
      : region_(region),
        edge_{region.count() > 1 << 25 ? 16 : 8, region.count() > 1 << 25 ? 32 : 16, 1024},
        counts_{parts(region.size().z, edge_.z), parts(region.size().y, edge_.y),
                parts(region.size().x, edge_.x)} {}

  Index count() const { return counts_.z * counts_.y * counts_.x; }

  Region operator[](Index i) const {
    const Vec3<Index> low =
        region_.low + Vec3<Index>{i / (counts_.y * counts_.x) * edge_.z,
                                  i / counts_.x % counts_.y * edge_.y, i % counts_.x * edge_.x};
    const Vec3<Index> high = low + edge_, end = region_.high;
    return {low, {minimum(high.z, end.z), minimum(high.y, end.y), minimum(high.x, end.x)}};
  }

 private:
  Region region_;
  Vec3<Index> edge_, counts_;
};

template <class Gather, class T>
void voxel_gather(Team& team, const Job<T>& job) {
  using V = Lanes<T>;
  const Blocks blocks(with_halo(job.scan.shape, 0));
  PaddedImages<T> images(job.scan);
  for_each_batch(job, images.capacity(), [&](const Batch<T>& batch) {
    images.load(team, job, batch);
    team.run(blocks.count(), [&](Index block, int) {
      for (Index index = 0; index < batch.size(); ++index) {
        // Local copies, which a store to the volume cannot alias.
        const View<T> view = batch.views[index];
        const auto image = images[index];
        const Affine<T> motion = job.motion(batch.first + index, 0);
        const auto visit = [&](const Shadow<V>& shadow, const VoxelRun<T>& voxels)
                               TM_INLINE { voxels.add(Gather::get(view, shadow, image, motion)); };
        Frustum<T>(view, 0, job.scan.rows - 1)
            .template walk<typename Gather::Model>(view, job.volume, job.scan.shape, blocks[block],
                                                   visit);
      }
    });
  });
}

template <class Scheme, class T>
void voxel_gradient(Team& team, const Job<T>& job) {
  using V = Lanes<T>;
  const Blocks blocks(with_halo(job.scan.shape, Scheme::volume_halo));
  PaddedImages<T> images(job.scan);
  std::vector<Affine<double>> partial;
  for_each_batch(job, images.capacity(), [&](const Batch<T>& batch) {
    images.load(team, job, batch);
    partial.resize(batch.size() * blocks.count());
    team.run(blocks.count(), [&](Index block, int) {
      for (Index index = 0; index < batch.size(); ++index) {
        const View<T> view = batch.views[index];
        const auto image = images[index];
        Affine<V> total{};
        const auto visit = [&](const Shadow<V>& shadow, const VoxelRun<T>& voxels)
                               TM_INLINE { Scheme::add(total, view, shadow, voxels, image); };
        Frustum<T>(view, 0, job.scan.rows - 1)
            .template walk<typename Scheme::Model>(view, job.volume, job.scan.shape, blocks[block],
                                                   visit);
        partial[index * blocks.count() + block] = sum(total);
      }
    });
    store_gradients(job, batch, partial);
  });
}

}  // namespace tomo::cpu::TM_ISA

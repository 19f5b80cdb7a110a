// The loops in which rays read the volume. A task is one tile of one view.
#pragma once

#include "cpu/batch.h"
#include "cpu/bundle.h"
#include "cpu/team.h"

namespace tomo::cpu::TM_ISA {

// The cells of a vector of rays in one plane of a brick. They were located beforehand, in a loop of
// its own, so that the loads need not wait for their addresses.
template <class T>
struct BrickPlane {
  using V = Lanes<T>;
  const T *voxels, *differences;  // of the first plane
  Index pitch, start;
  const Offsets<T>* cells;

  TM_FN const BrickPlane& at(const V&, const V&) const { return *this; }

  friend TM_FN Quad<V> voxel_quad(const BrickPlane& p) {
    const T* first = p.voxels + p.start;
    return gather_quad(*p.cells, first, first + p.pitch);
  }

  friend TM_FN Pair<Quad<V>> values_and_row_differences(const BrickPlane& p) {
    const T* first = p.voxels + p.start - 1;
    auto [near, far] = gather_fours<1>(*p.cells, first, first + p.pitch);
    return {{{near[1], near[2]}, {far[1], far[2]}},
            {{near[2] - near[0], near[3] - near[1]}, {far[2] - far[0], far[3] - far[1]}}};
  }

  friend TM_FN Pair<Quad<V>> outer_differences(const BrickPlane& p) {
    const T* first = p.differences + 2 * p.start;
    auto [near, far] = gather_fours<2>(*p.cells, first, first + 2 * p.pitch);
    return {{{near[0], near[2]}, {far[0], far[2]}}, {{near[1], near[3]}, {far[1], far[3]}}};
  }
};

template <class Sum, class T>
class Marcher {
 public:
  // Calls finish(packet, sum) for every packet of the tile.
  template <class Finish>
  void march(const Job<T>& job, const View<T>& view, const Tile& tile, Finish&& finish) {
    constexpr int halo = Sum::volume_halo;
    const int axes = Bundle<T>::major_axes(view, tile);
    for (int major = 0; major < 3; ++major) {
      if (!(axes >> major & 1)) continue;
      bundle_.collect(view, tile, major);
      sums_.assign(bundle_.packets.size(), Sum{});
      const Vec3<Index> shape = job.scan.shape;
      const auto visit = [&](const Region& cells, const Region& next_cells) {
        bundle_.brick.load(job.volume, shape);
        if (bundle_.brick.is_zero()) return;
        if constexpr (halo > 0) bundle_.brick.differentiate();
        const Prefetcher<T> next = bundle_.prefetcher(job, next_cells, halo);
        const Index from = cells.low.z, to = cells.high.z;
        const T k = T(from) - view.middle[major];
        view.clipped ? cross<true>(view, from, to, k, next) : cross<false>(view, from, to, k, next);
      };
      bundle_.sweep(job, view, -halo, shape[major] + halo, halo, visit);
      for (std::size_t i = 0; i < sums_.size(); ++i) finish(bundle_.packets[i], sums_[i]);
    }
  }

 private:
  template <bool clipped>
  __attribute__((noinline)) void cross(const View<T>& view, Index from, Index to, T first_k,
                                       Prefetcher<T> next) {
    Brick<T>& brick = bundle_.brick;
    const Window<T> window = brick.window();
    const Index plane_pitch = brick.plane_pitch();
    Offsets<T> cells[Bundle<T>::kPlanes];
    const Offsets<T>* const end = cells + (to - from);
    for (const int i : bundle_.hits) {
      next.step();
      Ray<Lanes<T>> ray = bundle_.packets[i].ray;
      ray.clipped = clipped;
      T k = first_k;
      for (Offsets<T>* offsets = cells; offsets < end; ++offsets, ++k) {
        Cell<Lanes<T>> cell = Sum::Model::cell(ray, k);
        offsets->set(window.offsets_around(cell.a, cell.b));
      }
      Sum sum = sums_[i];
      BrickPlane<T> plane{brick.plane(from), brick.differences(), window.pitch, 0, cells};
      for (k = first_k; plane.cells < end; ++plane.cells, plane.start += plane_pitch, ++k)
        sum.add(view, ray, k, plane);
      sums_[i] = sum;
    }
  }

  Bundle<T> bundle_;
  std::vector<Sum> sums_;
};

constexpr Index kViewsPerMarch = 256;

template <class Sum, bool derivatives, class T>
void ray_images(Team& team, const Job<T>& job) {
  using V = Lanes<T>;
  const Scan& scan = job.scan;
  const Tiling tiles{scan.rows, scan.cols, 0};
  std::vector<Marcher<Sum, T>> marchers(team.size());
  std::vector<Change<T>> motions;
  for_each_batch(job, kViewsPerMarch, [&](const Batch<T>& batch) {
    motions.clear();
    for (Index view = 0; view < batch.size(); ++view)
      for (Index n = 0; n < job.directions; ++n)
        motions.push_back(job.motion(batch.first + view, n));
    team.run(batch.size() * tiles.count(), [&](Index task, int thread) {
      const Index index = task / tiles.count();
      const View<T>& view = batch.views[index];
      const auto finish = [&](const Packet<T>& packet, const Sum& sum) {
        T* line = job.projections + scan.pixel(packet.row, batch.first + index, 0);
        select(packet.active, sum.value(packet.ray), T(0)).add_to(line, packet.col, scan.cols);
        if constexpr (derivatives) {
          Change<V> moments = sum.moments(view, packet.ray, Pixel<V>{T(1), T(0), T(0)});
          for (Index n = 0; n < job.directions; ++n) {
            const V change = dot(moments, motions[index * job.directions + n]);
            line += scan.pixels();
            select(packet.active, change, T(0)).add_to(line, packet.col, scan.cols);
          }
        }
      };
      marchers[thread].march(job, view, tiles[task % tiles.count()], finish);
    });
  });
}

template <class Sum, class T>
void ray_gradient(Team& team, const Job<T>& job) {
  using V = Lanes<T>;
  const Tiling tiles{job.scan.rows, job.scan.cols, Sum::detector_halo};
  std::vector<Marcher<Sum, T>> marchers(team.size());
  std::vector<Change<double>> partial;
  for_each_batch(
      job, clamp<Index>(65536 / tiles.count(), 1, kViewsPerMarch), [&](const Batch<T>& batch) {
        partial.resize(batch.size() * tiles.count());
        team.run(batch.size() * tiles.count(), [&](Index task, int thread) {
          const Index index = task / tiles.count();
          const View<T>& view = batch.views[index];
          Change<V> total{};
          const auto finish = [&](const Packet<T>& packet, const Sum& sum) {
            const auto pixel =
                packet.template pixel<Sum::detector_halo != 0>(job, batch.first + index);
            total = total + sum.moments(view, packet.ray, pixel).map([&](const V& entry) TM_INLINE {
              return select(packet.active, entry, T(0));
            });
          };
          marchers[thread].march(job, view, tiles[task % tiles.count()], finish);
          partial[task] = sum(total);
        });
        store_gradients(job, batch, partial);
      });
}

}  // namespace tomo::cpu::TM_ISA

// The loops in which rays read the volume. A task is one tile of one view.
#pragma once

#include "cpu/batch.h"
#include "cpu/brick.h"
#include "cpu/buffer.h"
#include "cpu/bundle.h"
#include "cpu/paired_brick.h"
#include "cpu/team.h"

namespace tomo::cpu::TM_ISA {

template <class Sum, class T>
class Marcher {
  using V = Lanes<T>;
  using Model = typename Sum::Model;
  static constexpr int kHalo = Sum::volume_halo;
  static constexpr bool kIsPaired = Model::differentiable && kHalo == 0;
  using Voxels = std::conditional_t<kIsPaired, PairedBrick<T>, Brick<T>>;

 public:
  // Calls finish(packet, sum) for every packet of the tile. Idle lanes of a sum may hold anything.
  template <class Finish>
  void march(const Job<T>& job, const View<T>& view, const Tile& tile, Finish&& finish) {
    const int axes = Bundle<T>::major_axes(view, tile);
    for (int major = 0; major < 3; ++major) {
      if (!(axes >> major & 1)) continue;
      bundle_.collect(view, tile, major);
      sums_.assign(bundle_.packets.size(), Sum{});
      const Vec3<Index> shape = job.scan.shape;
      const auto visit = [&](const Passage& passage, const Passage& following) {
        if (!brick_.load(job.volume, shape, passage, major, kHalo)) return;
        const Prefetcher next = bundle_.prefetcher(job, following, kHalo);
        const T middle = view.middle[major];
        view.clipped ? cross<true>(view, passage, middle, next)
                     : cross<false>(view, passage, middle, next);
      };
      bundle_.sweep(job, view, -kHalo, shape[major] + kHalo, kHalo, Model::lead, visit);
      for (std::size_t i = 0; i < sums_.size(); ++i) finish(bundle_.packets[i], sums_[i]);
    }
  }

 private:
  // While one packet reads its cells, those of the next are located. No load then waits for its
  // address, and the two jobs keep different units of the processor busy.
  template <bool clipped>
  TM_NOINLINE void cross(const View<T>& view, const Passage& passage, T middle, Prefetcher next) {
    const Window<T> window = brick_.window();
    const bool is_exact = has_exact_offsets(window) && middle < T(1 << 22);
    const T first_k = T(passage.from()) - middle;
    typename Voxels::Spot spots[Passage::kPlanes], *const end = spots + passage.planes();
    const auto locate = [&](auto inside, auto& spot, const Ray<V>& ray, const V& k) TM_INLINE {
      Cell<V> cell = Model::cell(ray, k);
      spot.template locate<inside()>(window, cell.a, cell.b);
    };
    const auto *hit = bundle_.hits.data(), *const last = &bundle_.hits.back();
    for (Index n = 0; n < passage.planes(); ++n)
      locate(std::false_type{}, spots[n], bundle_.ray(*hit, clipped), first_k + T(n));
    const auto first_plane = brick_.first_plane(spots);
    for (; hit <= last; ++hit) {
      next.step();
      const auto& following = *minimum(hit + 1, last);
      Ray<V> ray = bundle_.ray(*hit, clipped), next_ray = bundle_.ray(following, clipped);
      Sum sum = sums_[hit->packet];
      const auto run = [&](auto inside) TM_INLINE {
        auto plane = first_plane;
        V k = first_k;
        for (auto* spot = spots; spot < end; ++spot, k += T(1), plane.advance()) {
          sum.add(view, ray, k, plane);
          locate(inside, *spot, next_ray, k);
        }
      };
      constexpr bool may_skip_clamps = kIsPaired && !clipped;
      if (may_skip_clamps && is_exact && following.is_inside) {
        run(std::bool_constant<may_skip_clamps>{});
      } else {
        run(std::false_type{});
      }
      sums_[hit->packet] = sum;
    }
  }

  Bundle<T> bundle_;
  Voxels brick_;
  Buffer<Sum> sums_;
};

constexpr Index kViewsPerMarch = 256;

template <class Sum, bool derivatives, class T>
void ray_images(Team& team, const Job<T>& job) {
  using V = Lanes<T>;
  const Scan& scan = job.scan;
  const Tiling tiles = Tiling::of(scan, 0, Sum::volume_halo);
  Buffer<Marcher<Sum, T>> marchers(team.size());
  Buffer<Change<T>> motions;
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
  const Tiling tiles = Tiling::of(job.scan, Sum::detector_halo, Sum::volume_halo);
  Buffer<Marcher<Sum, T>> marchers(team.size());
  Buffer<Change<double>> partial;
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

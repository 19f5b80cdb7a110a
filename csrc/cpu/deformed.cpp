// The CPU's loops for a deformed object, for one instruction set and one number type, TM_REAL.
//
// As in the rigid loops, each task owns what it writes, so results do not depend on the threads.
#include "common/deformed.h"

#include "cpu/batch.h"
#include "cpu/buffer.h"
#include "cpu/cells.h"
#include "cpu/kernels.h"
#include "cpu/nodes.h"

namespace tomo::cpu::TM_ISA {
namespace {

template <class T>
class Backend {
  using V = Lanes<T>;
  using Read = Cells<T, false>;
  using Written = Cells<T, true>;
  using Moved = MovedVoxel<T, V, Nodes<T>>;
  static constexpr Index kBandRows = 16, kBatchViews = 64, kStripCols = 64;
  static constexpr int kInverted = 4;  // vectors of nodes at once

 public:
  Backend(Team& team, const Call& call)
      : team_(team), job_(Job<T>::of(call)), arrays_(Lattices<T>::of(call.deformation)) {}

  void rays(Operation operation) {
    if (operation == Operation::backproject) return spread_rays();
    const Scan& scan = job_.scan;
    const Index planes = slab_planes(), bands = parts(scan.rows, kBandRows);
    Buffer<Change<double>> moments(scan.views);
    Read copy;
    for (Index first = 0; first < scan.shape.z; first += planes) {
      const Pair<Index> slab{first, minimum(first + planes, scan.shape.z)};
      const auto voxels = copy.of_volume(job_.volume, scan.shape, slab.low, slab.high);
      if (operation == Operation::project) {
        team_.run(scan.views * bands, [&](Index task, int) {
          const auto visit = [&](const auto& ray, T* row, Index col)
                                 TM_INLINE { ray.integral(voxels).add_to(row, col, scan.cols); };
          for_each_ray<false>(task % scan.views, task / scan.views, slab, visit);
        });
      } else {
        for (Index band = 0; band < bands; ++band)
          team_.run(scan.views, [&](Index view, int) {
            Nodes<T> gradient{arrays_.gradient + arrays_.start(view)};
            Change<V> total{};
            for_each_ray<true>(view, band, slab, [&](const auto& ray, T*, Index) TM_INLINE {
              total = total + ray.differentiate(voxels, gradient);
            });
            moments[view] = moments[view] + sum(total);
          });
      }
    }
    for (Index view = 0; operation == Operation::gradient && view < scan.views; ++view)
      job_.store_gradient(view, moments[view]);
  }

  void invert() {
    team_.run(job_.scan.views, [&](Index view, int) {
      const Lattice lattice = arrays_.lattice;
      const Nodes<T> nodes{arrays_.nodes + arrays_.start(view)};
      const Nodes<T> inverse{arrays_.inverse + arrays_.start(view)};
      const int count = lattice.count();
      const auto indices_from = [&](int first) TM_INLINE {
        return minimum(V::count_from(T(first)), V(T(count - 1)));
      };
      for (int first = 0; first < count; first += kInverted * V::size) {
        V indices[kInverted];
        Vec3<V> shifts[kInverted];
        for (int n = 0; n < kInverted; ++n) indices[n] = indices_from(first + n * V::size);
        invert_shifts<T>(lattice, nodes, indices, shifts);
        T by_lane[kInverted][4 * V::size];
        for (int n = 0; n < kInverted; ++n)
          store_by_lane(by_lane[n], Four<T>{shifts[n].z, shifts[n].y, shifts[n].x, V(0)});
        std::memcpy(inverse.data + 4 * first, by_lane,
                    4 * sizeof(T) * minimum(kInverted * V::size, count - first));
      }
      for (int first = 0; arrays_.grows && first < count; first += kInverted * V::size) {
        T growths[kInverted * V::size];
        for (int n = 0; n < kInverted * V::size; n += V::size)
          store_to(growths + n, Moved(lattice, inverse, indices_from(first + n)).growth());
        for (int n = 0; n < minimum(kInverted * V::size, count - first); ++n)
          inverse.data[4 * (first + n) + 3] = growths[n];
      }
    });
  }

  template <class Model>
  void voxels(Operation operation) {
    if (operation == Operation::backproject) return gather_voxels<Model>();
    const Scan& scan = job_.scan;
    const auto for_each_column = [&](Index index, const View<T>& view, auto&& visit) TM_INLINE {
      const Nodes<T> inverse{arrays_.inverse + arrays_.start(index)};
      for (Index z = 0; z < scan.shape.z; ++z)
        for (Index x = 0; x < scan.shape.x; x += V::size) {
          const T* plane = job_.volume + z * scan.shape.y * scan.shape.x;
          visit(column<Model>(inverse, view, z, x), [&](int y) TM_INLINE {
            return V::load(plane + y * scan.shape.x, x, scan.shape.x);
          });
        }
    };
    team_.run(scan.views, [&](Index index, int) {
      const View<T> view = prepared(index);
      if (operation == Operation::project) {
        Written copy;
        const auto image = copy.of_image(job_.projections, scan, index);
        for_each_column(index, view, [&](const auto& column, const auto& voxel) TM_INLINE {
          column.splat(voxel, image);
        });
        return copy.flush();
      }
      Read copy;
      const auto image = copy.of_image(job_.projections, scan, index);
      Buffer<T> memory(arrays_.start(1), T(0));
      Nodes<T> d_inverse{memory.data()};
      Change<double> moments{};
      for_each_column(index, view, [&](const auto& column, const auto& voxel) TM_INLINE {
        DetectorMoments<Model, V> total{};
        column.differentiate(voxel, image, d_inverse, total);
        moments = moments + sum(whole(total.moments(view)));
      });
      job_.store_gradient(index, moments);
      pull_back(index, d_inverse);
    });
  }

 private:
  TM_NOINLINE View<T> prepared(Index view) const { return prepare_view<T>(job_.scan, view); }

  TM_NOINLINE void pull_back(Index view, const Nodes<T>& d_inverse) const {
    const Lattices<T> arrays = arrays_;  // a copy, which a store cannot alias
    Nodes<T> d_nodes{arrays.gradient + arrays.start(view)};
    for (int first = 0; first < arrays.lattice.count(); first += V::size)
      arrays.pull_back(view, d_inverse, V::count_from(T(first)), d_nodes);
  }

  // Rays near a slab's faces are followed for its neighbour too, so slabs are thick.
  Index slab_planes() const {
    const Vec3<Index> shape = job_.scan.shape;
    return maximum<Index>((1 << 23) / (shape.y * shape.x), 24);
  }

  // Calls visit(ray, row of the image, column) for a band of a view's rows. If `weighted`, the
  // rays have their pixels' values for weights.
  template <bool weighted, class Visit>
  TM_FN void for_each_ray(Index index, Index band, const Pair<Index>& slab, Visit&& visit) const {
    const Scan& scan = job_.scan;
    const View<T> view = prepared(index);
    const Lattice lattice = arrays_.lattice;
    const Nodes<T> nodes{arrays_.nodes + arrays_.start(index)};
    const Vec3<T> low{T(slab.low), 0, 0};
    const Vec3<T> high{T(slab.high - 1), T(scan.shape.y - 1), T(scan.shape.x - 1)};
    for (Index col = 0; col < scan.cols; col += V::size)
      for (Index row = band * kBandRows; row < minimum((band + 1) * kBandRows, scan.rows); ++row) {
        T* pixels = job_.projections + scan.pixel(row, index, 0);
        const V cols = V::count_from(T(col)), majors = major_axis(view, V(T(row)), cols);
        const V weights = weighted ? V::load(pixels, col, scan.cols) : V(1);
        for (int major = 0; major < 3; ++major) {
          const auto is_own = majors == T(major) && cols < T(scan.cols);
          if (!any(is_own)) continue;
          Ray<V> ray = make_ray(view, major, V(T(row)), cols);
          const V weight = select(is_own, weights, V(0));
          visit(BentRay<T, V, Nodes<T>>(lattice, nodes, view, ray, weight, low, high), pixels, col);
        }
      }
  }

  // A task is a slab of the volume. It gets the same terms in the same order, however thick it is.
  void spread_rays() {
    const Scan& scan = job_.scan;
    const Index planes = minimum(slab_planes(), parts(scan.shape.z, team_.size()));
    for (Index from = 0; from < scan.views; from += kBatchViews) {
      team_.run(parts(scan.shape.z, planes), [&](Index task, int) {
        const Pair<Index> slab{task * planes, minimum((task + 1) * planes, scan.shape.z)};
        Written copy;
        const auto voxels = copy.of_volume(job_.volume, scan.shape, slab.low, slab.high);
        for (Index band = 0; band < parts(scan.rows, kBandRows); ++band)
          for (Index view = from; view < minimum(from + kBatchViews, scan.views); ++view)
            for_each_ray<true>(view, band, slab,
                               [&](const auto& ray, T*, Index) TM_INLINE { ray.spread(voxels); });
        copy.flush();
      });
    }
  }

  template <class Model>
  TM_FN auto column(const Nodes<T>& inverse, const View<T>& view, Index z, Index x) const {
    return BentColumn<Model, T, V, Nodes<T>>{
        arrays_.lattice, inverse, view, T(z), V::count_from(T(x)), 0, int(job_.scan.shape.y)};
  }

  // A task is a plane of the volume, for a few views.
  template <class Model>
  void gather_voxels() {
    const Scan& scan = job_.scan;
    const Index most = clamp<Index>((1 << 21) / (scan.rows * scan.cols), 1, 8);
    Buffer<Read> copies(most);
    Buffer<typename Read::Access> images(most);
    for_each_batch(job_, most, [&](const Batch<T>& batch) {
      team_.run(batch.size(), [&](Index n, int) {
        images[n] = copies[n].of_image(job_.projections, scan, batch.first + n);
      });
      team_.run(scan.shape.z, [&](Index z, int) {
        const Index height = scan.shape.y, width = scan.shape.x;
        Buffer<V> totals;
        for (Index left = 0; left < width; left += kStripCols) {
          const Index vectors = parts(minimum(kStripCols, width - left), V::size);
          totals.assign(vectors * height, V(0));
          for (Index n = 0; n < batch.size(); ++n) {
            const View<T> view = batch.views[n];  // a copy, which a store cannot alias
            const Nodes<T> inverse{arrays_.inverse + arrays_.start(batch.first + n)};
            for (Index i = 0; i < vectors; ++i) {
              V* to = totals.data() + i * height;
              column<Model>(inverse, view, z, left + i * V::size)
                  .gather(images[n], [&](int y, const V& value) TM_INLINE { to[y] += value; });
            }
          }
          for (Index y = 0; y < height; ++y)
            for (Index i = 0; i < vectors; ++i)
              totals[i * height + y].add_to(job_.volume + (z * height + y) * width,
                                            left + i * V::size, width);
        }
      });
    });
  }

  Team& team_;
  Job<T> job_;
  Lattices<T> arrays_;
};

}  // namespace

template <class T>
void run_deformed(Team& team, const Call& call) {
  Backend<T> backend(team, call);
  dispatch_deformed(backend, call);
}

template void run_deformed<TM_REAL>(Team&, const Call&);

}  // namespace tomo::cpu::TM_ISA

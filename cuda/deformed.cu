// The CUDA loops for a deformed object, for one number type, TM_REAL.
//
// A thread is a ray, or the voxels of a column from one knot to the next.
#include "common/deformed.h"

#include "arrays.cuh"
#include "gradient.cuh"
#include "scatter.cuh"
#include "views.cuh"

namespace tomo::cuda {
namespace {

// One layer of the sums of scatter.cuh. All threads of a block must close it.
template <class T, class Sums>
struct Adder {
  Sums sums;
  int state;

  TM_DEVICE explicit Adder(const Sums& sums) : sums(sums), state(sums.open(0)) {}
  TM_DEVICE void add(Offset offset, T value, bool inside = true) {
    if (inside & (value != T(0))) sums.add(state, offset, value);
  }
  TM_DEVICE void close() const { sums.close(0, state); }
};

// One view's lattice, to be read or to be added to: see lattice.h.
template <class T>
struct Nodes {
  using Corner = Nodes;
  static constexpr int kAhead = 1;
  const T* data;

  TM_DEVICE void locate(Corner& corner, T index) const { corner = at(index); }
  TM_DEVICE Nodes at(T index) const { return {data + 4 * int(index)}; }
  TM_DEVICE void advance(int offset) { data += 4 * offset; }
  template <class Formula, class... Weight>
  TM_DEVICE Node<T> mix(Formula&& formula, Weight... weights) const {
    return formula([&](int offset) { return read(offset); }, weights...);
  }
  TM_DEVICE Node<T> read(int offset) const {
    const T* node = data + 4 * offset;
    return {{node[0], node[1], node[2]}, node[3]};
  }
};

template <class T, class Sums>
struct NodeSums {
  Adder<T, Sums>& adder;
  Index start;

  TM_DEVICE NodeSums at(T index) const { return {adder, start + 4 * int(index)}; }
  template <class Formula, class... Weight>
  TM_DEVICE void share(Formula&& formula, const Node<T>& node, Weight... weights) const {
    formula([&](int offset, const Node<T>& part) { add(offset, part); }, node, weights...);
  }
  TM_DEVICE void add(int offset, const Node<T>& node) const {
    const Offset to = start + 4 * offset;
    adder.add(to, node.shift.z), adder.add(to + 1, node.shift.y), adder.add(to + 2, node.shift.x);
    adder.add(to + 3, node.growth);
  }
};

// The volume, to be read: see deformed_rays.h.
template <class T>
struct Cubes {
  static constexpr int kSlots = 1;
  Volume<T> volume;

  struct Place {
    Vec3<int> corner;
    Vec3<T> fractions;
  };

  TM_DEVICE void locate(Place& place, const Vec3<T>& at) const {
    place = {{to_index(at.z), to_index(at.y), to_index(at.x)},
             {fraction(at.z), fraction(at.y), fraction(at.x)}};
  }
  TM_DEVICE Cube<T> read(const Place& place) const {
    const Voxels<T> v{volume, place.corner};
    return {{v.pair(0, 0, 0), v.pair(0, 1, 0)}, {v.pair(1, 0, 0), v.pair(1, 1, 0)}};
  }
};

template <class T, class Sums>
struct CubeSums : Cubes<T> {
  Adder<T, Sums>& adder;

  TM_DEVICE void add(const typename Cubes<T>::Place& place, const Cube<T>& cube) const {
    const Voxels<T> v{this->volume, place.corner};
    const auto add_pair = [&](int dz, int dy, const Pair<T>& pair) {
      adder.add(v.offset(dz, dy, 0), pair.low, v.inside(dz, dy, 0));
      adder.add(v.offset(dz, dy, 1), pair.high, v.inside(dz, dy, 1));
    };
    add_pair(0, 0, cube.below.near), add_pair(0, 1, cube.below.far);
    add_pair(1, 0, cube.above.near), add_pair(1, 1, cube.above.far);
  }
};

// One view's image, to be read: see deformed_voxels.h.
template <class T>
struct Patches {
  static constexpr int kSlots = 1;
  Image<T> image;

  struct Spot {
    T row, col, down, across;
  };

  TM_DEVICE void locate(Spot& spot, T row, T col) const {
    spot = {row, col, fraction(row), fraction(col)};
  }
  TM_DEVICE Patch<T> read(const Spot& spot) const { return patch_at(image, spot.row, spot.col); }
};

template <class T, class Sums>
struct PatchSums : Patches<T> {
  Adder<T, Sums>& adder;

  TM_DEVICE void add(const typename Patches<T>::Spot& spot, const Quad<T>& quad) const {
    const Image<T>& image = this->image;
    const Pixels<T> p = image.at(spot.row, spot.col);
    adder.add(p.centre, quad.near.low, p.inside(0, 0));
    adder.add(p.centre + 1, quad.near.high, p.inside(0, 1));
    adder.add(p.centre + image.pitch, quad.far.low, p.inside(1, 0));
    adder.add(p.centre + image.pitch + 1, quad.far.high, p.inside(1, 1));
  }
};

// What every kernel is given.
template <class T>
struct Work {
  Job<T> job;
  Lattices<T> arrays;
  Prepared<T> prepared;

  TM_FN Index ray_blocks() const { return parts(job.scan.rows * job.scan.cols, kThreads); }
  TM_FN Index runs() const { return parts(job.scan.shape.y, arrays.lattice.spacing.y); }
  TM_FN Index column_blocks() const {
    return parts(job.scan.shape.z * runs() * job.scan.shape.x, kThreads);
  }

  // Calls visit(ray, pixel) if this thread has one. If `weighted`, the pixel is the ray's weight.
  template <class Visit>
  TM_DEVICE void with_ray(Index index, Index block, bool weighted, Visit&& visit) const {
    const Scan& scan = job.scan;
    const Index number = block * kThreads + threadIdx.x;
    const Index row = number / scan.cols, col = number % scan.cols;
    if (row >= scan.rows || !prepared.usable[index]) return;
    const View<T>& view = prepared.views[index];
    const Nodes<T> nodes{arrays.nodes + arrays.start(index)};
    const Ray<T> ray = make_ray(view, int(major_axis(view, T(row), T(col))), T(row), T(col));
    T& pixel = job.projections[scan.pixel(row, index, col)];
    visit(BentRay<T, T, Nodes<T>>(arrays.lattice, nodes, view, ray, weighted ? pixel : T(1), {},
                                  T(2) * view.middle),
          pixel);
  }

  // Calls visit(column, voxel) if this thread has one. `voxel(y)` is a reference.
  template <class Model, class Visit>
  TM_DEVICE void with_column(Index index, Index block, Visit&& visit) const {
    const Vec3<Index> shape = job.scan.shape;
    const Index number = block * kThreads + threadIdx.x, line = number / shape.x;
    const Index x = number % shape.x, z = line / runs();
    if (z >= shape.z || !prepared.usable[index]) return;
    const int spacing = arrays.lattice.spacing.y, first = int(line % runs()) * spacing;
    const Nodes<T> inverse{arrays.inverse + arrays.start(index)};
    visit(BentColumn<Model, T, T, Nodes<T>>{arrays.lattice, inverse, prepared.views[index], T(z),
                                            T(x), first, minimum(first + spacing, int(shape.y))},
          [&](int y) -> T& { return job.volume[(z * shape.y + y) * shape.x + x]; });
  }
};

template <class T>
TM_KERNEL void bent_integral_kernel(Index first_block, Work<T> work) {
  const Index block = first_block + blockIdx.x;
  const Cubes<T> voxels{Volume<T>::of(work.job)};
  work.with_ray(block / work.ray_blocks(), block % work.ray_blocks(), false,
                [&](const auto& ray, T& pixel) { pixel += ray.integral(voxels); });
}

template <class Sums, class T>
TM_KERNEL void bent_spread_kernel(Index first_block, Work<T> work, Sums sums) {
  const Index block = first_block + blockIdx.x;
  Adder<T, Sums> adder(sums);
  const CubeSums<T, Sums> voxels{{Volume<T>::of(work.job)}, adder};
  work.with_ray(block / work.ray_blocks(), block % work.ray_blocks(), true,
                [&](const auto& ray, T&) { ray.spread(voxels); });
  adder.close();
}

template <class Sums, class T>
TM_BOUNDED_KERNEL(1)
void bent_ray_gradient_kernel(Index first_block, Work<T> work, Batch batch, Change<T>* patches,
                              Sums sums) {
  const Index block = first_block + blockIdx.x, view = batch.first + block / work.ray_blocks();
  const Cubes<T> voxels{Volume<T>::of(work.job)};
  Adder<T, Sums> adder(sums);
  const NodeSums<T, Sums> gradient{adder, work.arrays.start(view)};
  Change<T> total{};
  work.with_ray(view, block % work.ray_blocks(), true,
                [&](const auto& ray, T&) { total = ray.differentiate(voxels, gradient); });
  adder.close();
  total = block_sum(total);
  if (threadIdx.x == 0) patches[block] = total;
}

// A thread a node. The growth needs the neighbours' shifts, and so a launch of its own.
template <class T>
TM_KERNEL void invert_kernel(Index first_block, Lattices<T> arrays, Index views, bool is_growth) {
  const Index number = (first_block + blockIdx.x) * kThreads + threadIdx.x;
  const Index view = number / arrays.lattice.count();
  if (view >= views) return;
  const T index = T(number % arrays.lattice.count());
  T* node = arrays.inverse + 4 * number;
  if (is_growth) {
    const Nodes<T> inverse{arrays.inverse + arrays.start(view)};
    node[3] = MovedVoxel<T, T, Nodes<T>>(arrays.lattice, inverse, index).growth();
  } else {
    const Nodes<T> nodes{arrays.nodes + arrays.start(view)};
    const T indices[] = {index};
    Vec3<T> shifts[1];
    invert_shifts<T>(arrays.lattice, nodes, indices, shifts);
    node[0] = shifts[0].z, node[1] = shifts[0].y, node[2] = shifts[0].x, node[3] = 0;
  }
}

// A thread a node of the inverse.
template <class Sums, class T>
TM_KERNEL void pull_back_kernel(Index first_block, Lattices<T> arrays, Index views,
                                const T* d_inverse, Sums sums) {
  const Index number = (first_block + blockIdx.x) * kThreads + threadIdx.x;
  const Index view = number / arrays.lattice.count(), start = arrays.start(view);
  Adder<T, Sums> adder(sums);
  const NodeSums<T, Sums> d_nodes{adder, start};
  if (view < views)
    arrays.pull_back(view, Nodes<T>{d_inverse + start}, T(number % arrays.lattice.count()),
                     d_nodes);
  adder.close();
}

// A thread takes in all views, so it alone writes its voxels.
template <class Model, class T>
TM_KERNEL void bent_gather_kernel(Index first_block, Work<T> work) {
#pragma unroll 1
  for (Index view = 0; view < work.job.scan.views; ++view) {
    const Patches<T> image{Image<T>::of(work.job, view)};
    work.template with_column<Model>(
        view, first_block + blockIdx.x, [&](const auto& column, const auto& voxel) {
          column.gather(image, [&](int y, T value) { voxel(y) += value; });
        });
  }
}

template <class Model, class Sums, class T>
TM_KERNEL void bent_splat_kernel(Index first_block, Work<T> work, Sums sums) {
  const Index block = first_block + blockIdx.x, view = block / work.column_blocks();
  Adder<T, Sums> adder(sums);
  const PatchSums<T, Sums> image{{Image<T>::of(work.job, view)}, adder};
  work.template with_column<Model>(
      view, block % work.column_blocks(),
      [&](const auto& column, const auto& voxel) { column.splat(voxel, image); });
  adder.close();
}

template <class Model, class Sums, class T>
TM_BOUNDED_KERNEL(1)
void bent_voxel_gradient_kernel(Index first_block, Work<T> work, Batch batch, Change<T>* patches,
                                Sums sums) {
  const Index block = first_block + blockIdx.x, view = batch.first + block / work.column_blocks();
  const Patches<T> image{Image<T>::of(work.job, view)};
  Adder<T, Sums> adder(sums);
  const NodeSums<T, Sums> gradient{adder, work.arrays.start(view)};
  DetectorMoments<Model, T> sum{};
  work.template with_column<Model>(view, block % work.column_blocks(),
                                   [&](const auto& column, const auto& voxel) {
                                     column.differentiate(voxel, image, gradient, sum);
                                   });
  adder.close();
  const Change<T> total = whole(block_sum(sum.moments(work.prepared.views[view])));
  if (threadIdx.x == 0) patches[block] = total;
}

template <class T>
struct Backend {
  const Queue& queue;
  Work<T> work;

  void rays(Operation operation) {
    const Index per_view = work.ray_blocks(), blocks = work.job.scan.views * per_view;
    const Vec3<Index> shape = work.job.scan.shape;
    if (operation == Operation::project) return queue.launch(bent_integral_kernel<T>, blocks, work);
    if (operation == Operation::gradient)
      return differentiate(work.arrays.gradient, per_view,
                           [](auto sums) { return bent_ray_gradient_kernel<decltype(sums), T>; });
    // All of a ray's samples may meet one voxel.
    const Lattice& lattice = work.arrays.lattice;
    const Index terms = blocks * kThreads * dot(lattice.shape, lattice.spacing);
    scatter(queue, work.job.volume, 1, shape.z * shape.y * shape.x, terms, [&](auto sums) {
      queue.launch(bent_spread_kernel<decltype(sums), T>, blocks, work, sums);
    });
  }

  void invert() {
    const Index views = work.job.scan.views;
    const Index blocks = parts(views * work.arrays.lattice.count(), kThreads);
    queue.launch(invert_kernel<T>, blocks, work.arrays, views, false);
    if (work.arrays.grows) queue.launch(invert_kernel<T>, blocks, work.arrays, views, true);
  }

  template <class Model>
  void voxels(Operation operation) {
    const Scan& scan = work.job.scan;
    const Index per_view = work.column_blocks();
    if (operation == Operation::backproject)
      return queue.launch(bent_gather_kernel<Model, T>, per_view, work);
    if (operation == Operation::gradient) {
      T* d_inverse = queue.zeros<T>(work.arrays.start(scan.views));
      differentiate(d_inverse, per_view,
                    [](auto sums) { return bent_voxel_gradient_kernel<Model, decltype(sums), T>; });
      return pull_back(d_inverse);
    }
    const Index terms = scan.shape.z * scan.shape.y * scan.shape.x;
    scatter(queue, work.job.projections, 1, scan.pixels(), terms, [&](auto sums) {
      queue.launch(bent_splat_kernel<Model, decltype(sums), T>, scan.views * per_view, work, sums);
    });
  }

  // `kernel(sums)` gives the kernel for such sums. A thread adds to a node once at most.
  template <class Kernel>
  void differentiate(T* gradient, Index per_view, Kernel kernel) {
    const Index size = work.arrays.start(work.job.scan.views);
    scatter(queue, gradient, 1, size, per_view * kThreads, [&](auto sums) {
      sum_patches(queue, work.job, per_view, [&](const Batch& batch, Change<T>* patches) {
        queue.launch(kernel(sums), batch.count * per_view, work, batch, patches, sums);
      });
    });
  }

  void pull_back(const T* d_inverse) {
    const Index views = work.job.scan.views, count = work.arrays.lattice.count();
    scatter(queue, work.arrays.gradient, 1, work.arrays.start(views), count, [&](auto sums) {
      queue.launch(pull_back_kernel<decltype(sums), T>, parts(views * count, kThreads), work.arrays,
                   views, d_inverse, sums);
    });
  }
};

}  // namespace

template <class T>
void run_deformed(const Queue& queue, const Call& call) {
  Job<T> job = Job<T>::of(call);
  job.directions = 0;
  Backend<T> backend{queue, {job, Lattices<T>::of(call.deformation), prepare(queue, job)}};
  dispatch_deformed(backend, call);
  spoil_unusable(queue, call.operation, job, backend.work.prepared);
}

template void run_deformed<TM_REAL>(const Queue&, const Call&);

}  // namespace tomo::cuda

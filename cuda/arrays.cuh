// The volume and the projections as the models read them: in place, and zero outside.
//
// Every access is checked against the array's own bounds, so no geometry can make it stray.
// Only a loop that has made sure of its places beforehand may ask for no `checks`. Indices
// along an axis are 32-bit and offsets are 64-bit. Both are added as unsigned numbers, which wrap
// harmlessly for a point far outside.
#pragma once

#include "block.cuh"

namespace tomo::cuda {

using Offset = std::uint64_t;

// These saturate.
TM_DEVICE int to_index(float x) { return __float2int_rd(x); }
TM_DEVICE int to_index(double x) { return __double2int_rd(x); }

TM_DEVICE bool within(int index, int shift, int size) {
  return unsigned(index) + unsigned(shift) < unsigned(size);
}

// a * b + c in one instruction. The compiler would widen a stride once, outside the loop, and then
// spend four on each product.
TM_DEVICE Offset multiply_add(int a, int b, Offset c) {
#ifdef __CUDA_ARCH__
  asm("mad.wide.s32 %0, %1, %2, %0;" : "+l"(c) : "r"(a), "r"(b));
  return c;
#else
  return Offset(Index(a) * b) + c;
#endif
}

// The same in 32 bits, where the compiler would multiply anew for each neighbour.
TM_DEVICE unsigned narrow_multiply_add(int a, int b, unsigned c) {
#ifdef __CUDA_ARCH__
  asm("mad.lo.s32 %0, %1, %2, %0;" : "+r"(c) : "r"(a), "r"(b));
  return c;
#else
  return unsigned(a) * unsigned(b) + c;
#endif
}

template <class T>
TM_DEVICE Offset address_of(const T* data, Offset offset) {
  return reinterpret_cast<Offset>(data) + offset * sizeof(T);
}

template <class T>
TM_DEVICE T read(Offset address, bool inside) {
  return inside ? __ldg(reinterpret_cast<const T*>(address)) : T(0);
}

// A volume with its axes in any order. backend.py keeps a plane below 2^30 voxels.
template <class T>
struct Volume {
  const T* data;
  Vec3<int> size, stride;

  static TM_FN Volume of(const Job<T>& job) {
    const Vec3<int> size = job.scan.shape.template as<int>();
    return {job.volume, size, {size.y * size.x, size.x, 1}};
  }

  // Moves on by `steps`, of which the compiler knows the zeros.
  TM_DEVICE Offset advance(Offset from, const Vec3<int>& steps) const {
    if (steps.z != 0) from = multiply_add(stride.z, steps.z, from);
    if (steps.y != 0) from = multiply_add(stride.y, steps.y, from);
    return steps.x != 0 ? multiply_add(stride.x, steps.x, from) : from;
  }
};

// The neighbourhood of a voxel, which may itself lie outside. Without checks, the volume must have
// fewer than 2^32 voxels.
template <class T, bool checks = true>
struct Voxels {
  Volume<T> volume;
  Vec3<int> index;
  Offset centre;

  TM_DEVICE Voxels(const Volume<T>& volume, const Vec3<int>& index)
      : volume(volume), index(index), centre(multiply_add(index.z, volume.stride.z, 0)) {
    centre = multiply_add(index.x, volume.stride.x, multiply_add(index.y, volume.stride.y, centre));
  }

  TM_DEVICE bool inside(int dz, int dy, int dx) const {
    if (!checks) return true;
    return within(index.z, dz, volume.size.z) & within(index.y, dy, volume.size.y) &
           within(index.x, dx, volume.size.x);
  }
  TM_DEVICE Offset offset(int dz, int dy, int dx) const {
    return volume.advance(centre, {dz, dy, dx});
  }
  TM_DEVICE T at(int dz, int dy, int dx) const {
    if constexpr (!checks) {
      const Vec3<int> stride = volume.stride;
      unsigned offset = narrow_multiply_add(index.z, stride.z, 0);
      offset = narrow_multiply_add(index.y, stride.y, offset);
      offset = narrow_multiply_add(index.x, stride.x, offset);
      return __ldg(volume.data + (offset + dot(Vec3<int>{dz, dy, dx}.as<unsigned>(), stride)));
    }
    const Vec3<int> steps = int(sizeof(T)) * Vec3<int>{dz, dy, dx};
    return read<T>(volume.advance(address_of(volume.data, centre), steps), inside(dz, dy, dx));
  }
  TM_DEVICE Pair<T> pair(int dz, int dy, int dx) const {
    return {at(dz, dy, dx), at(dz, dy, dx + 1)};
  }
  TM_DEVICE Pair<T> pair(int dy, int dx) const { return pair(0, dy, dx); }
};

// One plane of a volume whose axes are in the order of a ray's march.
template <class T, bool checks>
struct Plane {
  Volume<T> volume;
  int index;

  TM_DEVICE Voxels<T, checks> at(T a, T b) const {
    return {volume, {index, to_index(a), to_index(b)}};
  }
};

template <class T, bool checks = true>
struct Pixels;

// One view of the projections. backend.py keeps a row of all views below 2^30 pixels.
template <class T>
struct Image {
  const T* data;  // of all views
  int rows, cols, pitch;
  Offset first;

  static TM_DEVICE Image of(const Job<T>& job, Index view) {
    const int cols = int(job.scan.cols);
    return {job.projections, int(job.scan.rows), cols, int(job.scan.views) * cols,
            Offset(int(view) * cols)};
  }

  TM_DEVICE Pixels<T> at(T row, T col) const { return {*this, to_index(row), to_index(col)}; }

  // Whether all four pixels around a position exist.
  TM_DEVICE bool surrounds(T row, T col) const {
    return within(to_index(row), 0, rows - 1) & within(to_index(col), 0, cols - 1);
  }
};

// The same, for positions that it surrounds.
template <class T>
struct UncheckedImage {
  Image<T> image;

  TM_DEVICE Pixels<T, false> at(T row, T col) const {
    return {image, to_index(row), to_index(col)};
  }
};

// The neighbourhood of a pixel, which may itself lie outside.
template <class T, bool checks>
struct Pixels {
  Image<T> image;
  int row, col;
  Offset centre;

  TM_DEVICE Pixels(const Image<T>& image, int row, int col)
      : image(image),
        row(row),
        col(col),
        centre(multiply_add(col, 1, multiply_add(row, image.pitch, image.first))) {}

  TM_DEVICE bool inside(int dr, int dc) const {
    return !checks || (within(row, dr, image.rows) & within(col, dc, image.cols));
  }
  TM_DEVICE T at(int dr, int dc) const {
    Offset address = address_of(image.data, centre);
    if (dr != 0) address = multiply_add(image.pitch, dr * int(sizeof(T)), address);
    return read<T>(address + Offset(dc) * sizeof(T), inside(dr, dc));
  }
  TM_DEVICE Pair<T> pair(int dr, int dc) const { return {at(dr, dc), at(dr, dc + 1)}; }
};

}  // namespace tomo::cuda

// Walks the voxels that may cast a shadow on some rows of the detector, a vector at a time.
#pragma once

#include "common/call.h"
#include "cpu/lanes.h"
#include "cpu/region.h"
#include "models/separable.h"

namespace tomo::cpu::TM_ISA {

// Some vectors of voxels along x, from the voxel (z, y, x) on.
struct Line {
  Index z, y, x;
  int vectors;

  template <class T>
  TM_FN Vec3<Lanes<T>> position(const View<T>& view) const {
    return {T(z) - view.middle.z, T(y) - view.middle.y, Lanes<T>::count_from(T(x) - view.middle.x)};
  }
};

// One vector of a line, with its neighbours.
template <class T>
class VoxelRun {
 public:
  TM_FN VoxelRun(const Job<T>& job, const Line& line)
      : shape_(job.scan.shape),
        x_(line.x),
        start_((line.z * shape_.y + line.y) * shape_.x),
        volume_(job.volume),
        z_(line.z),
        y_(line.y) {}

  TM_FN Lanes<T> at(int dz, int dy, int dx) const {
    if (z_ + dz < 0 || z_ + dz >= shape_.z || y_ + dy < 0 || y_ + dy >= shape_.y) return T(0);
    return Lanes<T>::load(volume_ + start_ + (dz * shape_.y + dy) * shape_.x, x_ + dx, shape_.x);
  }

  // Whether the voxels are air, and with a halo their neighbours too.
  template <int halo>
  TM_FN bool is_zero() const {
    if (any(at(0, 0, 0) != T(0))) return false;
    if constexpr (halo == 0) return true;
    const auto around = [&](int dz, int dy, int dx)
                            TM_INLINE { return abs(at(dz, dy, dx)) + abs(at(-dz, -dy, -dx)); };
    return !any(around(1, 0, 0) + around(0, 1, 0) + around(0, 0, 1) != T(0));
  }

  TM_FN void add(const Lanes<T>& values) const { values.add_to(volume_ + start_, x_, shape_.x); }

  // A vector that ends within the row. With no branch before it, its sum fuses with a product.
  struct Whole {
    T* voxels;

    TM_FN void add(const Lanes<T>& values) const {
      store_to(voxels, (Lanes<T>::load(voxels) + values).raw);
    }
  };

  TM_FN int whole_vectors() const { return int((shape_.x - x_) / Lanes<T>::size); }
  TM_FN Whole whole() const { return {volume_ + start_ + x_}; }

  // Also fetches a later line, since the processor's own prefetching stops at each page.
  TM_FN void advance() {
    const Index ahead = (start_ + 2 * shape_.x + x_) * Index(sizeof(T));
    __builtin_prefetch(reinterpret_cast<const void*>(std::uintptr_t(volume_) + ahead));
    x_ += Lanes<T>::size;
  }

 private:
  Vec3<Index> shape_;
  Index x_, start_;
  T* volume_;
  Index z_, y_;
};

template <class T>
class Frustum {
  using V = Lanes<T>;

 public:
  // For the detector rows from `first` to `last`, with the one-pixel halo of G_b and some slack.
  Frustum(const View<T>& view, Index first, Index last, bool has_footprints) {
    const Pair<Reach> margin = has_footprints ? reach(view) : Pair<Reach>{{1, 0}, {1, 0}};
    const auto depth = view.depth.template as<double>();
    // The side where sign * (coordinate / depth - limit) is at least -margin.
    const auto side = [&](const Linear<T>& coordinate, double limit, double sign, Reach by) {
      const double shift = by.fixed + 1.1 - sign * limit;
      Linear<double> f{sign * coordinate.slope.template as<double>() + shift * depth.slope,
                       sign * coordinate.offset + shift * depth.offset + by.scaled};
      f.offset -= dot(f.slope, view.middle);
      return f;
    };
    Pair<double> rows{double(first), double(last)}, cols{0, view.cols - 1.0};
    if (view.curved) widen(view, rows, cols);
    sides_[0] = side(view.row, rows.low, 1, margin.low);
    sides_[1] = side(view.row, rows.high, -1, margin.low);
    sides_[2] = side(view.col, cols.low, 1, margin.high);
    sides_[3] = side(view.col, cols.high, -1, margin.high);
    for (int i = 0; i < 4; ++i) {
      if (abs(sides_[i].slope.x) < 1e-200) sides_[i].slope.x = 1e-200;
      inverse_[i] = -1 / sides_[i].slope.x;
    }
  }

  // Calls visit(line) for the part of each line of voxels that may be inside, at `most` so many
  // vectors at a time. They start at fixed places, whatever the frustum.
  template <int most, class Visit>
  TM_FN void walk(const Region& region, Visit&& visit) const {
    Spans spans;
    for (Index z = region.low.z; z < region.high.z; ++z)
      for (Index y = region.low.y; y < region.high.y; ++y) {
        const auto n = std::size_t(y - region.low.y) % Spans::kLines;
        if (n == 0) find_spans(region, z, y, spans);
        for (Index i = spans.first[n]; i < spans.end[n]; i += most)
          visit(
              Line{z, y, region.low.x + i * V::size, int(minimum<Index>(spans.end[n] - i, most))});
      }
  }

 private:
  // The vectors of some lines that may be inside, counted from the region's edge.
  struct Spans {
    static constexpr int kLines = 16;
    std::int32_t first[kLines], end[kLines];
  };

  TM_NOINLINE void find_spans(const Region& region, Index z, Index y, Spans& spans) const {
    using D = Lanes<double>;
    const double last = region.size().x - 1.0;
    for (int n = 0; n < Spans::kLines; n += D::size) {
      const D ys = D::count_from(double(y + n));
      D from = 0.0, to = last;
      TM_UNROLL
      for (int i = 0; i < 4; ++i) {
        const Linear<double>& f = sides_[i];
        const D x =
            (f.offset + f.slope.z * z + f.slope.y * ys) * inverse_[i] - double(region.low.x);
        inverse_[i] < 0 ? from = maximum(x, from) : to = minimum(x, to);
      }
      const auto meets = to >= from;
      store_to(spans.first + n, select(meets, from * (1.0 / V::size), 0.0).truncated());
      store_to(spans.end + n, select(meets, to * (1.0 / V::size) + 1.0, 0.0).truncated());
    }
  }

  // From a cylinder's rows and columns, with their halo, to those of the plane that cover them.
  static void widen(const View<T>& view, Pair<double>& rows, Pair<double>& cols) {
    const T corner_rows[] = {T(rows.low - 2), T(rows.high + 2)};
    rows = cols = {1e30, -1e30};
    for (const T row : corner_rows)
      for (const T col : {T(-2), T(-1), view.cylinder.centre_col, view.cols, view.cols + 1}) {
        const Arc<T> arc = arc_at(view, row, col);
        rows = {minimum<double>(arc.row, rows.low), maximum<double>(arc.row, rows.high)};
        cols = {minimum<double>(arc.col, cols.low), maximum<double>(arc.col, cols.high)};
      }
  }

  Linear<double> sides_[4];  // of voxel indices, and not negative inside
  double inverse_[4];
};

}  // namespace tomo::cpu::TM_ISA

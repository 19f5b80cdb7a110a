// A rigid pose applied to a scan, and its gradient: geometry/indexing.py for one plain pose and a
// volume that stands still. On a small problem, torch would take longer over this than the kernel.
#pragma once

#include "models/frame.h"

namespace tomo::cpu {

// Vectors with one row for each view, or one that serves them all.
struct Rows {
  double* data;
  Index step;  // from one view to the next

  Vec3<double> get(Index view, int n = 0) const { return Frame::load(data + view * step + 3 * n); }

  void add(Index view, const Vec3<double>& v, int n = 0) const {
    double* to = data + view * step + 3 * n;
    to[0] += v.z, to[1] += v.y, to[2] += v.x;
  }
};

// The inputs, or their gradients.
struct Posed {
  Rows vectors, translation, rotation, center;
};

// See geometry/rotations.py. The order (z, y, x) is a mirror image, which swaps a cross product.
class Turn {
 public:
  explicit Turn(const Vec3<double>& vector) : vector_(vector) {
    const double angle = sqrt(dot(vector, vector) + 1e-16), half = std::sin(angle / 2) / angle;
    sine_ = std::sin(angle) / angle;
    versine_ = 2 * half * half;
    rest_ = (1 - sine_) / (angle * angle);
  }

  Vec3<double> apply(const Vec3<double>& v) const { return series(sine_, versine_, v); }
  Vec3<double> undo(const Vec3<double>& v) const { return series(-sine_, versine_, v); }

  // The gradient in the rotation vector, from that in an angular velocity in the world.
  Vec3<double> gradient(const Vec3<double>& torque) const {
    return series(-versine_, rest_, torque);
  }

 private:
  // (I + p K + q K^2) v, where K is the rotation vector's cross-product matrix.
  Vec3<double> series(double p, double q, const Vec3<double>& v) const {
    const Vec3<double> once = cross(v, vector_);
    return v + p * once + q * cross(once, vector_);
  }

  Vec3<double> vector_;
  double sine_, versine_, rest_;
};

struct Placement {
  Index views;
  bool cone;
  Posed in;
  Vec3<double> origin;       // the middle of the volume
  Affine<double> to_voxels;  // from steps in the world

  void add_result(const Rows& result) const {
    for (Index view = 0; view < views; ++view) {
      const Turn turn(in.rotation.get(view));
      for (int n = 0; n < 4; ++n) {
        const Vec3<double> offset = is_point(n) * (in.center.get(view) - origin);
        result.add(view, to_voxels.linear(turn.undo(lever(view, n)) + offset), n);
      }
    }
  }

  void add_gradients(const Rows& of_result, const Posed& to) const {
    for (Index view = 0; view < views; ++view) {
      const Turn turn(in.rotation.get(view));
      for (int n = 0; n < 4; ++n) {
        const Vec3<double> g = of_result.get(view, n);
        const Vec3<double> in_object{dot(to_voxels.z, g), dot(to_voxels.y, g), dot(to_voxels.x, g)};
        const Vec3<double> in_world = turn.apply(in_object);
        to.vectors.add(view, in_world, n);
        to.translation.add(view, -is_point(n) * in_world);
        to.rotation.add(view, turn.gradient(cross(lever(view, n), in_world)));
        to.center.add(view, is_point(n) * (in_object - in_world));
      }
    }
  }

 private:
  double is_point(int n) const { return n == 1 || (n == 0 && cone); }

  Vec3<double> lever(Index view, int n) const {
    return in.vectors.get(view, n) - is_point(n) * (in.center.get(view) + in.translation.get(view));
  }
};

}  // namespace tomo::cpu

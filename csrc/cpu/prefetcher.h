// Fetches the voxels of the next brick into the cache, a few rows at a time, while rays cross this
// one.
#pragma once

#include "cpu/region.h"
#include "models/ray.h"

namespace tomo::cpu::TM_ISA {

// Only a hint, so `offset` may lead outside the array.
template <class T>
TM_FN void prefetch(const T* from, Index offset) {
  __builtin_prefetch(reinterpret_cast<const void*>(std::uintptr_t(from) + offset * sizeof(T)));
}

class Prefetcher {
 public:
  // `region` is in (major, a, b) order. It takes `steps` calls of step() to fetch all of it.
  template <class T>
  Prefetcher(const T* volume, const Vec3<Index>& shape, const Region& region, int major,
             Index steps) {
    const auto turn = [&](const Vec3<Index>& v) { return from_march(major, v.z, v.y, v.x); };
    const Region box = Region{turn(region.low), turn(region.high)}.within(shape);
    const Vec3<Index> size = box.size();
    row_ = std::uintptr_t(volume) +
           sizeof(T) * ((box.low.z * shape.y + box.low.y) * shape.x + box.low.x);
    bytes_ = size.x * sizeof(T), pitch_ = shape.x * sizeof(T), skip_ = (shape.y - size.y) * pitch_;
    rows_left_ = size.x > 0 ? size.z * size.y : 0;
    rows_a_step_ = rows_left_ / steps + 1;
    height_ = height_left_ = size.y;
  }

  TM_FN void step() {
    const Index rows = minimum(rows_a_step_, rows_left_);
    rows_left_ -= rows;
    for (Index n = 0; n < rows; ++n) {
      for (std::uintptr_t line = row_ / kLine * kLine; line < row_ + bytes_; line += kLine)
        __builtin_prefetch(reinterpret_cast<const void*>(line), 0, 2);
      row_ += pitch_;
      if (--height_left_ == 0) height_left_ = height_, row_ += skip_;
    }
  }

 private:
  static constexpr std::uintptr_t kLine = 64;
  std::uintptr_t row_, bytes_, pitch_, skip_;
  Index rows_left_, rows_a_step_, height_, height_left_;
};

}  // namespace tomo::cpu::TM_ISA

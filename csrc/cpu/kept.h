// The gradient in the views' vectors from derivative images that a ray-driven projection kept. See
// operators/kept.py, which also has this sum in torch.
#pragma once

#include <algorithm>
#include <vector>

#include "cpu/lanes.h"
#include "cpu/team.h"
#include "models/view.h"

namespace tomo::cpu::TM_ISA {

// `images` is (6, rows, views, cols) and `weights` (rows, views, cols). Adds to `result`, which is
// (views, 4, 3). A task is a band of one view's rows, and the order of the sums is fixed.
template <class T>
void add_kept_gradient(Team& team, const Scan& scan, const T* images, const T* weights,
                       double* result) {
  using V = Lanes<T>;
  const Index rows = parts(16384, scan.cols), bands = parts(scan.rows, rows);
  std::vector<double> partial(12 * scan.views * bands);
  team.run(scan.views * bands, [&](Index task, int) {
    const Index view = task / bands, first = task % bands * rows;
    double sums[12] = {};
    for (Index row = first; row < minimum(first + rows, scan.rows); ++row) {
      const Index start = scan.pixel(row, view, 0);
      V plain[6] = {}, by_col[3] = {};
      for (Index col = 0; col < scan.cols; col += V::size) {
        const V weight = V::load(weights + start, col, scan.cols);
        const V across = V::count_from(T(col - 0.5 * (scan.cols - 1)));
        TM_UNROLL
        for (int n = 0; n < 6; ++n) {
          const V product = weight * V::load(images + n * scan.pixels() + start, col, scan.cols);
          plain[n] += product;
          if (n >= 3) by_col[n - 3] += across * product;
        }
      }
      const double down = row - 0.5 * (scan.rows - 1);
      for (int n = 0; n < 3; ++n) {
        sums[n] += sum(plain[n]), sums[3 + n] += sum(plain[3 + n]);
        sums[6 + n] += down * sum(plain[3 + n]), sums[9 + n] += sum(by_col[n]);
      }
    }
    std::copy_n(sums, 12, partial.begin() + 12 * task);
  });
  for (Index task = 0; task < scan.views * bands; ++task)
    for (int n = 0; n < 12; ++n) result[task / bands * 12 + n] += partial[12 * task + n];
}

}  // namespace tomo::cpu::TM_ISA

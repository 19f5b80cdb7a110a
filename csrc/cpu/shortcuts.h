// The bindings of pose.h and kept.h, which take NumPy arrays. backend.py documents them.
#pragma once

#include <pybind11/numpy.h>

#include <algorithm>
#include <array>

#include "cpu/kept.h"
#include "cpu/pose.h"

namespace tomo::cpu {

template <class T>
using Array = pybind11::array_t<T, pybind11::array::c_style | pybind11::array::forcecast>;

// Vectors, translation, rotation and centre.
using PosedArrays = std::array<Array<double>, 4>;

inline void require(bool shapes_fit) {
  if (!shapes_fit) throw pybind11::value_error("The arrays' shapes do not fit together.");
}

inline Array<double> zeros(pybind11::array::ShapeContainer shape) {
  Array<double> array(std::move(shape));
  std::fill_n(array.mutable_data(), array.size(), 0.0);
  return array;
}

inline Rows rows_of(const Array<double>& array, Index size, Index views) {
  require(array.size() == size || array.size() == size * views);
  return {const_cast<double*>(array.data()), array.size() == size ? 0 : size};
}

inline Posed rows_of(const PosedArrays& arrays, Index views) {
  return {rows_of(arrays[0], 12, views), rows_of(arrays[1], 3, views), rows_of(arrays[2], 3, views),
          rows_of(arrays[3], 3, views)};
}

inline Placement placement(const PosedArrays& in, const Array<double>& origin,
                           const Array<double>& to_voxels, bool cone) {
  const Index views =
      std::max({in[0].size() / 12, in[1].size() / 3, in[2].size() / 3, in[3].size() / 3});
  const Rows matrix = rows_of(to_voxels, 9, 1);
  return {views,
          cone,
          rows_of(in, views),
          rows_of(origin, 3, 1).get(0),
          {matrix.get(0, 0), matrix.get(0, 1), matrix.get(0, 2), {}}};
}

inline Array<double> place(const PosedArrays& in, const Array<double>& origin,
                           const Array<double>& to_voxels, bool cone) {
  const Placement p = placement(in, origin, to_voxels, cone);
  const Array<double> result = zeros({p.views, Index(4), Index(3)});
  p.add_result(rows_of(result, 12, p.views));
  return result;
}

inline PosedArrays place_gradients(const PosedArrays& in, const Array<double>& origin,
                                   const Array<double>& to_voxels, bool cone,
                                   const Array<double>& of_result) {
  const Placement p = placement(in, origin, to_voxels, cone);
  PosedArrays gradients;
  for (int n = 0; n < 4; ++n) gradients[n] = zeros({in[n].shape(), in[n].shape() + in[n].ndim()});
  p.add_gradients(rows_of(of_result, 12, p.views), rows_of(gradients, p.views));
  return gradients;
}

template <class T>
Array<double> kept_gradient(const Array<T>& images, const Array<T>& weights, int threads) {
  require(weights.ndim() == 3 && weights.size() > 0 && images.size() == 6 * weights.size());
  const Scan scan{{}, weights.shape(0), weights.shape(1), weights.shape(2), {}, {}, {}};
  Array<double> result = zeros({scan.views, Index(4), Index(3)});
  double* const sums = result.mutable_data();
  Team team(threads_for(double(images.size()), threads), [] {});
  {
    pybind11::gil_scoped_release release;
    TM_ISA::add_kept_gradient(team, scan, images.data(), weights.data(), sums);
  }
  return result;
}

}  // namespace tomo::cpu

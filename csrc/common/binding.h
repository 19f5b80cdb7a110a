// Reads a Call from the tuple that backend.py builds. Arrays arrive as addresses, so one build
// serves every version of torch.
#pragma once

#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <array>
#include <string>

#include "common/call.h"

namespace tomo {

// `names` lists the enumerators in their order.
template <class Enum>
Enum by_name(const pybind11::handle& value, std::initializer_list<const char*> names) {
  const auto name = value.cast<std::string>();
  const auto found = std::find(names.begin(), names.end(), name);
  if (found == names.end()) throw pybind11::value_error("Unknown name: " + name);
  return static_cast<Enum>(found - names.begin());
}

template <class T>
T* address(const pybind11::handle& value) {
  return reinterpret_cast<T*>(value.cast<std::uintptr_t>());
}

template <class T>
Vec3<T> triple(const pybind11::handle& value) {
  const auto [z, y, x] = value.cast<std::array<T, 3>>();
  return {z, y, x};
}

inline Deformation read_deformation(const pybind11::object& from) {
  if (from.is_none()) return {};
  return {{triple<int>(from.attr("shape")), triple<int>(from.attr("spacing")),
           triple<int>(from.attr("margin")), triple<float>(from.attr("reach"))},
          address<void>(from.attr("nodes")),
          address<void>(from.attr("inverse")),
          address<void>(from.attr("gradient")),
          from.attr("grows").cast<bool>()};
}

inline Call read_call(const pybind11::object& from) {
  const auto volume = from.attr("volume_shape").cast<std::array<Index, 3>>();
  const auto images = from.attr("projection_shape").cast<std::array<Index, 3>>();
  return {
      by_name<Operation>(from.attr("operation"), {"project", "backproject", "gradient",
                                                  "project_derivatives", "backproject_derivative"}),
      by_name<Kernel>(from.attr("kernel"),
                      {"joseph", "siddon", "voxel", "astra_voxel", "distance", "footprint"}),
      by_name<Scheme>(from.attr("scheme"), {"exact", "volume", "detector"}),
      from.attr("double_precision").cast<bool>(),
      {{volume[0], volume[1], volume[2]},
       images[0],
       images[1],
       images[2],
       from.attr("cone").cast<bool>(),
       address<const double>(from.attr("vectors")),
       address<const double>(from.attr("metrics")),
       from.attr("curved").cast<bool>()},
      address<void>(from.attr("volume")),
      address<void>(from.attr("projections")),
      address<double>(from.attr("tangents")),
      from.attr("directions").cast<Index>(),
      read_deformation(from.attr("deformation")),
  };
}

}  // namespace tomo

// What must hold for the values of every kernel, in every instruction set that this processor has.
// tests/kernels/ asks far more, but needs torch.
#include <algorithm>
#include <numeric>
#include <random>
#include <stdexcept>
#include <vector>

#include "cpu/instruction_sets.h"
#include "expect.h"

using namespace tomo;

namespace {

using Values = std::vector<double>;

// No size is a multiple of a vector's length.
constexpr Index kZ = 9, kY = 13, kX = 19, kRows = 17, kViews = 3, kCols = 35;

Values noise(Index count) {
  static std::mt19937 generator(0);
  Values values(count);
  for (double& value : values) value = 0.5 + generator() / 4294967296.0;
  return values;
}

double inner(const Values& a, const Values& b) {
  return std::inner_product(a.begin(), a.end(), b.begin(), 0.0);
}

// a + factor * b
Values combined(Values a, double factor, const Values& b) {
  for (std::size_t i = 0; i < a.size(); ++i) a[i] += factor * b[i];
  return a;
}

bool near(double a, double b, double tolerance) { return abs(a - b) <= tolerance * abs(b); }

bool near(const Values& a, const Values& b, double tolerance) {
  const Values difference = combined(a, -1, b);
  return inner(difference, difference) <= tolerance * tolerance * inner(b, b);
}

// An upright view, one that is a little tilted, and one from above. They are off centre, since on
// a face between voxels a projection has no derivative.
Values cone_beam(bool curved) {
  Values vectors;
  for (const auto& [angle, tilt] : {std::pair{0.3, 0.0}, {1.4, 0.05}, {3.9, 1.1}}) {
    const double s = std::sin(angle), c = std::cos(angle);
    const Vec3<double> ray{std::sin(tilt), std::cos(tilt) * c, -std::cos(tilt) * s}, col{0, s, c};
    const Vec3<double> centre{0.137, 0.291, -0.173};
    for (const Vec3<double>& v :
         {centre - 90.0 * ray, centre + 45.0 * ray, 1.3 * cross(ray, col), 1.3 * col})
      vectors.insert(vectors.end(), {v.z, v.y, v.x});
    const Vec3<double> sag = -1.3 * ray;
    if (curved) vectors.insert(vectors.end(), {sag.z, sag.y, sag.x, 1.3 / 135, 0, 0});
  }
  return vectors;
}

struct Projector {
  const cpu::InstructionSet* set;
  Kernel kernel;
  Values vectors;
  bool cone = true, double_precision = true;
  int threads = 1;
  Lattice lattice{};
  Values nodes{};  // of a deformation

  struct Arrays {
    Values volume, images, tangents;
  };

  // The arrays after the call.
  Arrays run(Operation operation, Scheme scheme, Arrays arrays) const {
    return double_precision ? run_as<double>(operation, scheme, arrays)
                            : run_as<float>(operation, scheme, arrays);
  }

  Values project(const Values& x) const {
    return run(Operation::project, Scheme::exact, {x, Values(kRows * kViews * kCols), {}}).images;
  }

  Values backproject(const Values& y) const {
    return run(Operation::backproject, Scheme::exact, {Values(kZ * kY * kX), y, {}}).volume;
  }

  // Of <y, A x> along a tangent, by each operation that offers the scheme.
  Values derivatives(Scheme scheme, const Values& x, const Values& y, const Values& tangent) const {
    const Values zeros(tangent.size());
    Values found{inner(run(Operation::gradient, scheme, {x, y, zeros}).tangents, tangent)};
    if (scheme != Scheme::detector) {
      const Arrays given{x, Values(2 * y.size()), tangent};
      const Values both = run(Operation::project_derivatives, scheme, given).images;
      found.push_back(inner(y, Values(both.begin() + y.size(), both.end())));
    }
    if (scheme != Scheme::volume) {
      const Arrays given{Values(x.size()), y, tangent};
      found.push_back(inner(x, run(Operation::backproject_derivative, scheme, given).volume));
    }
    return found;
  }

 private:
  template <class T>
  Arrays run_as(Operation operation, Scheme scheme, Arrays& arrays) const {
    std::vector<T> volume(arrays.volume.begin(), arrays.volume.end());
    std::vector<T> images(arrays.images.begin(), arrays.images.end());
    std::vector<T> shifts(nodes.begin(), nodes.end()), inverse(nodes.size());
    Deformation deformation{};
    if (!nodes.empty()) deformation = {lattice, shifts.data(), inverse.data(), nullptr, true};
    Values metrics;
    for (Index view = 0; view < kViews; ++view)
      metrics.insert(metrics.end(), {1, 0, 0, 0, 1, 0, 0, 0, 1});
    const bool curved = vectors.size() == 18 * kViews;
    const Scan scan{{kZ, kY, kX}, kRows,          kViews,         kCols,
                    cone,         vectors.data(), metrics.data(), curved};
    cpu::Team team(threads, [] {});
    set->run(team, {operation, kernel, scheme, sizeof(T) == 8, scan, volume.data(), images.data(),
                    arrays.tangents.data(), arrays.tangents.empty() ? 0 : 1, deformation});
    return {Values(volume.begin(), volume.end()), Values(images.begin(), images.end()),
            arrays.tangents};
  }
};

bool is_separable(Kernel kernel) {
  return kernel == Kernel::distance || kernel == Kernel::footprint;
}

bool is_differentiable(Kernel kernel) { return kernel != Kernel::siddon && !is_separable(kernel); }

// Parallel rays along y, through the centres of the voxels.
void test_chords(const cpu::InstructionSet& set, Kernel kernel, const std::string& name) {
  Values vectors, chords;
  for (Index view = 0; view < kViews; ++view)
    vectors.insert(vectors.end(), {0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1});
  const Values x = noise(kZ * kY * kX);
  for (Index z = (kZ - kRows) / 2; z < (kZ + kRows) / 2; ++z)
    for (Index view = 0; view < kViews; ++view)
      for (Index col = (kX - kCols) / 2; col < (kX + kCols) / 2; ++col) {
        const bool hits = z >= 0 && z < kZ && col >= 0 && col < kX;
        chords.push_back(0);
        for (Index y = 0; hits && y < kY; ++y) chords.back() += x[(z * kY + y) * kX + col];
      }
  for (const bool double_precision : {false, true}) {
    const Projector A{&set, kernel, vectors, false, double_precision};
    expect(near(A.project(x), chords, double_precision ? 1e-12 : 1e-5), name + " sums the voxels");
  }
}

void test_derivatives(const Projector& A, const Values& x, const Values& y,
                      const std::string& name) {
  Values tangent = noise(A.vectors.size());
  const std::size_t each = tangent.size() / kViews;
  for (std::size_t i = 0; i < tangent.size(); ++i) tangent[i] *= i % each < 12 ? 1 : 0;
  Projector single = A, ahead = A, behind = A;
  single.double_precision = false;
  for (const Scheme scheme : {Scheme::exact, Scheme::volume, Scheme::detector}) {
    if (scheme == Scheme::exact && !is_differentiable(A.kernel)) continue;
    const Values found = A.derivatives(scheme, x, y, tangent);
    expect(near(found, Values(found.size(), found[0]), 1e-9), name + " has one derivative");
    expect(near(single.derivatives(scheme, x, y, tangent), found, 2e-3),
           name + " has that derivative in float32");
    if (scheme != Scheme::exact) continue;
    const double step = 1e-8;
    ahead.vectors = combined(A.vectors, step, tangent);
    behind.vectors = combined(A.vectors, -step, tangent);
    const double change = inner(y, combined(ahead.project(x), -1, behind.project(x)));
    expect(near(found[0], change / (2 * step), 1e-4), name + " matches finite differences");
  }
}

// An object that is displaced alike everywhere looks as if the scanner had moved the other way.
void test_deformation(const Projector& A, const Values& x, const Values& y,
                      const std::string& name) {
  const double shift[] = {1, -2, 1};
  Projector deformed = A, moved = A;
  deformed.lattice = {{8, 9, 11}, {4, 4, 4}, {2, 2, 2}, {2, 2, 2}};
  for (Index node = 0; node < kViews * deformed.lattice.count(); ++node)
    deformed.nodes.insert(deformed.nodes.end(), {shift[0], shift[1], shift[2], 0});
  for (std::size_t first = 0; first < A.vectors.size(); first += A.vectors.size() / kViews)
    for (int i = 0; i < 6; ++i) moved.vectors[first + i] -= shift[i % 3];
  const Values forward = moved.project(x), back = moved.backproject(y);
  for (const bool double_precision : {false, true}) {
    deformed.double_precision = double_precision;
    const double tolerance = double_precision ? 1e-9 : 1e-4;
    expect(near(deformed.project(x), forward, tolerance) &&
               near(deformed.backproject(y), back, tolerance),
           name + " follows a uniform deformation");
  }
}

void test_cone_beam(const Projector& A, const std::string& name) {
  const Values x = noise(kZ * kY * kX), y = noise(kRows * kViews * kCols);
  const Values forward = A.project(x), back = A.backproject(y);
  expect(inner(y, forward) > 0 && near(inner(y, forward), inner(x, back), 1e-12),
         name + " is its transpose's adjoint");
  Projector other = A;
  other.threads = 3;
  expect(other.project(x) == forward && other.backproject(y) == back,
         name + " repeats bit for bit on three threads");
  other.double_precision = false;
  expect(near(other.project(x), forward, 1e-4) && near(other.backproject(y), back, 1e-4),
         name + " agrees in float32");
  test_derivatives(A, x, y, name);
  if (is_differentiable(A.kernel)) test_deformation(A, x, y, name);
}

}  // namespace

int main() {
  const char* const kernels[] = {"joseph",      "siddon",   "voxel",
                                 "astra_voxel", "distance", "footprint"};
  for (const cpu::InstructionSet& set : cpu::instruction_sets()) {
    std::printf("%s\n", set.name);
    for (int number = 0; number < 6; ++number) {
      const Kernel kernel = Kernel(number);
      const std::string name = std::string(set.name) + " " + kernels[number];
      test_chords(set, kernel, name);
      test_cone_beam({&set, kernel, cone_beam(false)}, name);
      if (!is_separable(kernel))
        test_cone_beam({&set, kernel, cone_beam(true)}, name + ", curved,");
    }
  }
  return report();
}

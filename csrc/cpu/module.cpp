// tomomotion._cpu: picks the instruction set, checks the views and runs a call without the GIL.
#ifdef __linux__
#include <sys/mman.h>
#include <unistd.h>
#endif

#include "common/binding.h"
#include "cpu/instruction_sets.h"
#include "cpu/pool.h"

namespace py = pybind11;
using namespace tomo;

namespace {

void check_views(const Scan& scan) {
  for (Index view = 0; view < scan.views; ++view) {
    if (scan.frame(view).valid()) continue;
    throw py::value_error(
        "The geometry of view " + std::to_string(view) +
        " is not finite, has pixels without area, has rays that run along the detector, or has "
        "a radius that is not positive. Check "
        "the pose and the projection geometry for NaN, for instance after an optimiser's step.");
  }
}

// About how many samples of Joseph's projector the call is worth.
double samples(const Call& call) {
  const Scan& scan = call.scan;
  const double longest = std::max({scan.shape.z, scan.shape.y, scan.shape.x});
  const double voxels = double(scan.shape.z) * scan.shape.y * scan.shape.x;
  const bool has_footprints = call.kernel == Kernel::distance || call.kernel == Kernel::footprint;
  return std::max(scan.pixels() * (longest + call.directions), scan.views * voxels) *
         (has_footprints ? 4 : 1);
}

void run(const py::object& request, const std::string& instruction_set, int threads) {
  const Call call = read_call(request);
  check_views(call.scan);
  cpu::Team team(cpu::threads_for(samples(call), threads), [] {
    py::gil_scoped_acquire gil;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
  });
  for (const cpu::InstructionSet& set : cpu::instruction_sets()) {
    if (set.name != instruction_set) continue;
    py::gil_scoped_release release;
    return set.run(team, call);
  }
  throw py::value_error("This processor lacks the instruction set " + instruction_set);
}

bool share_pool(const py::function& find) {
  return cpu::share_pool([&](const char* name) { return address<void>(find(name)); });
}

// Only a hint, so a refusal is no error.
void prefer_huge_pages([[maybe_unused]] std::uintptr_t address, [[maybe_unused]] std::size_t size) {
#ifdef MADV_HUGEPAGE
  const std::size_t page = sysconf(_SC_PAGESIZE), skip = -address % page;
  if (size > skip)
    madvise(reinterpret_cast<void*>(address + skip), (size - skip) / page * page, MADV_HUGEPAGE);
#endif
}

}  // namespace

PYBIND11_MODULE(_cpu, module) {
  module.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const cpu::InstructionSet& set : cpu::instruction_sets()) names.push_back(set.name);
    return names;
  });
  module.def("run", run, py::arg("call"), py::arg("instruction_set"), py::arg("threads"));
  module.def("share_pool", share_pool);
  module.def("prefer_huge_pages", prefer_huge_pages);
}

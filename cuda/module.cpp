// tomomotion._cuda: queues a call on a stream and returns.
//
// The CUDA runtime is linked statically, beside torch's own. Both work in the device's primary
// context, where addresses and streams are common to them.
#include <pybind11/functional.h>

#include "common/binding.h"
#include "queue.h"

namespace py = pybind11;
using namespace tomo;

namespace {

// The caller holds torch's device guard. Switching back here would create a context, and so take
// memory, on a card that the process may never use.
void run(const py::object& request, int device, std::uintptr_t stream, bool deterministic,
         std::function<std::uintptr_t(Index)> allocate) {
  const Call call = read_call(request);
  int max_blocks = 0;
  cuda::check(cudaSetDevice(device));
  cuda::check(cudaDeviceGetAttribute(&max_blocks, cudaDevAttrMaxGridDimX, device));
  const cuda::Queue queue{reinterpret_cast<cudaStream_t>(stream), max_blocks, deterministic,
                          std::move(allocate)};
  py::gil_scoped_release release;  // a launch blocks while the stream's queue is full
  call.double_precision ? cuda::run<double>(queue, call) : cuda::run<float>(queue, call);
}

int device_count() {
  int count = 0;
  cuda::check(cudaGetDeviceCount(&count));
  return count;
}

}  // namespace

PYBIND11_MODULE(_cuda, module) {
  py::register_local_exception<cuda::Error>(module, "Error", PyExc_RuntimeError);
  module.attr("toolkit") =
      py::str("{}.{}").format(CUDART_VERSION / 1000, CUDART_VERSION % 1000 / 10);
  module.attr("architectures") = TM_ARCHITECTURES;
  module.def("device_count", device_count);
  module.def("run", run, py::arg("call"), py::arg("device"), py::arg("stream"),
             py::arg("deterministic"), py::arg("allocate"));
}

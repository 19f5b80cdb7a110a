#include "cpu/kernels.h"

#include "common/dispatch.h"
#include "cpu/ray_gather.h"
#include "cpu/ray_scatter.h"
#include "cpu/voxel_gather.h"
#include "cpu/voxel_scatter.h"

namespace tomo::cpu::TM_ISA {
namespace {

struct Backend {
  Team& team;

  template <class T>
  using Number = Lanes<T>;

  template <class Sum, bool derivatives, class T>
  void ray_images(const Job<T>& job) {
    TM_ISA::ray_images<Sum, derivatives>(team, job);
  }
  template <class Sum, class T>
  void ray_gradient(const Job<T>& job) {
    TM_ISA::ray_gradient<Sum>(team, job);
  }
  template <class Spread, class T>
  void ray_spread(const Job<T>& job) {
    TM_ISA::ray_spread<Spread>(team, job);
  }
  template <class Gather, class T>
  void voxel_gather(const Job<T>& job) {
    TM_ISA::voxel_gather<Gather>(team, job);
  }
  template <class Scheme, class T>
  void voxel_gradient(const Job<T>& job) {
    TM_ISA::voxel_gradient<Scheme>(team, job);
  }
  template <class Splat, class T>
  void voxel_splat(const Job<T>& job) {
    TM_ISA::voxel_splat<Splat>(team, job);
  }
};

}  // namespace

template <class T>
void run(Team& team, const Call& call) {
  if (call.deformation.nodes) return run_deformed<T>(team, call);
  Backend backend{team};
  dispatch<T>(backend, call);
}

template void run<TM_REAL>(Team&, const Call&);

}  // namespace tomo::cpu::TM_ISA

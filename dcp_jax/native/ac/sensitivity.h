// Linear systems in the matrix of the optimality conditions, for optimum/kernel.py.
#pragma once

#include "newton.h"

namespace dcp {

// A vector has `size` entries: four for each bus, the outputs, and a multiplier for each limit.
struct SensitivityJob {
  int64_t size, n_rights;
  // (size,) of each entry in `AcNewton::x`, the outputs or the barrier. Places in the barrier are
  // those of an instance that has limits on currents.
  const int64_t* places;
  AcInstances instances;
  Rows<double> optimum;  // (size,)
  Rows<int8_t> sides;    // (limits,) 0 unless the limit is held as an equation
  Rows<double> rights;   // (n_rights, size) replaced by the solutions
};
static_assert(kColumns<SensitivityJob> == 3 + kColumns<AcInstances> + 2 * 3);

// A limit is held by a penalty. One that is stiff enough by itself would lose digits on a branch,
// so each pass starts from the last one's multipliers: the method of multipliers.
class Sensitivity {
 public:
  Sensitivity(AcNewton& newton, const SensitivityJob& job)
      : newton_(newton),
        job_(job),
        outputs_(4 * job.instances.n_bus),
        limits_(outputs_ + job.instances.n_outputs),
        buses_(job.instances.n_bus) {}

  void solve_all() {
    for (int64_t k = 0; k < job_.instances.count; ++k) {
      factor(k);
      for (int64_t r = 0; r < job_.n_rights; ++r) solve(job_.rights[k] + r * job_.size);
    }
  }

 private:
  static constexpr double kOnBranches = 1e6, kOnOthers = 1e8, kSettled = 1e-5;
  static constexpr int kMostPasses = 20;

  void factor(int64_t k) {
    const double* optimum = job_.optimum[k];
    newton_.pose(job_.instances[k], AcSettings{});
    to_buses(optimum, newton_.x.data());
    std::copy(optimum + outputs_, optimum + limits_, newton_.units.value.data());
    const AcNetwork& network = newton_.network;
    const int64_t rated_end = network.currents + 2 * job_.instances.n_branch;
    held_.clear();
    for (int64_t i = limits_; i < job_.size; ++i) {
      if (!job_.sides[k][i - limits_]) continue;
      const int64_t l = job_.places[i] + (job_.places[i] >= rated_end) * (network.end - rated_end);
      newton_.limits.z[l] = optimum[i];
      newton_.limits.weight[l] = l >= network.angles && l < network.end ? kOnBranches : kOnOthers;
      held_.push_back({i, l});
    }
    newton_.linearize();
  }

  // In place. The row of a limit that is not held has only -1, on the diagonal.
  void solve(double* x) {
    Barrier& limits = newton_.limits;
    right_.assign(x, x + job_.size);
    for (int64_t i = limits_; i < job_.size; ++i) x[i] = -right_[i];
    for (const auto [i, l] : held_) x[i] = 0;
    for (int pass = 0; pass < kMostPasses; ++pass) {
      to_buses(right_.data(), buses_.data());
      std::copy(right_.data() + outputs_, right_.data() + limits_, x + outputs_);
      for (const auto [i, l] : held_) limits.pull[l] = x[i] - limits.weight[l] * right_[i];
      newton_.solve_linear(buses_.data(), x + outputs_);
      double moved = 0, most = 0;
      for (const auto [i, l] : held_) {
        const double by = limits.weight[l] * (limits.moved[l] - right_[i]);
        moved = std::max(moved, absolute(by)), most = std::max(most, absolute(x[i] += by));
      }
      if (moved <= kSettled * most) break;
    }
    for (int64_t i = 0; i < outputs_; ++i) x[i] = buses_[job_.places[i] / 4][job_.places[i] % 4];
  }

  void to_buses(const double* from, Quad* to) const {
    for (int64_t i = 0; i < outputs_; ++i) to[job_.places[i] / 4][job_.places[i] % 4] = from[i];
  }

  AcNewton& newton_;
  const SensitivityJob& job_;
  const int64_t outputs_, limits_;  // the first entry of each kind
  std::vector<Quad> buses_;
  std::vector<double> right_;
  std::vector<std::pair<int64_t, int64_t>> held_;  // (entry, place in the barrier)
};

}  // namespace dcp

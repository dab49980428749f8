// A primal-dual interior-point method for AC optimal power flow, with Mehrotra's correction.
// With the limits and the units eliminated, a step solves a system on the grid's own graph.
#pragma once

#include "network.h"
#include "start.h"
#include "units.h"

namespace dcp {

// `STATUSES` of newton/ac.py.
enum AcStatus : int64_t { kRunning, kConverged, kOutOfSteps, kStalled, kDiverged, kOutOfTime };

// `AcSettings` of newton/ac.py, which says what they mean.
struct AcSettings {
  double most_steps, violation, gap, slope, barrier, least_kept, longest, lead, damping;
  double sharpenings;
};
static_assert(kColumns<AcSettings> == 10);

class AcNewton {
 public:
  std::vector<Quad> x;  // (buses,)
  AcNetwork network;
  AcUnits units;
  Barrier limits;
  int64_t steps;

  explicit AcNewton(const Slots& slots)
      : x(slots.n_bus), matrix_(slots), residual_(slots.n_bus), step_(slots.n_bus) {}

  void pose(const AcInstance& instance, const AcSettings& settings) {
    instance_ = instance, settings_ = settings, steps = short_steps_ = damping_ = 0;
    network.pose(instance), units.pose(instance, network.end);
    limits.reset(units.end);
    network.declare(limits), units.declare(limits);
    references_ = reference_buses(instance);
  }

  // Quiet voltages, one price everywhere, and each output in the middle of its range.
  void start_flat() {
    quiet_voltages(instance_, matrix_, x.data());
    for (Quad& bus : x) bus[2] = 1, bus[3] = 0;
    units.centre();
    start();
  }

  // From `x` and the network's multipliers, to which each unit makes its best response.
  void start_from_prices() {
    units.idle(limits);
    evaluate();
    units.respond(limits, settings_.barrier);
    start();
  }

  // From `x` and the outputs. Each slack and multiplier have a product of at least the barrier.
  void start() {
    units.settle();
    evaluate();
    for (int64_t l = 0; l < units.end; ++l) {
      double room = -limits.value[l];
      if (l >= network.powers && l < network.end) {
        // The flows of rough voltages say less about what binds than the multipliers do.
        const AcBranch& b = instance_.branches[(l - network.powers) / 2 % instance_.branches.size];
        room = std::max(room, (l < network.currents ? b.smax : b.imax) / 10);
        room = std::min(room, settings_.barrier / (limits.z[l] + 1e-30));
      }
      limits.s[l] = limits.present[l] ? std::max(room, kLeastSlack) : 1;
      limits.z[l] = limits.present[l] * std::max(limits.z[l], settings_.barrier / limits.s[l]);
    }
    evaluate();
  }

  AcStatus step() {
    const double gap = limits.weigh(), scale = std::max(absolute(cost_), kLeastCost);
    if (const AcStatus status = judge(gap, scale)) return status;
    if (!factor()) return kStalled;

    // First aim at s z = 0. How far that step gets tells how much of the gap to keep.
    const Lengths affine = direction(0, 0, 1);
    const double kept =
        clip(std::pow(limits.gap_after(affine) / gap, 3), settings_.least_kept, 1.0);
    const double aim = std::max(kept * gap, settings_.gap * scale / 100) / limits.count;
    // The second-order term of a step that is blocked early would only mislead.
    const double second_order = std::min({3 * affine.primal, 3 * affine.dual, 1.0});
    Lengths by = direction(aim, second_order, std::max(0.995, 1 - 100 * gap / limits.count));
    by.primal = std::min(by.primal, settings_.longest / size_);
    // Prices that run ahead of the voltages bend the Lagrangian the wrong way.
    by.dual = std::min(by.dual, settings_.lead * by.primal);

    const Quad length{by.primal, by.primal, by.dual, by.dual};
    for (size_t i = 0; i < x.size(); ++i) x[i] += length * step_[i];
    units.move(by.primal), limits.move(by);
    ++steps;
    short_steps_ = by.primal < kShort ? short_steps_ + 1 : std::max(short_steps_ - 0.5, 0.0);
    evaluate();
    return kRunning;
  }

  // After convergence, go on to a hundredth of the gap. If it returns false, discard the point.
  bool sharpen() {
    if (settings_.sharpenings-- < 1) return false;
    settings_.gap /= 100, settings_.most_steps = steps + kMostSharpeningSteps;
    AcStatus status;
    while (!(status = step())) continue;
    return status == kConverged;
  }

  // Factor the matrix at `x`, with the multipliers and weights that the caller has put in `limits`.
  void linearize() { evaluate(), factor(); }

  // Then solve with it in place: (buses,) and (outputs,). The caller sets the limits' pull.
  void solve_linear(Quad* at_buses, double* at_outputs) {
    units.set_right(at_outputs);
    solve(at_buses);
    units.get_step(at_outputs);
  }

 private:
  static constexpr double kLeastSlack = 0.05;  // a smaller one would cut the first steps short
  static constexpr double kLeastCost = 1e-3;
  static constexpr double kShort = 0.02, kMostShortSteps = 6, kMostSharpeningSteps = 8;
  // Added to the diagonal, they keep the matrix regular. They change a step, but not the solution.
  static constexpr double kOnVariables = 1e-8, kOnPrices = 1e-10, kHeld = 1e30;

  void evaluate() {
    network.evaluate(x.data(), limits, residual_.data());
    cost_ = units.evaluate(x.data(), limits, residual_.data());
    for (int32_t bus : references_) residual_[bus][1] = 0;
  }

  AcStatus judge(double gap, double scale) const {
    Quad worst{}, all{};
    double unpaid = 0;  // by which the imbalances lower the cost
    for (size_t i = 0; i < x.size(); ++i) {
      const Quad residual = residual_[i], size = residual < 0.0 ? -residual : residual;
      worst = worst < size ? size : worst, all += size;
      unpaid += x[i][2] * residual[2] + x[i][3] * residual[3];
    }
    if (!(gap + sum(all) < 1e20)) return kDiverged;  // also if it is NaN
    const bool feasible = std::max({limits.violation, worst[2], worst[3]}) < settings_.violation;
    const bool level = std::max({worst[0], worst[1], units.steepest()}) < settings_.slope * scale;
    if (feasible && level && gap + 3 * absolute(unpaid) < settings_.gap * scale) return kConverged;
    if (short_steps_ >= kMostShortSteps) return kStalled;
    return steps >= settings_.most_steps ? kOutOfSteps : kRunning;
  }

  // A step leads towards a minimum if only the prices' pivots are negative. If the settings ask for
  // that, the voltages are damped until it holds.
  bool factor() {
    damping_ = damping_ > settings_.damping ? damping_ / 3 : 0;
    for (int attempt = 0; attempt < 14; ++attempt) {
      matrix_.clear();
      for (size_t i = 0; i < x.size(); ++i) {
        Block& block = matrix_.diagonal(i);
        block.row[0][0] = block.row[1][1] = kOnVariables + damping_ + instance_.buses[i].stiffness;
        block.row[2][2] = block.row[3][3] = -kOnPrices;
      }
      for (int32_t bus : references_) matrix_.diagonal(bus).row[1][1] = kHeld;
      network.assemble(x.data(), limits, matrix_), units.assemble(limits, kOnVariables, matrix_);
      if (matrix_.factor() == 2 * int64_t(x.size()) || !settings_.damping) return true;
      damping_ = std::max(8 * damping_, settings_.damping);
    }
    return false;
  }

  Lengths direction(double aim, double second_order, double share) {
    limits.aim_at(aim, second_order);
    for (size_t i = 0; i < x.size(); ++i) step_[i] = -residual_[i];
    solve(step_.data());
    return limits.follow(share);
  }

  void solve(Quad* right) {
    network.subtract_pull(limits, right), units.subtract_pull(limits, right);
    matrix_.solve(right);
    size_ = network.follow(right, limits), units.follow(right, limits);
  }

  AcInstance instance_;
  AcSettings settings_;
  BlockMatrix matrix_;
  std::vector<Quad> residual_, step_;  // (buses,)
  std::vector<int32_t> references_;
  double cost_, size_, damping_, short_steps_;  // size: the step's largest change of a voltage
};

}  // namespace dcp

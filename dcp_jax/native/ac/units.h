// The units' part of the Newton system. Their outputs are eliminated first, followers before their
// leaders, which leaves a term among the prices of each unit's buses.
#pragma once

#include "../barrier.h"
#include "blocks.h"
#include "tables.h"

namespace dcp {

class AcUnits {
 public:
  int64_t first, links, end;  // of its limits in the barrier: two for each output, and each link
  std::vector<double> value;  // (outputs,)

  void pose(const AcInstance& instance, int64_t first_limit) {
    outputs_ = instance.outputs, links_ = instance.links;
    first = first_limit, links = first + 2 * outputs_.size, end = links + 2 * links_.size;
    value.resize(outputs_.size), state_.assign(outputs_.size, Elimination());
    for (int64_t u = 0; u < outputs_.size; ++u)
      state_[u].free = outputs_[u].upper > outputs_[u].lower;
    for (const Link& link : links_) {
      Elimination& follower = state_[link.follower];
      follower.leader = link.leader;
      if (link.low == link.high) follower.tie = &link, follower.free = false;
    }
  }

  void declare(Barrier& limits) const {
    for (int64_t u = 0; u < outputs_.size; ++u) {
      const Elimination& own = state_[u];
      const bool moves = own.free || (own.tie && own.tie->slope && state_[own.leader].free);
      limits.add(first + 2 * u, moves && outputs_[u].upper < INFINITY);
      limits.add(first + 2 * u + 1, moves && outputs_[u].lower > -INFINITY);
    }
    for (int64_t k = 0; k < links_.size; ++k) {
      const Link& link = links_[k];
      limits.add(links + 2 * k, link.low < link.high && link.high < INFINITY);
      limits.add(links + 2 * k + 1, link.low < link.high && link.low > -INFINITY);
    }
  }

  void centre() {
    for (int64_t u = 0; u < outputs_.size; ++u) value[u] = near_range(outputs_[u]).first;
  }

  // No output, and half of each kink's rise in price: `evaluate` then finds the slopes at 0.
  void idle(Barrier& limits) {
    std::fill(value.begin(), value.end(), 0);
    for (int64_t k = 0; k < links_.size; ++k) {
      limits.z[links + 2 * k + 1] = outputs_[links_[k].follower].linear / 2;
    }
  }

  // After that, each output's least cost less earnings, with a logarithmic barrier at both limits.
  void respond(Barrier& limits, double barrier) {
    for (int64_t u = 0; u < outputs_.size; ++u) {
      const auto [middle, half] = near_range(outputs_[u]);
      const double slope = state_[u].slope, curvature = 2 * outputs_[u].quadratic;
      const double tilt = slope * half / barrier;
      value[u] = curvature > 0
                     ? clip(-slope / curvature, middle - 0.98 * half, middle + 0.98 * half)
                     : middle - half * tilt / (1 + std::sqrt(1 + tilt * tilt));
      const double left = slope + curvature * value[u];
      limits.z[first + 2 * u] = positive(-left), limits.z[first + 2 * u + 1] = positive(left);
    }
    for (const Link& link : links_) {
      if (outputs_[link.follower].reactive) continue;
      value[link.follower] = positive(link.low + link.slope * value[link.leader]);  // a hinge
    }
  }

  // Put the outputs that are not free where they belong.
  void settle() {
    for (int64_t u = 0; u < outputs_.size; ++u) {
      const Link* tie = state_[u].tie;
      if (!state_[u].free)
        value[u] = tie ? tie->low + tie->slope * value[tie->leader] : outputs_[u].lower;
    }
  }

  // As `AcNetwork::evaluate`. Returns the cost.
  double evaluate(const Quad* x, Barrier& limits, Quad* residual) {
    AnyDouble *c = limits.value.data(), *z = limits.z.data();
    double cost = 0;
    for (int64_t u = 0; u < outputs_.size; ++u) {
      const Output& o = outputs_[u];
      const double p = value[u], paid = o.active * x[o.bus][2] + o.reactive * x[o.bus][3];
      const int64_t l = first + 2 * u;
      cost += (o.linear + o.quadratic * p) * p;
      state_[u].slope =
          o.linear + 2 * o.quadratic * p - paid - o.far_active * x[o.far_bus][2] + z[l] - z[l + 1];
      c[l] = p - o.upper, c[l + 1] = o.lower - p;
      residual[o.bus] -= p * Quad{0, 0, o.active, o.reactive};
      if (o.slot >= 0) residual[o.far_bus][2] -= p * o.far_active;
    }
    for (int64_t k = 0, l = links; k < links_.size; ++k, l += 2) {
      const Link& link = links_[k];
      const double line = value[link.follower] - link.slope * value[link.leader];
      c[l] = line - link.high, c[l + 1] = link.low - line;
      state_[link.follower].slope += z[l] - z[l + 1];
      state_[link.leader].slope -= link.slope * (z[l] - z[l + 1]);
    }
    for (const Link& link : links_) {
      if (link.low == link.high)
        state_[link.leader].slope += link.slope * state_[link.follower].slope;
    }
    return cost;
  }

  // The largest slope of the Lagrangian in a free output.
  double steepest() const {
    double most = 0;
    for (const Elimination& own : state_) most = std::max(most, own.free * absolute(own.slope));
    return most;
  }

  void assemble(Barrier& limits, double damping, BlockMatrix& matrix) {
    AnyDouble* w = limits.weight.data();
    for (int64_t u = 0; u < outputs_.size; ++u) {
      Elimination& own = state_[u];
      own.curvature = 2 * outputs_[u].quadratic + w[first + 2 * u] + w[first + 2 * u + 1] + damping;
      own.coupling = 0, own.injects = Quad{0, 0, outputs_[u].active, outputs_[u].reactive};
    }
    for (int64_t k = 0; k < links_.size; ++k) {
      const Link& link = links_[k];
      const double weight = w[links + 2 * k] + w[links + 2 * k + 1];
      state_[link.follower].curvature += weight,
          state_[link.follower].coupling += weight * link.slope;
      state_[link.leader].curvature += weight * link.slope * link.slope;
    }
    for (int64_t u = outputs_.size - 1; u >= 0; --u) {
      const Output& o = outputs_[u];
      Elimination& own = state_[u];
      own.give = own.free ? 1 / std::max(own.curvature, damping) : 0;
      if (own.leader >= 0) {
        Elimination& leader = state_[own.leader];
        own.ratio = own.tie ? own.tie->slope : own.coupling * own.give;
        leader.curvature += own.ratio * (own.tie ? own.ratio * own.curvature : -own.coupling);
        leader.injects += own.ratio * own.injects;
      }
      Block& block = matrix.diagonal(o.bus);
      for (int r : {2, 3}) block.row[r] -= own.give * own.injects[r] * own.injects;
      if (o.slot >= 0) {
        matrix.diagonal(o.far_bus).row[2][2] -= own.give * o.far_active * o.far_active;
        matrix[o.slot].row[2][2] -= own.give * o.active * o.far_active;
      }
    }
  }

  // As `AcNetwork::subtract_pull`. Each output's `step` is then the one at fixed prices.
  void subtract_pull(Barrier& limits, Quad* right) {
    AnyDouble* pull = limits.pull.data();
    for (int64_t u = 0; u < outputs_.size; ++u) {
      Elimination& own = state_[u];
      own.step = (own.tie ? 0 : -own.slope) - pull[first + 2 * u] + pull[first + 2 * u + 1];
    }
    for (int64_t k = 0; k < links_.size; ++k) {
      const double net = pull[links + 2 * k] - pull[links + 2 * k + 1];
      state_[links_[k].follower].step -= net,
          state_[links_[k].leader].step += links_[k].slope * net;
    }
    for (int64_t u = outputs_.size - 1; u >= 0; --u) {
      const Output& o = outputs_[u];
      Elimination& own = state_[u];
      if (own.leader >= 0) state_[own.leader].step += own.ratio * own.step;
      own.step *= own.give;
      right[o.bus] += own.step * own.injects;
      if (o.slot >= 0) right[o.far_bus][2] += own.step * o.far_active;
    }
  }

  // Complete the outputs' step from that of the prices, and say how it moves the limits.
  void follow(const Quad* step, Barrier& limits) {
    AnyDouble* moved = limits.moved.data();
    for (int64_t u = 0; u < outputs_.size; ++u) {
      const Output& o = outputs_[u];
      Elimination& own = state_[u];
      own.step += own.give * (sum(own.injects * step[o.bus]) + o.far_active * step[o.far_bus][2]);
      if (own.leader >= 0) own.step += own.ratio * state_[own.leader].step;
      moved[first + 2 * u] = own.step, moved[first + 2 * u + 1] = -own.step;
    }
    for (int64_t k = 0; k < links_.size; ++k) {
      const Link& link = links_[k];
      const double line = state_[link.follower].step - link.slope * state_[link.leader].step;
      moved[links + 2 * k] = line, moved[links + 2 * k + 1] = -line;
    }
  }

  // For a linear system whose right-hand side is not the Lagrangian's own slope.
  void set_right(const double* right) {
    for (int64_t u = 0; u < outputs_.size; ++u) state_[u].slope = -right[u];
  }

  void get_step(double* step) const {
    for (int64_t u = 0; u < outputs_.size; ++u) step[u] = state_[u].step;
  }

  void move(double length) {
    for (int64_t u = 0; u < outputs_.size; ++u) value[u] += length * state_[u].step;
  }

 private:
  struct Elimination {
    Quad injects;  // at its bus, with what its followers add
    double slope, curvature, coupling, give, ratio, step;  // give: 1 / curvature, or 0 unless free
    int64_t leader = -1;
    const Link* tie = nullptr;
    bool free;
  };

  // The middle of an output's range and half its width, with a far limit drawn in.
  static std::pair<double, double> near_range(const Output& o) {
    constexpr double kReach = 100;  // per unit
    const double idle = clip(0.0, o.lower, o.upper);
    const double low = std::max(o.lower, idle - kReach), high = std::min(o.upper, idle + kReach);
    return {(low + high) / 2, (high - low) / 2};
  }

  Table<Output> outputs_;
  Table<Link> links_;
  std::vector<Elimination> state_;
};

}  // namespace dcp

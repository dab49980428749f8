// The network's part of the Newton system. A bus's `Quad` is (log |V|, angle, and its two prices).
//
// In those variables each derivative of an end's power is a multiple of one of its two terms.
#pragma once

#include <tuple>

#include "../barrier.h"
#include "blocks.h"
#include "tables.h"

namespace dcp {

class AcNetwork {
 public:
  // Where its limits lie in the barrier. Each kind has two for every bus, or every branch.
  int64_t voltages = 0, angles, powers, currents, end;

  void pose(const AcInstance& instance) {
    load_ = instance.load, buses_ = instance.buses, branches_ = instance.branches;
    rated_ = false;
    for (const AcBranch& b : branches_) rated_ |= b.imax < INFINITY;
    angles = 2 * buses_.size, powers = angles + 2 * branches_.size;
    currents = powers + 2 * branches_.size, end = currents + 2 * branches_.size * rated_;
    at_buses_.resize(buses_.size), at_ends_.resize(2 * branches_.size);
  }

  void declare(Barrier& limits) const {
    for (int64_t i = 0; i < buses_.size; ++i) {
      limits.add(2 * i, true), limits.add(2 * i + 1, buses_[i].log_vmin > -INFINITY);
    }
    for (int64_t e = 0; e < 2 * branches_.size; ++e) {
      const AcBranch& b = branches_[e / 2];
      limits.add(angles + e, b.most_lead[e % 2] < INFINITY);
      limits.add(powers + e, b.smax < INFINITY);
      if (rated_) limits.add(currents + e, b.imax < INFINITY);
    }
  }

  // The limits' values, and in `residual` each bus's (gradient of the Lagrangian, power lacking).
  // A rating r is the limit (|S|^2 / r - r) / 2, with r |V|^2 for the last r if it limits a
  // current.
  void evaluate(const Quad* x, Barrier& limits, Quad* residual) {
    AnyDouble *c = limits.value.data(), *z = limits.z.data();
    for (int64_t i = 0; i < buses_.size; ++i) {
      const AcBus& bus = buses_[i];
      const double size = std::exp(x[i][0]);
      at_buses_[i] = {size * Phasor{std::cos(x[i][1]), std::sin(x[i][1])}, size * size};
      const Phasor shunt = size * size * bus.shunt, taken = shunt + load_[i];
      const double slope = 2 * (x[i][2] * shunt.re + x[i][3] * shunt.im);
      const Phasor away = bus.stiffness * (Phasor{x[i][0], x[i][1]} - bus.aim);
      residual[i] = Quad{slope + away.re + z[2 * i] - z[2 * i + 1], away.im, taken.re, taken.im};
      c[2 * i] = x[i][0] - bus.log_vmax, c[2 * i + 1] = bus.log_vmin - x[i][0];
    }
    for (int64_t k = 0; k < branches_.size; ++k) {
      const AcBranch& b = branches_[k];
      const Phasor product = at_buses_[b.bus[0]].voltage * conj(at_buses_[b.bus[1]].voltage);
      Quad gradient = (z[angles + 2 * k] - z[angles + 2 * k + 1]) * kLead;
      Phasor power[2];
#pragma GCC unroll 2
      for (int side = 0; side < 2; ++side) {
        const int64_t e = 2 * k + side;
        const Quad near = x[b.bus[side]];
        const double square = at_buses_[b.bus[side]].square;
        End& at = at_ends_[e];
        at.own = square * b.own[side],
        at.mutual = b.mutual[side] * (side ? conj(product) : product);
        const Phasor s = power[side] = at.own + at.mutual;
        const auto [p, q] = slopes(at, side);
        const double half = squared(s) / 2;
        at.gradient = s.re * p + s.im * q, at.per_mva = 1 / b.smax;
        c[angles + e] = near[1] - x[b.bus[1 - side]][1] - b.most_lead[side];
        c[powers + e] = half * at.per_mva - b.smax / 2;
        gradient += near[2] * p + near[3] * q + z[powers + e] * at.per_mva * at.gradient;
        if (rated_ && b.imax < INFINITY) {
          c[currents + e] = half / b.imax - b.imax / 2 * square;
          gradient += z[currents + e] * current_gradient(b, at, side);
        }
      }
      residual[b.bus[0]] += Quad{gradient[0], gradient[1], power[0].re, power[0].im};
      residual[b.bus[1]] += Quad{gradient[2], gradient[3], power[1].re, power[1].im};
    }
  }

  // Add the Lagrangian's Hessian, the limits' weights and the balances' Jacobian.
  void assemble(const Quad* x, Barrier& limits, BlockMatrix& matrix) const {
    AnyDouble *z = limits.z.data(), *w = limits.weight.data();
    for (int64_t i = 0; i < buses_.size; ++i) {
      const Phasor slope = 2 * at_buses_[i].square * buses_[i].shunt;
      const double curvature = 2 * (x[i][2] * slope.re + x[i][3] * slope.im);
      Block& block = matrix.diagonal(i);
      block.row[0] += Quad{curvature + w[2 * i] + w[2 * i + 1], 0, slope.re, slope.im};
    }
    for (int64_t k = 0; k < branches_.size; ++k) {
      const AcBranch& b = branches_[k];
      Quad h[4] = {}, p[2], q[2];  // in (log |V|, angle) of the first bus and then of the second
      double along = 0, across = 0;
#pragma GCC unroll 2
      for (int side = 0; side < 2; ++side) {
        const int64_t e = 2 * k + side;
        const End& at = at_ends_[e];
        std::tie(p[side], q[side]) = slopes(at, side);
        double pressure = z[powers + e] * at.per_mva;  // on |S|^2 / 2
        add_square(h, w[powers + e] * at.per_mva * at.per_mva, at.gradient);
        if (rated_ && b.imax < INFINITY) {
          pressure += z[currents + e] / b.imax;
          add_square(h, w[currents + e], current_gradient(b, at, side));
          h[2 * side][2 * side] -= 2 * z[currents + e] * b.imax * at_buses_[b.bus[side]].square;
        }
        add_square(h, pressure, p[side]), add_square(h, pressure, q[side]);
        // Besides, the Lagrangian has Re(price S).
        const Quad near = x[b.bus[side]];
        const Phasor price = Phasor{near[2], -near[3]} + pressure * conj(at.own + at.mutual);
        const Phasor mutual = price * at.mutual;
        along += mutual.re, across += side ? -mutual.im : mutual.im;
        h[2 * side] += (4 * (price * at.own).re) * (side ? Quad{0, 0, 1, 0} : Quad{1, 0, 0, 0});
      }
      const Quad of_size = along * kBoth - across * kLead;
      const Quad of_angle =
          (w[angles + 2 * k] + w[angles + 2 * k + 1] - along) * kLead - across * kBoth;
      h[0] += of_size, h[1] += of_angle, h[2] += of_size, h[3] -= of_angle;

      // The factorization reads only the upper triangle of a diagonal block.
      Block &first = matrix.diagonal(b.bus[0]), &second = matrix.diagonal(b.bus[1]);
      Block& between = matrix[b.slot];
#pragma GCC unroll 2
      for (int r = 0; r < 2; ++r) {
        first.row[r] += Quad{h[r][0], h[r][1], p[0][r], q[0][r]};
        between.row[r] += Quad{h[r][2], h[r][3], p[1][r], q[1][r]};
        second.row[r] += Quad{h[2 + r][2], h[2 + r][3], p[1][2 + r], q[1][2 + r]};
      }
      between.row[2] += Quad{p[0][2], p[0][3], 0, 0},
          between.row[3] += Quad{q[0][2], q[0][3], 0, 0};
    }
  }

  // Take the limits' pull times their gradients from the right-hand side.
  void subtract_pull(Barrier& limits, Quad* right) const {
    AnyDouble* pull = limits.pull.data();
    for (int64_t i = 0; i < buses_.size; ++i) right[i] -= Quad{pull[2 * i] - pull[2 * i + 1]};
    for (int64_t k = 0; k < branches_.size; ++k) {
      const AcBranch& b = branches_[k];
      Quad g = (pull[angles + 2 * k] - pull[angles + 2 * k + 1]) * kLead;
#pragma GCC unroll 2
      for (int side = 0; side < 2; ++side) {
        const End& at = at_ends_[2 * k + side];
        g += pull[powers + 2 * k + side] * at.per_mva * at.gradient;
        if (rated_ && b.imax < INFINITY)
          g += pull[currents + 2 * k + side] * current_gradient(b, at, side);
      }
      right[b.bus[0]] -= Quad{g[0], g[1], 0, 0}, right[b.bus[1]] -= Quad{g[2], g[3], 0, 0};
    }
  }

  // How a step moves the limits. Returns its largest change of a magnitude or of a branch's angle.
  double follow(const Quad* step, Barrier& limits) const {
    AnyDouble* moved = limits.moved.data();
    double most = 0;
    for (int64_t i = 0; i < buses_.size; ++i) {
      moved[2 * i] = step[i][0], moved[2 * i + 1] = -step[i][0];
      most = std::max(most, absolute(step[i][0]));
    }
    for (int64_t k = 0; k < branches_.size; ++k) {
      const AcBranch& b = branches_[k];
      const Quad first = step[b.bus[0]], second = step[b.bus[1]];
      const Quad d{first[0], first[1], second[0], second[1]};
      moved[angles + 2 * k] = d[1] - d[3], moved[angles + 2 * k + 1] = d[3] - d[1];
      if (squared(b.mutual[0])) most = std::max(most, absolute(d[1] - d[3]));
#pragma GCC unroll 2
      for (int side = 0; side < 2; ++side) {
        const End& at = at_ends_[2 * k + side];
        moved[powers + 2 * k + side] = at.per_mva * sum(at.gradient * d);
        if (rated_ && b.imax < INFINITY)
          moved[currents + 2 * k + side] = sum(current_gradient(b, at, side) * d);
      }
    }
    return most;
  }

 private:
  static constexpr Quad kBoth{1, 0, 1, 0}, kLead{0, 1, 0, -1};

  struct Voltage {
    Phasor voltage;
    double square;
  };
  struct End {
    Quad gradient;       // of |S|^2 / 2
    Phasor own, mutual;  // the two terms of S
    double per_mva;      // 1 / smax
  };

  // The gradients of an end's active and reactive power.
  static std::pair<Quad, Quad> slopes(const End& at, int side) {
    const Quad own = side ? Quad{0, 0, 2, 0} : Quad{2, 0, 0, 0}, lead = side ? -kLead : kLead;
    return {at.own.re * own + at.mutual.re * kBoth - at.mutual.im * lead,
            at.own.im * own + at.mutual.im * kBoth + at.mutual.re * lead};
  }

  Quad current_gradient(const AcBranch& b, const End& at, int side) const {
    Quad gradient = at.gradient / b.imax;
    gradient[2 * side] -= b.imax * at_buses_[b.bus[side]].square;
    return gradient;
  }

  static void add_square(Quad* h, double weight, Quad g) {
    const Quad scaled = weight * g;
#pragma GCC unroll 4
    for (int r = 0; r < 4; ++r) h[r] += g[r] * scaled;
  }

  const Phasor* load_;
  Table<AcBus> buses_;
  Table<AcBranch> branches_;
  bool rated_;  // whether any branch limits its current
  std::vector<Voltage> at_buses_;
  std::vector<End> at_ends_;
};

}  // namespace dcp

// A primal-dual interior-point method with Mehrotra's correction, for the program of
// formulation/program.py in this form:
//
//     minimize    linear . x + quadratic . x^2
//     subject to  equations,  g . x + ((p . x)^2 + (q . x)^2) / 2 <= limit,  semidefinite blocks
//
// The unknowns are the variables and the equations' prices, mixed, in the order of elimination.
#pragma once

#include "cones.h"
#include "frontal.h"

namespace dcp {

struct Unknown {
  int64_t is_price;
  double linear, quadratic;  // for a price, `linear` is its equation's right-hand side
};
struct Coefficient {  // of a variable in an equation
  int64_t price, variable;
  double value;
};
struct RowEntry {
  int64_t variable;
  double g, p, q;
};
static_assert(kColumns<Unknown> == 3 && kColumns<Coefficient> == 3 && kColumns<RowEntry> == 4);

struct ConicProgram {
  Table<int32_t> node_starts;
  Table<Unknown> unknowns;
  Table<Coefficient> coefficients;
  Table<int32_t> row_starts;  // (rows + 1,) a row's variables rise
  Table<RowEntry> entries;
  Table<double> limits;  // (rows,)
  Table<int32_t> orders, block_variables;
};

// What Python reads after each step. The first three are in the program's units of cost.
struct ConicProgress {
  double cost, lagrangian, gap;
  double violation;  // the largest, of an equation or a row
  double slope;      // the sum of the Lagrangian's slopes' sizes
};
static_assert(kColumns<ConicProgress> == 5);
// Python's arrays: (unknowns,) the point, and (rows, 3) the multipliers of g . x, p . x and q . x.
struct ConicState {
  double *x, *multipliers;
  ConicProgress* progress;
};

class ConicNewton {
 public:
  explicit ConicNewton(const ConicProgram& program)
      : program_(program),
        cones_(program.orders, program.block_variables.data),
        matrix_(analyse(program)),
        residual_(program.unknowns.size),
        step_(residual_),
        diagonal_(residual_),
        error_(residual_),
        gradients_(program.entries.size) {}

  const Frontal& matrix() const { return matrix_; }

  // From variables at which every block is definite. Returns false if one is not.
  bool start(const ConicState& state) {
    limits_.reset(rows());
    for (int64_t r = 0; r < rows(); ++r) limits_.add(r, true);
    if (!cones_.start(state.x, kBarrier)) return false;
    evaluate(state);
    for (int64_t r = 0; r < rows(); ++r) {
      limits_.s[r] = std::max(absolute(limits_.value[r]), kLeastSlack);
      limits_.z[r] = kBarrier / limits_.s[r];
    }
    return evaluate(state), true;
  }

  // Returns false if rounding leaves no step to take.
  bool step(const ConicState& state) {
    const double gap = state.progress->gap, barrier = gap / (limits_.count + cones_.degree);
    factor();
    // The further a step straight for the optimum could go, the bolder is the real one.
    const Lengths bold = direction(0, 0, 1, false);
    const double left = (limits_.gap_after(bold) + cones_.gap_after(bold)) / gap;
    const double went = std::min(bold.primal, bold.dual);
    const double kept = clip(std::pow(left, std::max(2.0, 3 * went * went)), 1e-3, 1.0);
    const Lengths by = direction(kept * barrier, std::min(2 * went, 1.0), 0.9 + 0.06 * went,
                                 barrier < kRefineBelow);

    for (size_t k = 0; k < step_.size(); ++k) {
      state.x[k] += (program_.unknowns[k].is_price ? by.dual : by.primal) * step_[k];
    }
    limits_.move(by), cones_.move(by.dual);
    return cones_.weigh(state.x) && (evaluate(state), true);
  }

 private:
  static constexpr double kBarrier = 2, kLeastSlack = 0.1;  // at the start
  static constexpr double kRefineBelow = 1e-3;  // the barrier under which rounding spoils a solve
  // Added to the pivots: two fixed amounts, and a share of the diagonal entry.
  static constexpr double kOnVariables = 1e-10, kOnPrices = 1e-12, kRounding = 1e-16;

  int64_t rows() const { return program_.limits.size; }

  // The elements are the rows, the coefficients, the unknowns' own diagonals and the blocks.
  static Frontal analyse(const ConicProgram& program) {
    Frontal::Indices starts(program.row_starts.begin(), program.row_starts.end()), unknowns;
    auto close = [&] { starts.push_back(unknowns.size()); };
    for (const RowEntry& entry : program.entries) unknowns.push_back(entry.variable);
    for (const Coefficient& c : program.coefficients)
      unknowns.push_back(c.variable), unknowns.push_back(c.price), close();
    for (int64_t k = 0; k < program.unknowns.size; ++k) unknowns.push_back(k), close();
    const int32_t* variable = program.block_variables.data;
    for (int32_t n : program.orders)
      unknowns.insert(unknowns.end(), variable, variable + n * n), variable += n * n, close();
    return Frontal(program.node_starts, starts, unknowns);
  }

  template <class F>
  void each_entry(int64_t row, F f) {
    for (int32_t k = program_.row_starts[row]; k < program_.row_starts[row + 1]; ++k)
      f(program_.entries[k], gradients_[k]);
  }

  // The rows' values and gradients, the Lagrangian's gradient, and the progress.
  void evaluate(const ConicState& state) {
    const double* x = state.x;
    ConicProgress& progress = *state.progress;
    progress.cost = progress.violation = progress.slope = 0;
    for (size_t k = 0; k < residual_.size(); ++k) {
      const Unknown& own = program_.unknowns[k];
      residual_[k] = own.linear + 2 * own.quadratic * x[k];
      if (!own.is_price) progress.cost += (own.linear + own.quadratic * x[k]) * x[k];
    }
    for (const Coefficient& c : program_.coefficients) {
      residual_[c.price] -= c.value * x[c.variable], residual_[c.variable] -= c.value * x[c.price];
    }
    double charged = 0;
    for (int64_t r = 0; r < rows(); ++r) {
      double g = 0, p = 0, q = 0;
      const double z = limits_.z[r];
      each_entry(r, [&](const RowEntry& e, double) {
        g += e.g * x[e.variable], p += e.p * x[e.variable], q += e.q * x[e.variable];
      });
      each_entry(r, [&](const RowEntry& e, double& gradient) {
        residual_[e.variable] += z * (gradient = e.g + p * e.p + q * e.q);
      });
      charged += z * (limits_.value[r] = g + (p * p + q * q) / 2 - program_.limits[r]);
      double* multipliers = state.multipliers + 3 * r;
      multipliers[0] = z, multipliers[1] = z * p, multipliers[2] = z * q;
    }
    cones_.subtract_multipliers(residual_.data());
    const double in_blocks = cones_.gap_after({0, 0});
    progress.gap = limits_.weigh() + in_blocks, progress.violation = limits_.violation;
    progress.lagrangian = progress.cost + charged - in_blocks;
    for (size_t k = 0; k < residual_.size(); ++k) {
      if (program_.unknowns[k].is_price) {
        progress.lagrangian += x[k] * residual_[k];
        progress.violation = std::max(progress.violation, absolute(residual_[k]));
      } else {
        progress.slope += absolute(residual_[k]);
      }
    }
  }

  void add_row(int64_t r, const int32_t* place, const Dense& front) {
    const int32_t first = program_.row_starts[r], size = program_.row_starts[r + 1] - first;
    const RowEntry* entry = program_.entries.data + first;
    const double *gradient = gradients_.data() + first, weight = limits_.weight[r],
                 z = limits_.z[r];
    for (int32_t j = 0; j < size; ++j) {
      const double g = weight * gradient[j], p = z * entry[j].p, q = z * entry[j].q;
      double* column = front.column(place[j]);
      diagonal_[entry[j].variable] += g * gradient[j];
      for (int32_t i = j; i < size; ++i)
        column[place[i]] += g * gradient[i] + p * entry[i].p + q * entry[i].q;
    }
  }

  void factor() {
    const int64_t first_own = rows() + program_.coefficients.size,
                  first_block = first_own + diagonal_.size();
    std::fill(diagonal_.begin(), diagonal_.end(), 0);
    auto add = [&](int64_t e, const int32_t* place, const Dense& front) {
      if (e < rows()) return add_row(e, place, front);
      if (e >= first_block) return cones_.assemble(e - first_block, place, front, diagonal_.data());
      if (e < first_own) {
        front.column(place[0])[place[1]] -= program_.coefficients[e - rows()].value;
      } else {
        const Unknown& own = program_.unknowns[e - first_own];
        front.column(*place)[*place] +=
            own.is_price ? -kOnPrices : 2 * own.quadratic + kOnVariables;
      }
    };
    // What is left of a diagonal entry may be mere rounding, of either sign.
    matrix_.factor(add, [&](int64_t k, double pivot) {
      if (program_.unknowns[k].is_price) return std::min(pivot, -kOnPrices);
      return std::max(absolute(pivot), kOnVariables) + kRounding * diagonal_[k];
    });
  }

  void complete_step() {
    for (int64_t r = 0; r < rows(); ++r) {
      double moved = 0;
      each_entry(
          r, [&](const RowEntry& e, double gradient) { moved += gradient * step_[e.variable]; });
      limits_.moved[r] = moved;
    }
    cones_.follow(step_.data());
  }

  // What the step leaves of the linearized residual, negated.
  void find_error() {
    for (size_t k = 0; k < step_.size(); ++k)
      error_[k] = -residual_[k] - 2 * program_.unknowns[k].quadratic * step_[k];
    for (const Coefficient& c : program_.coefficients) {
      error_[c.price] += c.value * step_[c.variable],
          error_[c.variable] += c.value * step_[c.price];
    }
    for (int64_t r = 0; r < rows(); ++r) {
      double p = 0, q = 0;
      const double z = limits_.z[r], dz = limits_.pull[r] + limits_.weight[r] * limits_.moved[r];
      each_entry(r, [&](const RowEntry& e, double) {
        p += e.p * step_[e.variable], q += e.q * step_[e.variable];
      });
      each_entry(r, [&](const RowEntry& e, double gradient) {
        error_[e.variable] -= dz * gradient + z * (p * e.p + q * e.q);
      });
    }
    cones_.add_step_of_multipliers(error_.data());
  }

  Lengths direction(double aim, double second_order, double share, bool refine) {
    limits_.aim_at(aim, second_order);
    for (size_t k = 0; k < step_.size(); ++k) step_[k] = -residual_[k];
    for (int64_t r = 0; r < rows(); ++r) {
      each_entry(r, [&](const RowEntry& e, double gradient) {
        step_[e.variable] -= limits_.pull[r] * gradient;
      });
    }
    cones_.aim_at(aim, second_order, step_.data());
    matrix_.solve(step_.data());
    complete_step();
    if (refine) {
      find_error();
      matrix_.solve(error_.data());
      for (size_t i = 0; i < step_.size(); ++i) step_[i] += error_[i];
      complete_step();
    }
    return cones_.shorten(limits_.follow(share), share);
  }

  ConicProgram program_;
  Barrier limits_;
  Cones cones_;
  Frontal matrix_;
  std::vector<double> residual_, step_, diagonal_, error_;  // (unknowns,)
  std::vector<double> gradients_;                           // (entries,)
};

}  // namespace dcp

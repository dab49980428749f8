// The limits c(x) <= 0 of an interior-point method, each with a slack s and a multiplier z.
//
// A step keeps z s near a common aim. With s and z eliminated, a limit adds weight x gradient x
// gradient' to the Newton matrix, and its multiplier counts as z + pull in the right-hand side.
#pragma once

#include <vector>

#include "lanes.h"

namespace dcp {

// An array that can also be read a vector at a time.
struct Column {
  std::vector<Lanes> lanes;

  void assign(int64_t count, double x) { lanes.assign(count / kLanes + 1, broadcast<Lanes>(x)); }
  AnyDouble* data() { return reinterpret_cast<AnyDouble*>(lanes.data()); }
  AnyDouble& operator[](int64_t k) { return data()[k]; }
};

struct Lengths {
  double primal, dual;
};

struct Barrier {
  // It caps a weight where two limits leave no interior. It changes a step, but not the solution.
  static constexpr double kYield = 1e-10;

  Column present;  // 1, or 0 for a limit that the instance lacks, whose z stays 0
  Column value;    // c(x); anything where the limit is absent
  Column moved;    // the change of c along the step, to first order
  Column s, z, ds, dz, weight, pull, inverse;
  double count, violation;  // of the limits that are present, and the largest value

  void reset(int64_t size) {
    for (Column* x : {&present, &value, &moved, &z, &ds, &dz, &weight, &pull, &inverse}) {
      x->assign(size, 0);
    }
    s.assign(size, 1);
    count = 0;
  }

  void add(int64_t k, bool exists) { count += present[k] = exists; }

  template <class F>
  void each(F f) {
    for (size_t k = 0, size = s.lanes.size(); k < size; ++k) f(k);
  }

  // Set the weights at a new point, and return the sum of s z.
  double weigh() {
    Lanes gap{}, most{};
    each([&](size_t k) {
      value.lanes[k] = present.lanes[k] > 0.0 ? value.lanes[k] : broadcast<Lanes>(-1);
      inverse.lanes[k] = present.lanes[k] / (s.lanes[k] + kYield * z.lanes[k]);
      weight.lanes[k] = z.lanes[k] * inverse.lanes[k];
      gap += s.lanes[k] * z.lanes[k], most = larger(most, value.lanes[k]);
    });
    violation = largest(most);
    return total(gap);
  }

  // Aim at s z = aim, allowing for a share of the last step's own second-order term.
  void aim_at(double aim, double second_order) {
    each([&](size_t k) {
      const Lanes product = aim - second_order * ds.lanes[k] * dz.lanes[k];
      pull.lanes[k] = weight.lanes[k] * value.lanes[k] + product * inverse.lanes[k];
    });
  }

  // Complete a step from `moved`. Returns the lengths that go at most `share` of the way to a zero.
  Lengths follow(double share) {
    Lanes primal = broadcast<Lanes>(share), dual = primal;
    each([&](size_t k) {
      const Lanes of_z = dz.lanes[k] = pull.lanes[k] + weight.lanes[k] * moved.lanes[k];
      const Lanes of_s = ds.lanes[k] =
          present.lanes[k] * (kYield * of_z - value.lanes[k] - s.lanes[k] - moved.lanes[k]);
      const Lanes both = -1.0 / (s.lanes[k] * z.lanes[k] + 1e-300);
      primal = larger(primal, of_s * z.lanes[k] * both);
      dual = larger(dual, of_z * s.lanes[k] * both);
    });
    return {share / largest(primal), share / largest(dual)};
  }

  double gap_after(Lengths by) {
    Lanes gap{};
    each([&](size_t k) {
      gap += (s.lanes[k] + by.primal * ds.lanes[k]) * (z.lanes[k] + by.dual * dz.lanes[k]);
    });
    return total(gap);
  }

  void move(Lengths by) {
    each([&](size_t k) {
      s.lanes[k] += by.primal * ds.lanes[k], z.lanes[k] += by.dual * dz.lanes[k];
    });
  }
};

}  // namespace dcp

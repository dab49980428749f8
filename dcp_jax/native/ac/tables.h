// One instance of AC optimal power flow, as newton/ac_tables.py lays it out. Buses are counted in
// the factorization's order of work, costs are in typical prices, and an absent limit is infinite.
#pragma once

#include "../lanes.h"
#include "../phasor.h"

namespace dcp {

struct AcBus {
  Phasor shunt;  // it takes shunt |V|^2
  double log_vmin, log_vmax;
  Phasor aim;  // the cost has stiffness |log V - aim|^2 / 2
  double stiffness;
};
// The power into an end is own |V_near|^2 + mutual V_near conj(V_far). The first end is at the bus
// that is eliminated first.
struct AcBranch {
  int64_t bus[2], slot;
  Phasor own[2], mutual[2];
  double smax, imax, most_lead[2];  // by which an end's angle may lead the other's
  Phasor no_load;                   // log V_first - log V_second at which no current flows
};
// A variable of formulation/units.py. One that injects nothing at a second bus has `slot` -1.
struct Output {
  int64_t bus, far_bus, slot;
  double lower, upper, linear, quadratic, active, reactive, far_active;
};
// low <= follower - slope leader <= high. A follower has one leader, at the same bus, and comes
// after it. It is tied to the line if low == high.
struct Link {
  int64_t leader, follower;
  double slope, low, high;
};
static_assert(kColumns<AcBus> == 7 && kColumns<AcBranch> == 17 && kColumns<Output> == 10 &&
              kColumns<Link> == 5);

struct AcInstance {
  const Phasor* load;  // (buses,)
  Table<AcBus> buses;
  Table<AcBranch> branches;
  Table<Output> outputs;
  Table<Link> links;
};

struct AcInstances {
  int64_t count, n_bus, n_branch, n_outputs, n_links;
  Rows<Phasor> load;
  Rows<AcBus> buses;
  Rows<AcBranch> branches;
  Rows<Output> outputs;
  Rows<Link> links;

  AcInstance operator[](int64_t k) const {
    return {load[k],
            {buses[k], n_bus},
            {branches[k], n_branch},
            {outputs[k], n_outputs},
            {links[k], n_links}};
  }
};
static_assert(kColumns<AcInstances> == 5 + 2 * 5);

}  // namespace dcp

// A batch of instances through the Newton method, for newton/ac.py.
#pragma once

#include <chrono>
#include <ctime>

#include "newton.h"

namespace dcp {

enum AcStart : int64_t { kFlat, kFromPrices, kFromPoint };

struct AcOutcome {
  int64_t status, steps;
  double seconds;  // of CPU time that the instance may still take
};

// The last four hold the start, if there is one, and then the result.
struct AcJob {
  int64_t next, count, start, n_bus, n_branch, n_outputs, n_links;
  const AcSettings* settings;
  Rows<Phasor> load;
  Rows<AcBus> buses;
  Rows<AcBranch> branches;
  Rows<Output> outputs;
  Rows<Link> links;
  Rows<AcOutcome> outcome;
  Rows<double> x;            // (buses, 4)
  Rows<double> values;       // (outputs,)
  Rows<double> multipliers;  // (2 buses + 6 branches,) of the network's limits
};
static_assert(kColumns<AcOutcome> == 3 && kColumns<AcJob> == 8 + 2 * 9);

inline double thread_seconds() {
  timespec now;
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
  return now.tv_sec + 1e-9 * now.tv_nsec;
}

inline void begin(AcNewton& newton, const AcJob& job, int64_t k) {
  const AcInstance instance{job.load[k],
                            {job.buses[k], job.n_bus},
                            {job.branches[k], job.n_branch},
                            {job.outputs[k], job.n_outputs},
                            {job.links[k], job.n_links}};
  newton.pose(instance, *job.settings);
  if (job.start == kFlat) return newton.start_flat();
  std::memcpy(newton.x.data(), job.x[k], job.n_bus * sizeof(Quad));
  std::copy_n(job.values[k], job.n_outputs, newton.units.value.data());
  for (int64_t l = 0; l < newton.network.end; ++l) {
    newton.limits.z[l] = newton.limits.present[l] * job.multipliers[k][l];
  }
  job.start == kFromPrices ? newton.start_from_prices() : newton.start();
}

inline void finish(AcNewton& newton, const AcJob& job, int64_t k) {
  std::memcpy(job.x[k], newton.x.data(), job.n_bus * sizeof(Quad));
  std::copy_n(newton.units.value.data(), job.n_outputs, job.values[k]);
  std::copy_n(newton.limits.z.data(), newton.network.end, job.multipliers[k]);
}

// Work for a tenth of a second or so, so that Python can answer Ctrl-C. Returns 1 if work is left.
inline int advance(AcNewton& newton, AcJob& job) {
  const double end = thread_seconds() + 0.1;
  for (double now = 0; job.next < job.count && now < end;) {
    AcOutcome& outcome = *job.outcome[job.next];
    const double began = thread_seconds();
    if (!outcome.steps) begin(newton, job, job.next);
    do {
      outcome.status = newton.step(), now = thread_seconds();
      if (!outcome.status && now - began > outcome.seconds) outcome.status = kOutOfTime;
    } while (!outcome.status && now < end);
    outcome.steps = newton.steps, outcome.seconds -= now - began;
    if (outcome.status) finish(newton, job, job.next++);
  }
  return job.next < job.count;
}

}  // namespace dcp

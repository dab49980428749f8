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
  int64_t next, start;
  const AcSettings* settings;
  AcInstances instances;
  Rows<AcOutcome> outcome;
  Rows<double> x;            // (buses, 4)
  Rows<double> values;       // (outputs,)
  Rows<double> multipliers;  // (2 buses + 6 branches,) of the network's limits
};
static_assert(kColumns<AcOutcome> == 3 && kColumns<AcJob> == 3 + kColumns<AcInstances> + 2 * 4);

inline double thread_seconds() {
  timespec now;
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
  return now.tv_sec + 1e-9 * now.tv_nsec;
}

inline void begin(AcNewton& newton, const AcJob& job, int64_t k) {
  newton.pose(job.instances[k], *job.settings);
  if (job.start == kFlat) return newton.start_flat();
  std::memcpy(newton.x.data(), job.x[k], newton.x.size() * sizeof(Quad));
  std::copy_n(job.values[k], job.instances.n_outputs, newton.units.value.data());
  for (int64_t l = 0; l < newton.network.end; ++l) {
    newton.limits.z[l] = newton.limits.present[l] * job.multipliers[k][l];
  }
  job.start == kFromPrices ? newton.start_from_prices() : newton.start();
}

inline void finish(AcNewton& newton, const AcJob& job, int64_t k) {
  do {
    std::memcpy(job.x[k], newton.x.data(), newton.x.size() * sizeof(Quad));
    std::copy_n(newton.units.value.data(), job.instances.n_outputs, job.values[k]);
    std::copy_n(newton.limits.z.data(), newton.network.end, job.multipliers[k]);
  } while (job.outcome[k]->status == kConverged && newton.sharpen());
}

// Work for a tenth of a second or so, so that Python can answer Ctrl-C. Returns 1 if work is left.
inline int advance(AcNewton& newton, AcJob& job) {
  const double end = thread_seconds() + 0.1;
  for (double now = 0; job.next < job.instances.count && now < end;) {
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
  return job.next < job.instances.count;
}

}  // namespace dcp

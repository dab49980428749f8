// The solvers' entry points. The Python callers make every table, so shapes are not checked here.
#include "ac/job.h"
#include "ac/sensitivity.h"
#include "conic/newton.h"

using namespace dcp;

#pragma GCC visibility push(default)
extern "C" {

int dcp_ac_create(const Table<int32_t>* slots, AcNewton** made) {
  return unless_out_of_memory([&] { return *made = new AcNewton(Slots(slots->data)), 0; });
}

int dcp_ac_advance(AcNewton* newton, AcJob* job) {
  return unless_out_of_memory([&] { return advance(*newton, *job); });
}

int dcp_ac_solve_linear(AcNewton* newton, const SensitivityJob* job) {
  return unless_out_of_memory([&] { return Sensitivity(*newton, *job).solve_all(), 0; });
}

void dcp_ac_destroy(AcNewton* newton) { delete newton; }

int dcp_conic_create(const ConicProgram* program, ConicNewton** made) {
  return unless_out_of_memory([&] { return *made = new ConicNewton(*program), 0; });
}

double dcp_conic_operations(const ConicNewton* newton) { return newton->matrix().operations; }

int dcp_conic_start(ConicNewton* newton, const ConicState* state) {
  return unless_out_of_memory([&] { return int(newton->start(*state)); });
}

int dcp_conic_step(ConicNewton* newton, const ConicState* state) {
  return unless_out_of_memory([&] { return int(newton->step(*state)); });
}

void dcp_conic_destroy(ConicNewton* newton) { delete newton; }
}
#pragma GCC visibility pop

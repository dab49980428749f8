// A sparse real triangular solve with many right-hand sides, for predictor/laplacian.py.
#pragma once

#include "lanes.h"

namespace dcp {

// x[targets[k]] += values[k] * x[sources[k]] for each k in turn, on whole rows.
inline void add_multiples(int64_t count, const int32_t* targets, const int32_t* sources,
                          const double* values, Matrix x) {
  const int64_t whole = x.columns - x.columns % kLanes;
  for (int64_t k = 0; k < count; ++k) {
    double* to = x.data + targets[k] * x.columns;
    const double *from = x.data + sources[k] * x.columns, value = values[k];
    for (int64_t c = 0; c < whole; c += kLanes) {
      Lanes sum, term;
      std::memcpy(&sum, to + c, sizeof sum);
      std::memcpy(&term, from + c, sizeof term);
      sum += value * term;
      std::memcpy(to + c, &sum, sizeof sum);
    }
    for (int64_t c = whole; c < x.columns; ++c) to[c] += value * from[c];
  }
}

}  // namespace dcp

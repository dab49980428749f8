// A matrix of doubles, stored in blocks of rows, times a tile's code.
#pragma once

#include "lanes.h"

namespace dcp {

constexpr int kHeadStep = 8;  // rows in a block

// One block of the head's rows, added to `out` or in its place. A tile vectorizes along its
// instances, one instance along the rows.
inline void apply_head(const double* block, const Lanes* code, int64_t length, bool add,
                       Lanes* out) {
  Lanes sum[kHeadStep] = {};
  for (int64_t i = 0; i < length; ++i, block += kHeadStep) {
#pragma GCC unroll 8
    for (int j = 0; j < kHeadStep; ++j) sum[j] += block[j] * code[i];
  }
#pragma GCC unroll 8
  for (int j = 0; j < kHeadStep; ++j) out[j] = add ? out[j] + sum[j] : sum[j];
}

inline void apply_head(const double* block, const double* code, int64_t length, bool add,
                       double* out) {
  for (int j = 0; j < kHeadStep; j += kLanes) {
    Lanes sum{}, x;
    for (int64_t i = 0; i < length; ++i) {
      std::memcpy(&x, block + i * kHeadStep + j, sizeof x);
      sum += x * code[i];
    }
    std::memcpy(&x, out + j, sizeof x);
    x = add ? x + sum : sum;
    std::memcpy(out + j, &x, sizeof x);
  }
}

}  // namespace dcp

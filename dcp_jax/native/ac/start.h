// Where the method starts when it is given no point.
#pragma once

#include <numeric>

#include "blocks.h"
#include "tables.h"

namespace dcp {

// The last bus of each island. Its angle is held, since only differences of angles matter.
inline std::vector<int32_t> reference_buses(const AcInstance& instance) {
  std::vector<int32_t> parent(instance.buses.size), roots;
  std::iota(parent.begin(), parent.end(), 0);
  auto root = [&](int32_t bus) {
    while (parent[bus] != bus) bus = parent[bus] = parent[parent[bus]];
    return bus;
  };
  for (const AcBranch& b : instance.branches) {
    if (squared(b.mutual[0]) + squared(b.mutual[1]) == 0) continue;
    const int32_t first = root(b.bus[0]), second = root(b.bus[1]);
    parent[std::min(first, second)] = std::max(first, second);
  }
  for (int32_t bus = 0; bus < instance.buses.size; ++bus) {
    if (parent[bus] == bus) roots.push_back(bus);
  }
  return roots;
}

// The log V that drives the least power through taps and phase shifters, with each magnitude held
// weakly to the middle of its range. That is a least-squares problem on the grid's Laplacian.
inline void quiet_voltages(const AcInstance& instance, BlockMatrix& matrix, Quad* x) {
  constexpr double kHold = 0.04;
  matrix.clear();
  for (int64_t i = 0; i < instance.buses.size; ++i) {
    const double high = instance.buses[i].log_vmax;
    const double low = std::max(instance.buses[i].log_vmin, std::min(high, 0.0) - 0.3);
    const double width = std::min(high, std::max(low, 0.0) + 0.3) - low;
    const Quad weight{kHold / (width * width + 1e-8), 1e-8, 1, 1};
    for (int r = 0; r < 4; ++r) matrix.diagonal(i).row[r][r] = weight[r];
    x[i] = Quad{weight[0] * (low + width / 2)};
  }
  for (const AcBranch& b : instance.branches) {
    const double weight = std::sqrt(squared(b.mutual[0]));
    const Quad source = weight * Quad{b.no_load.re, b.no_load.im};
    x[b.bus[0]] += source, x[b.bus[1]] -= source;
    for (int r = 0; r < 2; ++r) {
      for (int64_t bus : b.bus) matrix.diagonal(bus).row[r][r] += weight;
      matrix[b.slot].row[r][r] -= weight;
    }
  }
  matrix.factor();
  matrix.solve(x);
}

}  // namespace dcp

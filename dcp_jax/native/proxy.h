// A batch of instances through the network and the completion, tile by tile, for proxy/fused.
#pragma once

#include "bound.h"
#include "network.h"

namespace dcp {

constexpr int kGroup = 4;  // tiles that pass through the network together

struct Proxy {
  Completion completion;
  Network network;
};

struct Job {
  int64_t next, count;  // threads that share a job each take the next group of tiles
  Rows<double> pd, qd;
  Rows<uint8_t> branch_status, gen_status;
  Rows<double> pmin, pmax, cost_factor;
  Rows<double> bound, completed;
};
static_assert(kColumns<Job> == 2 + 2 * 9);

// Turn a tile's rows into `length` values at `room`, which moves on. Spare lanes repeat a row.
template <class V>
V* gather(Rows<double> rows, Tile<V> tile, int64_t length, V*& room) {
  if (!rows.data) return nullptr;
  const double* from[Tile<V>::kWidth];
  for (int k = 0; k < tile.kWidth; ++k) from[k] = rows[tile.first + (k < tile.count ? k : 0)];
  V* values = std::exchange(room, room + length);
  for (int64_t i = 0; i < length; ++i) {
    if constexpr (std::is_same_v<V, double>) {
      values[i] = from[0][i];
    } else {
      V value{};
#pragma GCC unroll 8
      for (int k = 0; k < kLanes; ++k) value[k] = from[k][i];
      values[i] = value;
    }
  }
  return values;
}

// Call f(instance counted from `first`, part) for each status that is 0. Few are.
template <class F>
void each_zero(Rows<uint8_t> rows, int64_t first, int64_t count, int64_t length, F f) {
  for (int64_t k = 0; rows.data && k < count; ++k) {
    const uint8_t *row = rows[first + k], *at = row;
    while ((at = static_cast<const uint8_t*>(std::memchr(at, 0, row + length - at)))) {
      f(k, at++ - row);
    }
  }
}

template <class V>
V* gather(Rows<uint8_t> rows, Tile<V> tile, int64_t length, V*& room) {
  if (!rows.data) return nullptr;
  V* values = std::exchange(room, room + length);
  std::fill_n(values, length, broadcast<V>(1));
  each_zero(rows, tile.first, tile.count, length,
            [&](int64_t k, int64_t part) { lane(values[part], k) = 0; });
  return values;
}

// The instances from `first` to `end`, which fill at most kGroup tiles.
template <class V>
void bound_group(const Proxy& proxy, const Job& job, int64_t first, int64_t end) {
  constexpr int64_t W = Tile<V>::kWidth;
  const Completion& c = proxy.completion;
  const int64_t n = c.buses.size, m = c.branches.size, n_gen = c.generators.size;
  const int64_t outputs = c.settings[0].outputs, count = (end - first + W - 1) / W;
  auto tile_at = [&](int64_t t) {
    return Tile<V>{first + t * W, std::min(W, end - first - t * W)};
  };

  const Anchors& anchors = proxy.network.anchors;
  V* room =
      scratch<V, Job>(count * (2 * n + m + 4 * n_gen + outputs + kHeadStep + anchors.padded()));
  Instances<V> tiles[kGroup];
  for (int64_t t = 0; t < count; ++t) {
    const Tile<V> tile = tile_at(t);
    Instances<V>& at = tiles[t];
    at.load = gather(job.pd, tile, n, room);
    gather(job.qd, tile, n, room);
    at.branch_status = gather(job.branch_status, tile, m, room);
    at.gen_status = gather(job.gen_status, tile, n_gen, room);
    at.pmin = gather(job.pmin, tile, n_gen, room);
    at.pmax = gather(job.pmax, tile, n_gen, room);
    at.cost_factor = gather(job.cost_factor, tile, n_gen, room);
    at.y = std::exchange(room, room + outputs + kHeadStep);
    at.logits = std::exchange(room, room + anchors.padded());
  }
  predict<V>(proxy.network, {tiles, count}, n, outputs, [&](auto f) {
    each_zero(job.branch_status, first, end - first, m, f);
    each_zero(job.gen_status, first, end - first, n_gen,
              [&](int64_t k, int64_t generator) { f(k, m + generator); });
  });

  for (int64_t t = 0; t < count; ++t) {
    const Tile<V> tile = tile_at(t);
    V bound = safe_bound(c, tiles[t]);
    if (anchors.size()) bound = unless_anchor(c, anchors, tiles[t], bound);
    for (int k = 0; k < tile.count; ++k) {
      *job.bound[tile.first + k] = lane(bound, k);
      if (!job.completed.data) continue;
      double* row = job.completed[tile.first + k];
      for (int64_t i = 0; i < outputs; ++i) row[i] = lane(tiles[t].y[i], k);
    }
  }
}

inline void bound_job(const Proxy& proxy, Job& job) {
  if (job.count == 1) return bound_group<double>(proxy, job, 0, 1);
  constexpr int64_t step = kGroup * kLanes;
  int64_t first;
  while ((first = __atomic_fetch_add(&job.next, step, __ATOMIC_RELAXED)) < job.count) {
    bound_group<Lanes>(proxy, job, first, std::min(first + step, job.count));
  }
}

}  // namespace dcp

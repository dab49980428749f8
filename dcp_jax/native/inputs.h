// The network's inputs on one tile: `Features` of predictor/network.py, and the market of
// predictor/change_features.py. They only steer the prediction, so no bound rests on them.
#pragma once

#include "bound.h"

namespace dcp {

struct Feature {
  int64_t source;  // among the loads, or the market's columns; the first of the loads' is the total
  double mean, slope, scale, weight, reach;
};
struct Offer {
  double pmin, pmax, start, end;
};
struct Market {
  int64_t bisections;
  double losses, blur, ceiling;
};
static_assert(kColumns<Feature> == 6 && kColumns<Offer> == 4 && kColumns<Market> == 4);

struct Features {
  Table<Feature> of_loads, of_market;
  Table<Offer> offers;
  Table<Market> market;  // one row, if the network reads changes

  int64_t size() const { return of_loads.size + of_market.size; }
};

// `ChangeFeatures.market`: the price; then each output, pmin, pmax and cost factor.
template <class V>
const V* clear_market(const Features& features, const Instances<V>& at, V demand) {
  struct Ramp {
    V start, steepness, room;
    V output(V price) const {
      return room * clip((price - start) * steepness, V{}, broadcast<V>(1));
    }
  };
  const Market market = features.market[0];
  const int64_t n = features.offers.size;
  Ramp* ramps = scratch<Ramp>(n);
  V* columns = scratch<V, Market>(1 + 4 * n);
  V *output = columns + 1, *pmin = output + n, *pmax = pmin + n, *factor = pmax + n;

  const V ceiling = broadcast<V>(market.ceiling);
  V needed = market.losses * demand, price = broadcast<V>(INFINITY), top = -price;
  for (int64_t k = 0; k < n; ++k) {
    const Offer& offer = features.offers[k];
    const V running = at.gen_status ? at.gen_status[k] : broadcast<V>(1);
    pmin[k] = clip(at.pmin ? at.pmin[k] : broadcast<V>(offer.pmin), -ceiling, ceiling);
    pmax[k] = clip(at.pmax ? at.pmax[k] : broadcast<V>(offer.pmax), -ceiling, ceiling);
    factor[k] = at.cost_factor ? at.cost_factor[k] : broadcast<V>(1);
    needed -= output[k] = pmin[k] * running;
    const V start = offer.start * factor[k] - market.blur;
    const V end = offer.end * factor[k] + market.blur;
    ramps[k] = {start, 1.0 / (end - start), (pmax[k] - pmin[k]) * running};
    price = start < price ? start : price, top = top < end ? end : top;
  }
  V step = top - price;
  for (int64_t round = 0; round < market.bisections; ++round) {
    const V trial = price + (step *= 0.5);
    V supply{};
    for (int64_t k = 0; k < n; ++k) supply += ramps[k].output(trial);
    price = supply < needed ? trial : price;
  }
  for (int64_t k = 0; k < n; ++k) output[k] += ramps[k].output(price);
  columns[0] = price;
  return columns;
}

typedef float Narrow __attribute__((vector_size(4 * kLanes), aligned(4), may_alias));

inline void write_floats(double x, float* to) { *to = x; }

inline void write_floats(Lanes x, float* to) {
  *reinterpret_cast<Narrow*>(to) = __builtin_convertvector(x, Narrow);
}

template <class V>
inline V read_floats(const float* from) {
  if constexpr (std::is_same_v<V, double>) {
    return *from;
  } else {
    return __builtin_convertvector(*reinterpret_cast<const Narrow*>(from), Lanes);
  }
}

// Write the inputs `along` floats apart.
template <class V>
void write_features(const Features& features, const Instances<V>& at, int64_t n_bus, float* to,
                    int64_t along) {
  V total{};
  for (int64_t bus = 0; bus < n_bus; ++bus) total += at.load[bus];
  const V level = total - features.of_loads[0].mean;
  auto write = [&](const Feature& f, V raw) {
    const V standard = (raw - f.mean - f.slope * level) * f.scale;
    write_floats(clip(standard, broadcast<V>(-f.reach), broadcast<V>(f.reach)) * f.weight, to);
    to += along;
  };
  for (const Feature& f : features.of_loads) {
    write(f, &f == features.of_loads.data ? total : at.load[f.source]);
  }
  if (!features.of_market.size) return;
  const V* columns = clear_market(features, at, total);
  for (const Feature& f : features.of_market) write(f, columns[f.source]);
}

}  // namespace dcp

// A proxy's bound on one tile, from its outputs: `complete` of predictor/model.py followed by
// `safe_bound` of completion/objective.py. proxy/fused/tables.py makes the tables and says what
// their columns mean.
#pragma once

#include "factor.h"

namespace dcp {

struct Bus {
  int64_t head;
  double shunt_re, shunt_im, own_re, own_im;  // own: the shunt plus the ends of all its branches
  double p_low, p_high, q_low, q_high, w_low, w_high, kappa, power;
};
struct Branch {
  int64_t f, t, f_head, t_head, slot;
  double sign, ff_re, ff_im, tt_re, tt_im, ft_re, ft_im, tf_re, tf_im;
};
struct Limit {
  int64_t branch, components, nonnegative;
  double allowance;
};
struct Term {  // of one component of a limit's multiplier; a limit's terms follow each other
  int64_t output;
  double ff, tt, ft_re, ft_im, magnitude;
};
struct Generator {
  int64_t bus;
  double pmin, pmax, low, high, qmin, qmax, q_size, c0, c1, c2;
};
struct Kink {  // every generator has equally many, with rising knots
  double knot, rise;
};
struct Star {               // this and the next three are `Stars` of limits/bus_currents.py
  int64_t bus, first, end;  // its generators among `suppliers`
  double pull, current_magnitude;
};
struct Node {
  int64_t star, head;
  double shunt_re, shunt_im;
};
struct End {
  int64_t branch, near, far;
  double own_re, own_im, mutual_re, mutual_im;
};
struct Pair {
  int64_t first, second, slot;
  double sign;
};
struct Settings {
  int64_t outputs;
  double rounding, widening;
};
static_assert(kColumns<Bus> == 13 && kColumns<Branch> == 14 && kColumns<Limit> == 4 &&
              kColumns<Term> == 6 && kColumns<Generator> == 11 && kColumns<Kink> == 2 &&
              kColumns<Star> == 5 && kColumns<Node> == 4 && kColumns<End> == 7 &&
              kColumns<Pair> == 4 && kColumns<Settings> == 3);

struct Completion {
  Table<int32_t> slots;
  Table<Settings> settings;
  Table<Bus> buses;
  Table<Branch> branches;
  Table<Limit> limits;
  Table<Term> terms;
  Table<Generator> generators;
  Table<Kink> kinks;
  Table<Star> stars;
  Table<Node> nodes;
  Table<End> ends;
  Table<Pair> pairs;
  Table<int64_t> suppliers;
};

// One tile's data, a value per lane. A change that was not given is null.
template <class V>
struct Instances {
  const V *load, *branch_status, *gen_status, *pmin, *pmax, *cost_factor;  // load: pd, then qd
  V* y;                                                                    // the network's outputs
  V* logits;  // of the anchors, before the network's say
};

// The dual objective, and the magnitudes that the rounding margin is a fraction of.
template <class V>
struct Sums {
  V value{}, magnitude{};
};

// Clip the prices in place, add what the loads pay, and start the matrix's diagonal. Without
// outages that is all of the branches' share of it too.
template <class V>
void price_buses(const Completion& c, const Instances<V>& at, Complex<V>* store, Sums<V>& total) {
  const V* load = at.load;
  V* y = at.y;
  const bool intact = !at.branch_status;
  const int64_t n = c.buses.size;
  Sums<V> sums;
  for (int64_t k = 0; k < n; ++k) {
    const Bus& bus = c.buses[k];
    const V p = y[k] = clip(y[k], broadcast<V>(bus.p_low), broadcast<V>(bus.p_high));
    const V q = y[n + k] = clip(y[n + k], broadcast<V>(bus.q_low), broadcast<V>(bus.q_high));
    sums.value += p * load[k] + q * load[n + k];
    const V power = bus.power + absolute(load[k]) + absolute(load[n + k]);
    sums.magnitude += (absolute(p) + absolute(q)) * power;
    store[bus.head].re =
        intact ? bus.own_re * p - bus.own_im * q : bus.shunt_re * p - bus.shunt_im * q;
  }
  total = sums;
}

template <class V>
void add_branches(const Completion& c, const V* status, const V* y, Complex<V>* store) {
  const V *p = y, *q = y + c.buses.size;
  for (int64_t k = 0; k < c.branches.size; ++k) {
    const Branch& b = c.branches[k];
    V pf = p[b.f], qf = q[b.f], pt = p[b.t], qt = q[b.t];
    if (status) {
      pf *= status[k], qf *= status[k], pt *= status[k], qt *= status[k];
      store[b.f_head].re += b.ff_re * pf - b.ff_im * qf;
      store[b.t_head].re += b.tt_re * pt - b.tt_im * qt;
    }
    Complex<V>& entry = store[b.slot];
    entry.re += (b.ft_re * pf - b.ft_im * qf) + (b.tf_re * pt - b.tf_im * qt);
    entry.im += b.sign * ((b.ft_im * pf + b.ft_re * qf) - (b.tf_im * pt + b.tf_re * qt));
  }
}

// Project the limits' multipliers in place, add their terms to the matrix, and charge for them.
template <class V>
void add_limits(const Completion& c, const V* status, V* y, Complex<V>* store, Sums<V>& total) {
  Sums<V> sums;
  const Term* term = c.terms.data;
  for (const Limit& limit : c.limits) {
    const Branch& b = c.branches[limit.branch];
    V x{}, square{}, ff{}, tt{}, re{}, im{};
    for (const Term* end = term + limit.components; term < end; ++term) {
      x = y[term->output];
      if (limit.nonnegative) x = x >= 0.0 ? x : V{};
      if (status) x = status[limit.branch] > 0.0 ? x : V{};
      y[term->output] = x;
      square += x * x;
      ff += term->ff * x, tt += term->tt * x, re += term->ft_re * x, im += term->ft_im * x;
      sums.magnitude += term->magnitude * absolute(x);
    }
    sums.value += limit.allowance * (limit.components == 1 ? absolute(x) : root(square));
    store[b.f_head].re += ff;
    store[b.t_head].re += tt;
    store[b.slot].re += re;
    store[b.slot].im += b.sign * im;
  }
  total.value -= sums.value, total.magnitude += sums.magnitude;
}

// The multiplier on a star's current. Its root follows the prices and mu among the outputs.
template <class V>
inline V rho_of(const Completion& c, const V* y, int64_t star) {
  const V x = y[3 * c.buses.size + star];
  return x * x;
}

// `pulled` of predictor/model.py. Its move of mu is the one that the completion takes off again.
template <class V>
void pull_prices(const Completion& c, const Instances<V>& at) {
  for (int64_t k = 0; k < c.stars.size; ++k) {
    const V pull = c.stars[k].pull * rho_of(c, at.y, k);
    for (int64_t row : {c.stars[k].bus, c.buses.size + c.stars[k].bus}) {
      at.y[row] += pull * at.load[row];
    }
  }
}

template <class V>
struct Secant {
  V constant, slope;
};

// `secant` of limits/bus_currents.py at one star.
template <class V>
Secant<V> secant(const Completion& c, const Instances<V>& at, int64_t star) {
  const int64_t k = c.stars[star].bus;
  V middle[2] = {}, half[2] = {};  // of the generators' summed limits, active and reactive
  auto add = [&](int part, V low, V high) {
    middle[part] += (low + high) / 2.0;
    half[part] += (high - low) / 2.0 + c.settings[0].widening * (absolute(low) + absolute(high));
  };
  for (int64_t i = c.stars[star].first; i < c.stars[star].end; ++i) {
    const int64_t unit = c.suppliers[i];
    const Generator& g = c.generators[unit];
    const V on = at.gen_status ? at.gen_status[unit] : broadcast<V>(1);
    add(0, on * (at.pmin ? at.pmin[unit] : broadcast<V>(g.low)),
        on * (at.pmax ? at.pmax[unit] : broadcast<V>(g.high)));
    add(1, on * g.qmin, on * g.qmax);
  }
  const V p = absolute(middle[0] - at.load[k]) + half[0];
  const V q = absolute(middle[1] - at.load[c.buses.size + k]) + half[1];
  const V rho = rho_of(c, at.y, star), weight = rho * p * p + rho * q * q;
  const double low = c.buses[k].w_low, high = c.buses[k].w_high;
  return {weight / low + weight / high, weight / low / high};
}

// Add rho |I|^2 and the secant's slope to the matrix, and charge the secant's constant.
template <class V>
void add_stars(const Completion& c, const Instances<V>& at, Complex<V>* store, Sums<V>& total) {
  Complex<V>* row = scratch<Complex<V>, Star>(c.nodes.size);  // each star's row of Y
  for (int64_t k = 0; k < c.nodes.size; ++k) {
    row[k] = {broadcast<V>(c.nodes[k].shunt_re), broadcast<V>(c.nodes[k].shunt_im)};
  }
  for (const End& end : c.ends) {
    const V on = at.branch_status ? at.branch_status[end.branch] : broadcast<V>(1);
    row[end.near].re += on * end.own_re, row[end.near].im += on * end.own_im;
    row[end.far].re += on * end.mutual_re, row[end.far].im += on * end.mutual_im;
  }
  for (int64_t k = 0; k < c.nodes.size; ++k) {
    const V square = row[k].re * row[k].re + row[k].im * row[k].im;
    store[c.nodes[k].head].re += rho_of(c, at.y, c.nodes[k].star) * square;
  }
  for (const Pair& pair : c.pairs) {
    const V rho = rho_of(c, at.y, c.nodes[pair.first].star);
    const Complex<V> a = row[pair.first], b = row[pair.second];
    store[pair.slot].re += rho * (a.re * b.re + a.im * b.im);
    store[pair.slot].im += pair.sign * rho * (a.re * b.im - a.im * b.re);
  }
  for (int64_t k = 0; k < c.stars.size; ++k) {
    const auto [constant, slope] = secant(c, at, k);
    store[c.buses[c.stars[k].bus].head].re += slope;
    total.value -= constant;
    // The fifth constant covers the slope's share of the margin on mu.
    total.magnitude += 4.0 * c.stars[k].current_magnitude * rho_of(c, at.y, k) + 5.0 * constant;
  }
}

// max over x in [low, high] of price x.
template <class V>
inline V most_earned(V price, V low, V high) {
  return price * (price < 0.0 ? low : high);
}

// min over p of factor cost(p) - price p, as `least_net_cost` of completion/units.py. It counts
// from `start`, the output nearest 0, so that a large limit enters only where it is reached.
template <class V>
V piecewise_net_cost(const Generator& g, Table<Kink> kinks, V low, V high, V start, V factor,
                     V price) {
  V cost = g.c0 + g.c1 * start, from = low, profit{};
  double slope = g.c1;
  auto add_piece = [&](V to) {
    const V down = clip(from, low, start) - clip(to, low, start);
    const V up = clip(to, start, high) - clip(from, start, high);
    profit += most_earned(price - factor * slope, down, up);
    from = to;
  };
  for (const Kink& kink : kinks) {
    add_piece(broadcast<V>(kink.knot));
    cost += kink.rise * positive(start - kink.knot);
    slope += kink.rise;
  }
  add_piece(high);
  return factor * cost - price * start - profit;
}

template <class V>
void add_generators(const Completion& c, const Instances<V>& at, const V* y, Sums<V>& total) {
  const int64_t each = c.kinks.size / std::max<int64_t>(c.generators.size, 1);
  Sums<V> sums;
  for (int64_t k = 0; k < c.generators.size; ++k) {
    const Generator& g = c.generators[k];
    const Table<Kink> kinks{c.kinks.data + k * each, each};
    const V p = y[g.bus], q = y[c.buses.size + g.bus];
    const V on = at.gen_status ? at.gen_status[k] : broadcast<V>(1);
    const V factor = at.cost_factor ? on * at.cost_factor[k] : on;
    const V low = on * (at.pmin ? at.pmin[k] : broadcast<V>(g.low));
    const V high = on * (at.pmax ? at.pmax[k] : broadcast<V>(g.high));
    const V start = clip(V{}, low, high), extent = absolute(low) + absolute(high);

    V net = piecewise_net_cost(g, kinks, low, high, start, factor, p);
    if (g.c2 > 0) {  // unlike `low` and `high`, a parabola's limits may be infinite
      const V c1 = factor * g.c1, c2 = factor * g.c2;
      const V best = clip((p - c1) / (2.0 * c2), at.pmin ? low : broadcast<V>(g.pmin),
                          at.pmax ? high : broadcast<V>(g.pmax));
      net = c2 > 0.0 ? factor * g.c0 + (c1 + c2 * best - p) * best : net;
    }
    sums.value += net - on * most_earned(q, broadcast<V>(g.qmin), broadcast<V>(g.qmax));

    V costs = absolute(g.c0) + absolute(g.c1) * extent + g.c2 * start * start;
    for (const Kink& kink : kinks) costs += kink.rise * (extent + absolute(kink.knot));
    sums.magnitude += factor * costs + (absolute(p) + absolute(q)) * (extent + on * g.q_size);
  }
  total.value += sums.value, total.magnitude += sums.magnitude;
}

// What `y` holds: a network's outputs, or a dual that is feasible for the unchanged grid.
enum Outputs { kPredicted, kVerified };

// The bound, or -inf. On return `y` holds the projected multipliers and the repaired mu behind it.
template <class V, Outputs kind = kPredicted>
V safe_bound(const Completion& c, const Instances<V>& at) {
  V* y = at.y;
  const Slots slots(c.slots.data);
  Complex<V>* store = scratch<Complex<V>>(slots.size());
  std::memset(store, 0, slots.size() * sizeof(*store));
  Sums<V> sums;
  if (kind == kPredicted) pull_prices(c, at);
  price_buses(c, at, store, sums);
  if (kind == kPredicted) add_branches(c, at.branch_status, y, store);
  add_limits(c, at.branch_status, y, store, sums);
  add_stars(c, at, store, sums);
  add_generators(c, at, y, sums);

  V *mu = y + 2 * c.buses.size, price{}, magnitude = sums.magnitude;
  auto charge = [&](const Bus& bus, V x) {
    price += x * bus.w_low + positive((bus.w_high - bus.w_low) * x);
    magnitude += absolute(x) * bus.w_high;
  };
  if (kind == kPredicted) {
    eliminate(slots, store, [&](int32_t k, V diagonal, V square, bool is_root) {
      const V floor = pivot_floor(square, broadcast<V>(c.buses[k].kappa));
      const V pivot = repaired_pivot<V>(diagonal + mu[k], floor, nullptr);
      charge(c.buses[k], mu[k] = is_root ? -diagonal : pivot - diagonal);
      return pivot;
    });
  } else {
    for (int64_t k = 0; k < c.stars.size; ++k) mu[c.stars[k].bus] -= secant(c, at, k).slope;
    for (int64_t k = 0; k < c.buses.size; ++k) charge(c.buses[k], mu[k]);
  }
  for (int64_t k = 0; k < c.stars.size; ++k) mu[c.stars[k].bus] += secant(c, at, k).slope;
  const V bound = (sums.value - price) - c.settings[0].rounding * magnitude;
  return absolute(bound) < double(INFINITY) ? bound : broadcast<V>(-INFINITY);
}

}  // namespace dcp

// `Anchors` of predictor/anchors.py on one tile, and their part in `candidate` of inference.py.
#pragma once

#include "bound.h"
#include "head.h"

namespace dcp {

// The mixture's linear part is in the network's head, whose code ends with the weights.
struct Anchors {
  Table<double> intercept;        // (anchors,) of the logits; empty without anchors
  Table<double> slopes;           // (anchors / kHeadStep, 2 buses, kHeadStep) of the logits
  Table<double> squares;          // (stars, anchors) of the roots
  Table<double> verified, mixed;  // (anchors, outputs)

  int64_t size() const { return intercept.size; }
  int64_t padded() const { return (size() + kHeadStep - 1) / kHeadStep * kHeadStep; }
};

// Fill `at.logits`, which has room for `padded()` values.
template <class V>
void find_logits(const Anchors& anchors, const Instances<V>& at, int64_t n_bus) {
  for (int64_t k = 0; k < anchors.size(); k += kHeadStep) {
    apply_head(anchors.slopes.data + k * 2 * n_bus, at.load, 2 * n_bus, false, at.logits + k);
  }
  for (int64_t k = 0; k < anchors.size(); ++k) at.logits[k] += anchors.intercept[k];
}

// Call put(anchor, weight) with the softmax of logit(anchor).
template <class Logit, class Put>
void softmax(int64_t count, Logit logit, Put put) {
  double *powers = scratch<double, Anchors>(count), top = -INFINITY, sum = 0;
  for (int64_t k = 0; k < count; ++k) top = std::max(top, powers[k] = logit(k));
  for (int64_t k = 0; k < count; ++k) sum += powers[k] = std::exp(powers[k] - top);
  for (int64_t k = 0; k < count; ++k) put(k, powers[k] / sum);
}

template <class V>
void add_roots(const Anchors& anchors, const V* weights, V* roots) {
  for (const double* square = anchors.squares.begin(); square < anchors.squares.end();) {
    V sum{};
    for (int64_t k = 0; k < anchors.size(); ++k) sum += *square++ * weights[k];
    *roots++ += root(sum);
  }
}

// The higher of `bound` and that of the anchor with the highest logit. `at.y` follows it.
template <class V>
V unless_anchor(const Completion& c, const Anchors& anchors, const Instances<V>& at, V bound) {
  const int64_t outputs = c.settings[0].outputs;
  const bool changed = at.branch_status || at.gen_status || at.pmin || at.pmax || at.cost_factor;
  Instances<V> anchor = at;
  anchor.y = scratch<V, Instances<V>>(outputs);
  for (int instance = 0; instance < Tile<V>::kWidth; ++instance) {
    int64_t best = 0;
    for (int64_t k = 1; k < anchors.size(); ++k) {
      if (lane(at.logits[k], instance) > lane(at.logits[best], instance)) best = k;
    }
    const double* row = (changed ? anchors.mixed : anchors.verified).data + best * outputs;
    for (int64_t i = 0; i < outputs; ++i) lane(anchor.y[i], instance) = row[i];
  }
  const V cut = changed ? safe_bound(c, anchor) : safe_bound<V, kVerified>(c, anchor);
  for (int64_t i = 0; i < outputs; ++i) at.y[i] = cut > bound ? anchor.y[i] : at.y[i];
  return cut > bound ? cut : bound;
}

}  // namespace dcp

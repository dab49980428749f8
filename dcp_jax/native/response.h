// `Response` of predictor/response.py on one tile: sources, then a solve with a sparse factor.
#pragma once

#include "inputs.h"

namespace dcp {

struct Source {
  int64_t input, output;  // input: among the features, or the branches and then the generators
  double weight;
};
struct Step {  // an entry of the factor
  int64_t row, column;
  double value;
};
static_assert(kColumns<Source> == 3 && kColumns<Step> == 3);

struct Response {
  Table<Source> of_features, of_outages;  // the latter by rising input
  Table<Step> steps;
  Table<double> gains;  // over the factor's diagonal; they end with a block of the head
};

// Start `y` from the sources of features that lie `along` floats apart.
template <class V>
void place_sources(const Response& response, const float* features, int64_t along, V* y) {
  std::fill_n(y, response.gains.size, V{});
  for (const Source& s : response.of_features) {
    y[s.output] += s.weight * read_floats<V>(features + s.input * along);
  }
}

template <class V>
void add_outage(const Response& response, int64_t part, V* y, int instance) {
  const Table<Source> table = response.of_outages;
  auto before = [&](const Source& s) { return s.input < part; };
  const Source* s = std::partition_point(table.begin(), table.end(), before);
  for (; s < table.end() && s->input == part; ++s) lane(y[s->output], instance) += s->weight;
}

template <class V>
void spread(const Response& response, V* y) {
  for (const Step& s : response.steps) y[s.row] += s.value * y[s.column];
  for (int64_t k = 0; k < response.gains.size; ++k) y[k] *= response.gains[k];
  for (const Step* s = response.steps.end(); s != response.steps.begin();) {
    --s;
    y[s->column] += s->value * y[s->row];
  }
}

}  // namespace dcp

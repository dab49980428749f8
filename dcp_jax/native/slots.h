// The storage and the order of work of a factorization on the grid's graph.
// completion/factorization/slots.py describes them and makes the table.
#pragma once

#include <cstdint>
#include <vector>

namespace dcp {

struct Slots {
  int32_t n_bus, n_branch, widest;
  const int32_t *buses, *heads, *slot_of_branch, *sign, *crossings, *crossings_end;

  explicit Slots(const int32_t* table) : n_bus(table[0]), n_branch(table[1]), widest(table[2]) {
    buses = table + 4;
    heads = buses + n_bus;
    slot_of_branch = heads + n_bus + 1;
    sign = slot_of_branch + n_branch;
    crossings = sign + n_branch;
    crossings_end = crossings + table[3];
  }

  int64_t size() const { return heads[n_bus]; }

  // (slots,) the place of each one's row in the order of work.
  std::vector<int32_t> rows() const {
    std::vector<int32_t> row(size());
    for (int32_t k = 0; k < n_bus; ++k) row[heads[k]] = k;
    const int32_t* target = crossings;
    for (int32_t k = 0; k < n_bus; ++k) {
      for (int32_t i = 1; i < heads[k + 1] - heads[k]; ++i) {
        row[heads[k] + i] = row[(target += i)[-1]];  // an entry crosses itself at its row's head
      }
    }
    return row;
  }
};

}  // namespace dcp

// A symmetric matrix of 4 x 4 blocks on the grid's graph, factored as L D L' without pivoting.
#pragma once

#include <vector>

#include "../lanes.h"
#include "../slots.h"

namespace dcp {

typedef double Quad __attribute__((vector_size(32)));

struct Block {
  Quad row[4];
};

inline double sum(Quad x) { return (x[0] + x[1]) + (x[2] + x[3]); }

// The sum of each row.
inline Quad sums(Quad a, Quad b, Quad c, Quad d) {
  const Quad ab = Quad{a[0], b[0], a[2], b[2]} + Quad{a[1], b[1], a[3], b[3]};
  const Quad cd = Quad{c[0], d[0], c[2], d[2]} + Quad{c[1], d[1], c[3], d[3]};
  return Quad{ab[0], ab[1], cd[0], cd[1]} + Quad{ab[2], ab[3], cd[2], cd[3]};
}

// x' A
inline Quad times(Quad x, const Block& a) {
  return (x[0] * a.row[0] + x[1] * a.row[1]) + (x[2] * a.row[2] + x[3] * a.row[3]);
}

// Buses are counted in the order of work. An off-diagonal block has the earlier bus's rows.
class BlockMatrix {
 public:
  explicit BlockMatrix(const Slots& slots)
      : slots_(slots), blocks_(slots.size()), inverse_pivots_(slots.n_bus), bus_(slots.rows()) {}

  Block& operator[](int32_t slot) { return blocks_[slot]; }
  Block& diagonal(int32_t bus) { return blocks_[slots_.heads[bus]]; }
  void clear() { std::memset(blocks_.data(), 0, blocks_.size() * sizeof(Block)); }

  // Factor in place. Returns the number of negative pivots, which is that of negative eigenvalues.
  int64_t factor() {
    const int32_t* target = slots_.crossings;
    Quad negative{};
    for (int32_t k = 0; k < slots_.n_bus; ++k) {
      Block* column = &diagonal(k) + 1;
      const int32_t length = slots_.heads[k + 1] - slots_.heads[k] - 1;
      const Quad inverse = inverse_pivots_[k] = diagonalize(column[-1]);
      negative += inverse < 0.0 ? Quad{1, 1, 1, 1} : Quad{};
      for (int32_t i = 0; i < length; ++i) {
        const Block given = column[i];
        Block scaled;
        for (int r = 0; r < 4; ++r) {
          scaled.row[r] = inverse[r] * (column[i].row[r] = times(column[-1].row[r], given));
        }
        for (int32_t j = 0; j <= i; ++j) subtract_product(column[j], scaled, blocks_[*target++]);
      }
    }
    return sum(negative);
  }

  // (buses,) in place.
  void solve(Quad* x) const {
    for (int32_t k = 0; k < slots_.n_bus; ++k) {
      const Quad* e = blocks_[slots_.heads[k]].row;
      const Quad b = x[k],
                 y = x[k] = sums(e[0] * b, e[1] * b, e[2] * b, e[3] * b) * inverse_pivots_[k];
      for (int32_t slot = slots_.heads[k] + 1; slot < slots_.heads[k + 1]; ++slot) {
        x[bus_[slot]] -= times(y, blocks_[slot]);
      }
    }
    for (int32_t k = slots_.n_bus - 1; k >= 0; --k) {
      Quad later[4] = {};
      for (int32_t slot = slots_.heads[k] + 1; slot < slots_.heads[k + 1]; ++slot) {
        for (int r = 0; r < 4; ++r) later[r] += blocks_[slot].row[r] * x[bus_[slot]];
      }
      const Quad y = x[k] - inverse_pivots_[k] * sums(later[0], later[1], later[2], later[3]);
      x[k] = times(y, blocks_[slots_.heads[k]]);
    }
  }

 private:
  // Replace A by the E for which E A E' is diagonal, and return the inverse of that diagonal. An
  // inverse of the whole block would lose grids with stiff branches to rounding.
  static Quad diagonalize(Block& block) {
    Block a = block, e{{{1, 0, 0, 0}, {0, 1, 0, 0}, {0, 0, 1, 0}, {0, 0, 0, 1}}};
    Quad inverse;
#pragma GCC unroll 4
    for (int k = 0; k < 4; ++k) {
      inverse[k] = 1 / a.row[k][k];
#pragma GCC unroll 4
      for (int i = k + 1; i < 4; ++i) {
        const double multiple = a.row[k][i] * inverse[k];
        a.row[i] -= multiple * a.row[k], e.row[i] -= multiple * e.row[k];
      }
    }
    block = e;
    return inverse;
  }

  // target -= A' B
  static void subtract_product(const Block& a, const Block& b, Block& target) {
    const AnyDouble* entries = reinterpret_cast<const AnyDouble*>(&a);
#pragma GCC unroll 4
    for (int r = 0; r < 4; ++r) {
      Quad row = target.row[r];
#pragma GCC unroll 4
      for (int c = 0; c < 4; ++c) row -= entries[4 * c + r] * b.row[c];
      target.row[r] = row;
    }
  }

  Slots slots_;
  std::vector<Block> blocks_;
  std::vector<Quad> inverse_pivots_;
  std::vector<int32_t> bus_;  // (slots,) the later bus of each
};

}  // namespace dcp

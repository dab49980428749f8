// The semidefinite blocks: each is a matrix X of variables, with a multiplier Z. A step keeps X Z
// near a multiple of the identity, in the direction of Helmberg, Kojima and Monteiro.
//
// A block lists its variables column by column: the diagonal entry, and then the real and the
// imaginary part of each entry below it. Blocks of one order share a tile, one to a lane.
#pragma once

#include "../barrier.h"
#include "dense.h"
#include "hermitian.h"

namespace dcp {

class Cones {
 public:
  double degree = 0;  // the sum of the orders

  // `orders` (blocks,) must not fall.
  Cones(Table<int32_t> orders, const int32_t* variables) {
    int64_t size = 0;
    for (int32_t n : orders) {
      if (tiles_.empty() || tiles_.back().order != n || tiles_.back().count == kLanes) {
        tiles_.push_back({n, 0, variables, size}), size += kMatrices * n * n;
      }
      blocks_.push_back({tiles_.size() - 1, tiles_.back().count++});
      variables += n * n, degree += n;
    }
    store_.resize(size),
        work_.resize(orders.size ? 2 * tiles_.back().order * tiles_.back().order : 0);
  }

  // Put Z on the central path. False unless every block is definite.
  bool start(const double* x, double barrier) {
    if (!weigh(x)) return false;
    each_entry([&](Entry* at, int size) {
      at[kZ * size] = broadcast<Lanes>(barrier) * at[kInverse * size];
    });
    return true;
  }

  // Read X and invert it.
  bool weigh(const double* x) {
    for (const Group& tile : tiles_) {
      gather(tile, x, matrix(tile, kX));
      if (!cholesky(tile.order, matrix(tile, kX), 0, matrix(tile, kX), work_.data())) return false;
      invert(tile.order, work_.data(), matrix(tile, kInverse));
    }
    return true;
  }

  void subtract_multipliers(double* gradient) { scatter(kZ, -1, gradient); }

  // The sum of trace(X Z) after a step of these lengths.
  double gap_after(Lengths by) {
    double gap = 0;
    for (const Group& tile : tiles_) {
      const Entry *x = matrix(tile, kX), *z = matrix(tile, kZ), *dx = matrix(tile, kStepX),
                  *dz = matrix(tile, kStepZ);
      Lanes sum{};
      for (int k = 0; k < tile.order * tile.order; ++k) {
        sum += ((x[k] + broadcast<Lanes>(by.primal) * dx[k]) *
                conj(z[k] + broadcast<Lanes>(by.dual) * dz[k]))
                   .re;
      }
      for (int k = 0; k < tile.count; ++k) gap += sum[k];
    }
    return gap;
  }

  // Add the matrix of dX -> (X^-1 dX Z + Z dX X^-1) / 2 to a front.
  void assemble(int64_t block, const int32_t* place, const Dense& front, double* diagonal) {
    const auto [index, own] = blocks_[block];
    const Group& tile = tiles_[index];
    const int n = tile.order;
    Phasor *a = scratch<Phasor, Cones>(2 * n * n), *z = a + n * n;
    for (int k = 0; k < n * n; ++k) {
      a[k] = {matrix(tile, kInverse)[k].re[own], matrix(tile, kInverse)[k].im[own]};
      z[k] = {matrix(tile, kZ)[k].re[own], matrix(tile, kZ)[k].im[own]};
    }
    const int32_t* variable = tile.variables + own * n * n;
    for (int l = 0; l < n; ++l) {
      for (int k = l; k < n; ++k) {
        // A diagonal entry has no imaginary part, whose column is then the front's padding.
        double *re = front.column(*place), *im = front.column(k > l ? *place + 1 : front.order);
        const double before[2] = {re[*place], im[*place + (k > l)]};
        add_columns(n, k, l, a, z, place, re, im);
        diagonal[*variable] += re[*place] - before[0];
        if (k > l) diagonal[*variable + 1] += im[*place + 1] - before[1];
        place += 1 + (k > l), variable += 1 + (k > l);
      }
    }
  }

  // As `Barrier::aim_at`; the pull is added to the right-hand side.
  void aim_at(double aim, double second_order, double* right) {
    for (const Group& tile : tiles_) {
      const int n = tile.order;
      Entry *pull = matrix(tile, kPull), *inverse = matrix(tile, kInverse), *z = matrix(tile, kZ);
      for (int k = 0; k < n * n; ++k) pull[k] = broadcast<Lanes>(aim) * inverse[k] - z[k];
      if (!second_order) continue;
      multiply(n, matrix(tile, kRelative), matrix(tile, kStepZ), work_.data());
      for (int k = 0; k < n * n; ++k) work_[k] = broadcast<Lanes>(second_order) * work_[k];
      subtract_hermitian(n, pull, work_.data(), pull);
    }
    scatter(kPull, 1, right);
  }

  // Complete a step from that of the variables.
  void follow(const double* step) {
    for (const Group& tile : tiles_) {
      const int n = tile.order;
      gather(tile, step, matrix(tile, kStepX));
      multiply(n, matrix(tile, kInverse), matrix(tile, kStepX), matrix(tile, kRelative));
      multiply(n, matrix(tile, kRelative), matrix(tile, kZ), work_.data());
      subtract_hermitian(n, matrix(tile, kPull), work_.data(), matrix(tile, kStepZ));
    }
  }

  void add_step_of_multipliers(double* gradient) { scatter(kStepZ, 1, gradient); }

  // Shorten the lengths until they go at most `share` of the way to a singular block.
  Lengths shorten(Lengths by, double share) {
    return {share * longest(kX, kStepX, by.primal / share),
            share * longest(kZ, kStepZ, by.dual / share)};
  }

  void move(double dual) {
    each_entry([&](Entry* at, int size) {
      at[kZ * size] = at[kZ * size] + broadcast<Lanes>(dual) * at[kStepZ * size];
    });
  }

 private:
  enum Kind { kX, kZ, kInverse, kStepX, kStepZ, kRelative, kPull, kMatrices };  // relative: X^-1 dX

  struct Group {
    int32_t order, count;
    const int32_t* variables;  // (count, order^2)
    int64_t offset;
  };

  Entry* matrix(const Group& tile, Kind kind) {
    return &store_[tile.offset + kind * tile.order * tile.order];
  }

  template <class F>
  void each_entry(F f) {
    for (const Group& tile : tiles_) {
      for (int k = 0, size = tile.order * tile.order; k < size; ++k) f(matrix(tile, kX) + k, size);
    }
  }

  // Spare lanes repeat the first block.
  static void gather(const Group& tile, const double* x, Entry* to) {
    const int n = tile.order;
    for (int j = 0, at = 0; j < n; ++j) {
      for (int i = j; i < n; at += 1 + (i++ > j)) {
        Entry value{};
#pragma GCC unroll 8
        for (int k = 0; k < kLanes; ++k) {
          const double* from = x + tile.variables[(k < tile.count ? k : 0) * n * n + at];
          value.re[k] = from[0], value.im[k] = i > j ? from[1] : 0;
        }
        to[j * n + i] = conj(value), to[i * n + j] = value;
      }
    }
  }

  // Add the gradient of sign x trace(M X).
  void scatter(Kind kind, double sign, double* to) {
    for (const Group& tile : tiles_) {
      const Entry* m = matrix(tile, kind);
      const int32_t* variable = tile.variables;
      for (int k = 0, n = tile.order; k < tile.count; ++k) {
        for (int j = 0; j < n; ++j) {
          to[*variable++] += sign * m[j * n + j].re[k];
          for (int i = j + 1; i < n; ++i, variable += 2) {
            to[*variable] += 2 * sign * m[i * n + j].re[k],
                to[*variable + 1] += 2 * sign * m[i * n + j].im[k];
          }
        }
      }
    }
  }

  // The columns of the entry (k, l), from its own row down. `a` is X^-1.
  static void add_columns(int n, int k, int l, const Phasor* a, const Phasor* z,
                          const int32_t* place, double* re, double* im) {
    const Phasor *a_k = a + k * n, *a_l = a + l * n, *z_k = z + k * n, *z_l = z + l * n;
    const double own = k > l ? 1 : 0.5;
    for (int j = l, i = k; j < n; i = ++j) {
      // The products A[i, k] Z[l, j] and their kin, summed and differenced over k and l.
      const Phasor zl = own * z_l[j], al = own * a_l[j], zk = own * z_k[j], ak = own * a_k[j];
      for (; i < n; ++i) {
        const Phasor u = conj(a_k[i]) * zl + conj(z_k[i]) * al,
                     v = conj(a_l[i]) * zk + conj(z_l[i]) * ak;
        const int32_t row = *place;
        if (i == j) {
          re[row] += (u.re + v.re) / 2, im[row] += (v.im - u.im) / 2, place += 1;
        } else {
          re[row] += u.re + v.re, re[row + 1] += u.im + v.im;
          im[row] += v.im - u.im, im[row + 1] += u.re - v.re, place += 2;
        }
      }
    }
  }

  // Most blocks allow the length that an earlier one set, which one factorization shows.
  double longest(Kind at, Kind step, double length) {
    for (const Group& tile : tiles_) {
      auto allows = [&](double trial) {
        return cholesky(tile.order, matrix(tile, at), trial, matrix(tile, step), work_.data());
      };
      if (allows(length)) continue;
      do length /= 2;
      while (length > 1e-12 && !allows(length));
      for (double more = length / 2; more > length / 100; more /= 2)
        length += more * allows(length + more);
    }
    return length;
  }

  std::vector<Group> tiles_;
  std::vector<std::pair<int32_t, int32_t>> blocks_;  // each one's tile and lane
  std::vector<Entry> store_, work_;
};

}  // namespace dcp

// Small complex matrices of one order, one in each lane, stored by rows.
#pragma once

#include "../phasor.h"

namespace dcp {

using Entry = Complex<Lanes>;

// a b, for a Hermitian b.
inline void multiply(int n, const Entry* a, const Entry* b, Entry* result) {
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j < n; ++j) {
      Entry sum{};
      for (int k = 0; k < n; ++k) sum = sum + a[i * n + k] * conj(b[j * n + k]);
      result[i * n + j] = sum;
    }
  }
}

// result = from - (m + m^H) / 2
inline void subtract_hermitian(int n, const Entry* from, const Entry* m, Entry* result) {
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j <= i; ++j) {
      const Entry value =
          from[i * n + j] - broadcast<Lanes>(0.5) * (m[i * n + j] + conj(m[j * n + i]));
      result[j * n + i] = conj(value), result[i * n + j] = value;
    }
  }
}

// The Cholesky factor of a + length b, with the inverse of its diagonal. False unless that is
// definite in every lane.
inline bool cholesky(int n, const Entry* a, double length, const Entry* b, Entry* factor) {
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j <= i; ++j) {
      Entry sum = a[i * n + j] + broadcast<Lanes>(length) * b[i * n + j];
      for (int k = 0; k < j; ++k) sum = sum - factor[i * n + k] * conj(factor[j * n + k]);
      if (j == i && total(sum.re > 0.0 ? Lanes{} : broadcast<Lanes>(1))) return false;
      factor[i * n + j] = j < i ? factor[j * n + j].re * sum : Entry{1.0 / root(sum.re), Lanes{}};
    }
  }
  return true;
}

// The inverse of a matrix from its `cholesky` factor, which is overwritten.
inline void invert(int n, Entry* factor, Entry* inverse) {
  for (int j = 0; j < n; ++j) {
    for (int i = j + 1; i < n; ++i) {
      Entry sum{};
      for (int k = j; k < i; ++k) sum = sum - factor[i * n + k] * factor[k * n + j];
      factor[i * n + j] = factor[i * n + i].re * sum;
    }
  }
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j <= i; ++j) {
      Entry sum{};
      for (int k = i; k < n; ++k) sum = sum + conj(factor[k * n + i]) * factor[k * n + j];
      inverse[j * n + i] = conj(sum), inverse[i * n + j] = sum;
    }
  }
}

}  // namespace dcp

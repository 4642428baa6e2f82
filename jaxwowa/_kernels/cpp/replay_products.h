// Products of a small matrix and a vector, for replay.cc. They add in a fixed order.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>

namespace jaxwowa {
namespace {

#include "unaligned.h"

// By rows, dense if there are no `starts`. A matrix that is stored by columns is `flipped`.
struct StoredMatrix {
  int64_t rows, columns, flipped;
  const double* values;
  const int32_t *indices, *starts;
};

using Four = double __attribute__((vector_size(32)));

#define JAXWOWA_INLINE inline __attribute__((always_inline))

JAXWOWA_INLINE Four four(const double* values) { return load_unaligned<Four>(values); }

// y = A x for kRows rows, which share each load of x.
template <int kRows>
JAXWOWA_INLINE void dot_rows(const double* A, int64_t n, const double* x, double* y) {
  Four sums[kRows] = {};
  int64_t j = 0;
  for (; j + 4 <= n; j += 4) {
#pragma GCC unroll 8
    for (int k = 0; k < kRows; ++k) sums[k] += four(A + k * n + j) * four(x + j);
  }
#pragma GCC unroll 8
  for (int k = 0; k < kRows; ++k) {
    double sum = (sums[k][0] + sums[k][2]) + (sums[k][1] + sums[k][3]);
    for (int64_t rest = j; rest < n; ++rest) sum += A[k * n + rest] * x[rest];
    y[k] = sum;
  }
}

// y += the given multiples of kRows rows.
template <int kRows>
JAXWOWA_INLINE void add_rows(const double* const* rows, const double* weights, int64_t n,
                             double* __restrict y) {
  int64_t j = 0;
  for (; j + 4 <= n; j += 4) {
    Four sum = four(y + j);
#pragma GCC unroll 8
    for (int k = 0; k < kRows; ++k) sum += weights[k] * four(rows[k] + j);
    store_unaligned(y + j, sum);
  }
  for (; j < n; ++j) {
    for (int k = 0; k < kRows; ++k) y[j] += weights[k] * rows[k][j];
  }
}

JAXWOWA_INLINE void dense_product(const double* A, int64_t m, int64_t n, bool transposed,
                                  const double* x, double* y) {
  if (!transposed) {
    int64_t i = 0;
    for (; i + 8 <= m; i += 8) dot_rows<8>(A + i * n, n, x, y + i);
    for (; i < m; ++i) dot_rows<1>(A + i * n, n, x, y + i);
    return;
  }
  // Most decisions end at 0, and their rows are skipped.
  std::fill_n(y, n, 0.0);
  const double* rows[4];
  double weights[4];
  int held = 0;
  for (int64_t i = 0; i < m; ++i) {
    rows[held] = A + i * n;
    weights[held] = x[i];
    held += x[i] != 0;
    if (held == 4) {
      add_rows<4>(rows, weights, n, y);
      held = 0;
    }
  }
  for (int k = 0; k < held; ++k) add_rows<1>(rows + k, weights + k, n, y);
}

#if defined(__x86_64__)
__attribute__((target("avx2,fma"))) void wide_product(const double* A, int64_t m, int64_t n,
                                                      bool transposed, const double* x, double* y) {
  dense_product(A, m, n, transposed, x, y);
}
#endif

void multiply_dense(const double* A, int64_t m, int64_t n, bool transposed, const double* x,
                    double* y) {
#if defined(__x86_64__)
  static const bool wide = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (wide) return wide_product(A, m, n, transposed, x, y);
#endif
  dense_product(A, m, n, transposed, x, y);
}

void multiply(const StoredMatrix& A, bool transposed, const double* x, double* y) {
  transposed ^= A.flipped != 0;
  if (!A.starts) return multiply_dense(A.values, A.rows, A.columns, transposed, x, y);
  std::fill_n(y, transposed ? A.columns : A.rows, 0.0);
  for (int64_t i = 0; i < A.rows; ++i) {
    const int32_t first = A.starts[i], last = A.starts[i + 1];
    if (transposed) {
      for (int32_t k = first; k < last; ++k) y[A.indices[k]] += A.values[k] * x[i];
    } else {
      double sum = 0;
      for (int32_t k = first; k < last; ++k) sum += A.values[k] * x[A.indices[k]];
      y[i] = sum;
    }
  }
}

#undef JAXWOWA_INLINE

}  // namespace
}  // namespace jaxwowa

// Projections onto the polytope B of dual (35), one row at a time; see projection.py.
// Single-threaded, and safe to call from several threads. T is float or double.
#pragma once

#include <cstdint>

namespace jaxwowa {

template <typename T>
struct ProjectionRow {
  int32_t m;            // outcomes, at least 1
  int32_t n;            // segments of the curve, at least 1
  const T* z;           // (m,)
  const T* p;           // (m,)
  const T* knots;       // (n + 1,)
  const T* slopes;      // (n,)
  const int32_t* hint;  // (m,), a permutation that may nearly order z
  int32_t* order;       // (m,), receives the order of z from largest to smallest
};

template <typename T>
void project(const ProjectionRow<T>& row, T* density);

// Returns the multiplier, starting the search from the given one.
template <typename T>
T project_cone(const ProjectionRow<T>& row, T limit, T multiplier, T* density);

template <typename T>
T support(const ProjectionRow<T>& row);

}  // namespace jaxwowa

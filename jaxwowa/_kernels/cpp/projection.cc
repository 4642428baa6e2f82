// Order, accumulate, pool, scatter. All arithmetic is in double, whatever the row's type.
#include "projection.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "order.h"

namespace jaxwowa {
namespace {

// Stands in for p = 0: too small to move a neighbour, and large enough to divide by.
constexpr double kNegligibleMass = 1e-180;
constexpr int kMaxNewtonSteps = 64;

// Neighbours that share one value of r. The density is z - r, so within a pool it is
// level + (z - floor). Only such differences of z are formed, and a large z costs no accuracy.
struct Pool {
  double floor;  // the smallest z
  double level;  // the density there
  double mass;   // the sum of p
  double slope;  // the sum of omega, over mass
  int32_t end;   // one past the last rank
};

// Indexed by rank, except for `areas`. It only grows, so that steady calls allocate nothing.
struct Workspace {
  std::vector<double> z, p, slope, areas;
  std::vector<Pool> pools;
  std::vector<uint8_t> ends_pool;
};

Workspace& workspace(size_t m, size_t n) {
  thread_local Workspace work;
  if (work.areas.size() < n) work.areas.resize(n);
  if (work.ends_pool.size() < m) {
    work.z.resize(m);
    work.p.resize(m);
    work.slope.resize(m);
    work.pools.resize(m);
    work.ends_pool.resize(m);
  }
  return work;
}

// Insertion sort from the hint. Gives up as soon as a full sort looks cheaper.
template <typename T>
bool repair_order(const ProjectionRow<T>& row, double* z) {
  // Costs in moves of one element: a mispredicted branch, and the full sort per element.
  constexpr int64_t kMisplaced = 12, kFullSort = 10;
  int32_t* order = row.order;
  int64_t budget = 64 + row.m / 4;
  for (int32_t i = 0; i < row.m; ++i) {
    const int32_t index = row.hint[i];
    if (index < 0 || index >= row.m) return false;
    const double key = row.z[index];
    int32_t j = i;
    if (i > 0 && !(z[i - 1] >= key)) {
      for (; j > 0 && z[j - 1] < key; --j) {
        z[j] = z[j - 1];
        order[j] = order[j - 1];
      }
      budget -= kMisplaced + (i - j);
      // Not having moved means a NaN, which would hide later disorder.
      if (j == i || budget + kFullSort * i < 0) return false;
    }
    z[j] = key;
    order[j] = index;
  }
  return true;
}

// Fills in the order, then z, p and omega / p of (7) by rank.
template <typename T>
void rank(const ProjectionRow<T>& row, Workspace& work) {
  double* z = work.z.data();
  if (!repair_order(row, z)) {
    order_descending(row.z, row.m, row.order);
    for (int32_t i = 0; i < row.m; ++i) z[i] = row.z[row.order[i]];
  }

  const T* knots = row.knots;
  const T* slopes = row.slopes;
  int32_t n = row.n;
  while (n > 1 && knots[n - 1] >= knots[n]) --n;
  double* areas = work.areas.data();
  double area = 0;
  for (int32_t k = 0; k < n; ++k) {
    areas[k] = area;
    area += slopes[k] * (double{knots[k + 1]} - knots[k]);
  }

  int32_t k = 0;
  while (k + 1 < n && knots[k + 1] <= 0) ++k;
  double edge = 0, previous_area = 0;
  for (int32_t i = 0; i < row.m; ++i) {
    const double p = std::max(kNegligibleMass, double{row.p[row.order[i]]});
    const double steepest = slopes[k];
    edge += p;
    // On evenly spaced knots the guess is right, which spares the walk's unpredictable branch.
    const auto guess = static_cast<int32_t>(std::min(n - 1.0, edge * n));
    if (knots[guess] <= edge && edge < knots[guess + 1]) {
      k = guess;
    } else {
      while (k + 1 < n && knots[k + 1] <= edge) ++k;
    }
    area = areas[k] + slopes[k] * (edge - knots[k]);
    // Within one segment the two limits coincide, so a tiny p gets its slope exactly.
    work.slope[i] = std::min(steepest, std::max(double{slopes[k]}, (area - previous_area) / p));
    work.p[i] = p;
    previous_area = area;
    if (p == kNegligibleMass && !std::isfinite(z[i])) z[i] = z[i] > 0 ? 1e300 : -1e300;
  }
}

// Pools adjacent violators among source(0), ..., source(count - 1), which may read from `pools`.
// Returns the number of pools.
template <typename Source>
int32_t pool_violators(Source source, int32_t count, Pool* pools) {
  int32_t size = 0;
  for (int32_t i = 0; i < count;) {
    Pool pool = source(i++);
    const auto level_below = [&](const Pool& above) {
      return above.level - (above.floor - pool.floor);
    };
    if (size == 0 || !(level_below(pools[size - 1]) > pool.level)) {
      pools[size++] = pool;
      continue;
    }
    // Sums stand in for means while the pool grows, which keeps divisions out of the loops.
    double moment = pool.mass * pool.level, omega = pool.mass * pool.slope;
    do {
      const Pool& above = pools[--size];
      moment += above.mass * level_below(above);
      omega += above.mass * above.slope;
      pool.mass += above.mass;
      for (; i < count; ++i) {
        const Pool next = source(i);
        const double lowered = moment - pool.mass * (pool.floor - next.floor);
        if (!(lowered > pool.mass * next.level)) break;
        moment = lowered + next.mass * next.level;
        omega += next.mass * next.slope;
        pool.mass += next.mass;
        pool.floor = next.floor;
        pool.end = next.end;
      }
    } while (size > 0 && level_below(pools[size - 1]) * pool.mass > moment);
    pool.level = moment / pool.mass;
    pool.slope = omega / pool.mass;
    pools[size++] = pool;
  }
  return size;
}

// The decreasing fit to z - multiplier * omega / p.
int32_t fit(Workspace& work, int32_t m, double multiplier) {
  const double *z = work.z.data(), *p = work.p.data(), *slope = work.slope.data();
  const auto outcome = [=](int32_t i) {
    return Pool{z[i], multiplier * slope[i], p[i], slope[i], i + 1};
  };
  return pool_violators(outcome, m, work.pools.data());
}

// A larger multiplier only merges pools, so the fit goes on from those that it has.
int32_t refit(Workspace& work, int32_t count, double increase) {
  Pool* pools = work.pools.data();
  const auto raised = [=](int32_t i) {
    Pool pool = pools[i];
    pool.level += increase * pool.slope;
    return pool;
  };
  return pool_violators(raised, count, pools);
}

template <typename T>
void scatter(const ProjectionRow<T>& row, Workspace& work, int32_t count, T* density) {
  // Marking the ends avoids a loop of unpredictable length for each pool.
  uint8_t* ends_pool = work.ends_pool.data();
  const Pool* pool = work.pools.data();
  const double* z = work.z.data();
  std::fill_n(ends_pool, row.m, 0);
  for (int32_t b = 0; b < count; ++b) ends_pool[pool[b].end - 1] = 1;
  for (int32_t i = 0; i < row.m; ++i) {
    density[row.order[i]] = static_cast<T>(pool->level + (z[i] - pool->floor));
    pool += ends_pool[i];
  }
}

struct Totals {
  double wowa = 0, omega = 0, absolute_omega = 0;
};

Totals totals(const Workspace& work, int32_t m) {
  Totals sums;
  for (int32_t i = 0; i < m; ++i) {
    const double omega = work.p[i] > kNegligibleMass ? work.p[i] * work.slope[i] : 0;
    sums.wowa += omega * work.z[i];
    sums.omega += omega;
    sums.absolute_omega += std::abs(omega);
  }
  return sums;
}

}  // namespace

template <typename T>
void project(const ProjectionRow<T>& row, T* density) {
  Workspace& work = workspace(row.m, row.n);
  rank(row, work);
  scatter(row, work, fit(work, row.m, 1), density);
}

// Newton's method on WOWA(r), which is convex and piecewise linear in the multiplier. The first
// step lands left of the root, and the later ones climb to it.
template <typename T>
T project_cone(const ProjectionRow<T>& row, T limit, T start, T* density) {
  constexpr double kEpsilon = std::numeric_limits<T>::epsilon();
  Workspace& work = workspace(row.m, row.n);
  rank(row, work);
  const Totals sums = totals(work, row.m);
  const double flat = std::pow(kEpsilon, 4.0 / 3) * sums.absolute_omega * sums.absolute_omega;
  // Slopes that integrate to 0 cannot take WOWA below 0.
  if (sums.omega * sums.omega <= flat) limit = std::max(limit, T{0});
  if (sums.wowa <= limit) {
    std::fill_n(density, row.m, T{0});
    return 0;
  }

  double multiplier = std::isfinite(start) ? std::max(start, T{0}) : 0;
  int32_t count = fit(work, row.m, multiplier);
  for (int step = 0; step < kMaxNewtonSteps; ++step) {
    double excess = -limit, descent = 0;
    for (int32_t b = 0; b < count; ++b) {
      const Pool& pool = work.pools[b];
      const double omega = pool.mass > row.m * kNegligibleMass ? pool.mass * pool.slope : 0;
      excess += omega * (pool.floor - pool.level);
      descent += omega * pool.slope;
    }
    const double change = descent > flat ? std::max(excess / descent, -multiplier) : -multiplier;
    const double progress = step == 0 ? std::abs(change) : change;
    if (!(progress > 4 * kEpsilon * multiplier) || std::isinf(T(multiplier + change))) break;
    multiplier += change;
    const int32_t before = count;
    count = change > 0 ? refit(work, count, change) : fit(work, row.m, multiplier);
    if (change > 0 && count == before) break;  // the same linear piece, so the step was exact
  }
  scatter(row, work, count, density);
  return static_cast<T>(multiplier);
}

template <typename T>
T support(const ProjectionRow<T>& row) {
  Workspace& work = workspace(row.m, row.n);
  rank(row, work);
  return static_cast<T>(totals(work, row.m).wowa);
}

template void project(const ProjectionRow<float>&, float*);
template void project(const ProjectionRow<double>&, double*);
template float project_cone(const ProjectionRow<float>&, float, float, float*);
template double project_cone(const ProjectionRow<double>&, double, double, double*);
template float support(const ProjectionRow<float>&);
template double support(const ProjectionRow<double>&);

}  // namespace jaxwowa

// Replays a tape of vector operations that tape.py has recorded. It knows no algorithm: it only
// spares small arrays the cost of a Python call for each operation.
#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>
#include <new>
#include <vector>

#include "projection.h"
#include "replay_products.h"

namespace jaxwowa {
namespace {

// In the order of tape.Code.
enum Code : int32_t {
  kAdd, kSubtract, kMultiply, kDivide, kPower, kModulo, kMost, kLeast, kBelow, kAtMost, kEqual,
  kAbsolute, kWhere, kCopy, kSetRow, kTake, kDot, kLargest, kRowLargest, kProduct, kProject,
  kProjectCone, kSupport, kProjectBudgets, kOperands, kJump, kJumpUnless, kEnd,
};

// Operands are offsets into the floats or the integers. Bit k of `d` says that operand k of an
// elementwise operation is one number for all n.
struct Instruction {
  int32_t code, out, n, a, b, c, d, e;
};

using Two = double __attribute__((vector_size(16)));

inline Two two(const double* values) { return load_unaligned<Two>(values); }

template <typename F>
void elementwise(const Instruction& op, double* floats, F f, int32_t first = 0) {
  const double *a = floats + op.a, *b = floats + op.b;
  const int32_t step_a = !(op.d & 1), step_b = !(op.d & 2);
  for (int32_t i = first; i < op.n; ++i) floats[op.out + i] = f(a[step_a * i], b[step_b * i]);
}

// For an operation that also applies to a pair, which every target has registers for.
template <typename F>
void in_pairs(const Instruction& op, double* floats, F f) {
  double* out = floats + op.out;
  const double *a = floats + op.a, *b = floats + op.b;
  const int32_t even = op.n & ~1;
  if (op.d & 1) {
    const double x = *a;
    for (int64_t i = 0; i < even; i += 2) store_unaligned(out + i, f(x, two(b + i)));
  } else if (op.d & 2) {
    const double y = *b;
    for (int64_t i = 0; i < even; i += 2) store_unaligned(out + i, f(two(a + i), y));
  } else {
    for (int64_t i = 0; i < even; i += 2) store_unaligned(out + i, f(two(a + i), two(b + i)));
  }
  elementwise(op, floats, f, even);
}

// As in NumPy, a NaN wins.
inline double most(double a, double b) { return (a > b) | (a != a) ? a : b; }
inline double least(double a, double b) { return (a < b) | (a != a) ? a : b; }

// The n instructions after `op` each hold a term: its density, m, n, p, knots, slopes and order.
void on_polytopes(const Instruction* op, double* floats, int32_t* integers) {
  thread_local std::vector<ProjectionRow<double>> rows;
  rows.clear();
  for (const Instruction* t = op + 1; t <= op + op->n; ++t) {
    const double* z = floats + op->a + (t->out - op[1].out);
    rows.push_back({t->n, t->a, z, floats + t->b, floats + t->c, floats + t->d, integers + t->e,
                    integers + t->e, floats + t->out});
  }
  double& result = floats[op->out] = 0;
  if (op->code == kProjectCone) {
    result = project_cone(rows.data(), op->n, floats[op->b], floats[op->c], floats[op->d]);
  } else if (op->code == kSupport) {
    for (const auto& row : rows) result += support(row);
  } else {
    for (const auto& row : rows) project(row);
  }
}

void run(const Instruction* tape, double* floats, int32_t* integers, const StoredMatrix* matrices) {
  for (const Instruction* op = tape;; ++op) {
    const int32_t n = op->n;
    const auto each = [&](auto f) { elementwise(*op, floats, f); };
    double* out = floats + op->out;
    const double* a = floats + op->a;
    switch (op->code) {
      case kAdd: in_pairs(*op, floats, [](auto x, auto y) { return x + y; }); break;
      case kSubtract: in_pairs(*op, floats, [](auto x, auto y) { return x - y; }); break;
      case kMultiply: in_pairs(*op, floats, [](auto x, auto y) { return x * y; }); break;
      case kDivide: in_pairs(*op, floats, [](auto x, auto y) { return x / y; }); break;
      case kPower: each([](double x, double y) { return std::pow(x, y); }); break;
      case kModulo: each([](double x, double y) { return x - y * std::floor(x / y); }); break;
      case kMost: each([](double x, double y) { return most(x, y); }); break;
      case kLeast: each([](double x, double y) { return least(x, y); }); break;
      case kBelow: each([](double x, double y) { return x < y ? 1.0 : 0.0; }); break;
      case kAtMost: each([](double x, double y) { return x <= y ? 1.0 : 0.0; }); break;
      case kEqual: each([](double x, double y) { return x == y ? 1.0 : 0.0; }); break;
      case kAbsolute: each([](double x, double) { return std::abs(x); }); break;
      case kWhere: {
        const double* sides[] = {floats + op->c, floats + op->b};
        const int32_t steps[] = {!(op->d & 4), !(op->d & 2)};
        if (n > 1 && op->d == 1) {
          std::copy_n(sides[*a != 0], n, out);
          break;
        }
        for (int32_t i = 0, step = !(op->d & 1); i < n; ++i) {
          const bool yes = a[step * i] != 0;
          out[i] = sides[yes][steps[yes] * i];
        }
        break;
      }
      case kCopy: n == 1 ? void(*out = *a) : void(std::copy_n(a, n, out)); break;
      case kSetRow: std::copy_n(a, n, out + n * static_cast<int32_t>(floats[op->b])); break;
      case kTake:
        for (int32_t i = 0; i < n; ++i) out[i] = a[integers[op->b + i]];
        break;
      case kDot: multiply_dense(a, 1, n, false, floats + op->b, out); break;
      case kLargest:
        *out = -std::numeric_limits<double>::infinity();
        for (int32_t i = 0; i < n; ++i) *out = most(*out, a[i]);
        break;
      case kRowLargest:
        for (int32_t row = 0; row < n; ++row) {
          const int32_t *members = integers + op->b, *starts = integers + op->c;
          double largest = -std::numeric_limits<double>::infinity();
          for (int32_t k = starts[row]; k < starts[row + 1]; ++k) {
            largest = most(largest, a[members[k]]);
          }
          out[row] = largest;
        }
        break;
      case kProduct: multiply(matrices[op->b], op->c, a, out); break;
      case kProject:
      case kProjectCone:
      case kSupport:
        on_polytopes(op, floats, integers);
        op += n;
        break;
      case kProjectBudgets: {
        const Instruction& set = op[1];
        const Budgets<double> budgets{n, op->d, floats + set.out, floats + set.n, floats + set.a,
            integers + set.b, integers + set.c, floats + set.d, floats + set.e};
        project_budgets(budgets, a, floats + op->b, out, floats + op->c);
        ++op;
        break;
      }
      case kJumpUnless:
        if (*a != 0) break;
        [[fallthrough]];
      case kJump: op = tape + n - 1; break;
      default: return;
    }
  }
}

// What replay.py passes, all as 64-bit integers or addresses.
struct Job {
  const Instruction* tape;
  double* floats;  // holds the constants; the inputs go to its start
  const int32_t* integers;
  const StoredMatrix* matrices;  // (members, matrix_count)
  const double* inputs;          // (members, input_count)
  double* outputs;               // (members, output_count)
  int64_t members, integer_count, matrix_count, input_count, output_count, output_offset;
};

}  // namespace
}  // namespace jaxwowa

// Returns 1 if memory ran out.
extern "C" __attribute__((visibility("default"))) int jaxwowa_replay(const jaxwowa::Job* job) {
  try {
    std::vector<int32_t> integers;
    for (int64_t i = 0; i < job->members; ++i) {
      integers.assign(job->integers, job->integers + job->integer_count);
      std::copy_n(job->inputs + i * job->input_count, job->input_count, job->floats);
      jaxwowa::run(job->tape, job->floats, integers.data(), job->matrices + i * job->matrix_count);
      std::copy_n(job->floats + job->output_offset, job->output_count,
                  job->outputs + i * job->output_count);
    }
  } catch (const std::bad_alloc&) {
    return 1;
  }
  return 0;
}

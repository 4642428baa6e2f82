#include "order.h"

#include <algorithm>
#include <numeric>

namespace jaxwowa {
template <class T>
static void order_row(const T* keys, int64_t n, int32_t* order) {
  std::iota(order, order + n, 0);
  auto end = std::partition(order, order + n, [&](int32_t i) { return keys[i] == keys[i]; });
  std::sort(order, end, [&](int32_t a, int32_t b) { return keys[a] > keys[b]; });
}
void order_descending(const double* keys, int64_t n, int32_t* order) { order_row(keys, n, order); }
void order_descending(const float* keys, int64_t n, int32_t* order) { order_row(keys, n, order); }
}  // namespace jaxwowa

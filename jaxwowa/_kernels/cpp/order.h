// Exact ordering of one row. Single-threaded, and safe to call from several threads.
#pragma once

#include <cstdint>

namespace jaxwowa {

// Fills `order` so that keys[order[0]] >= keys[order[1]] >= ...; n is below 2^31.
// Ties keep their order, and NaNs go to either end.
void order_descending(const double* keys, int64_t n, int32_t* order);
void order_descending(const float* keys, int64_t n, int32_t* order);

}  // namespace jaxwowa

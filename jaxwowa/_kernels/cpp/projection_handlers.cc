// XLA's entry points to projection.h. All buffers of a call have the same number of leading batch
// axes, and an argument may have length 1 along any of them, as vmap's "expand_dims" leaves it.
#include <limits>
#include <new>

#include "projection.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

namespace jaxwowa {
namespace {

using Floats = ffi::AnyBuffer;
using Indices = ffi::Buffer<ffi::S32>;

// The buffers that every handler has.
struct Batch {
  Floats z, p, knots, slopes;
  Indices hint, order;

  // Where the part of `buffer` that belongs to row `index` of the batch starts.
  template <typename T, typename Buffer>
  T* at(const Buffer& buffer, int64_t index) const {
    const auto full = order.dimensions(), own = buffer.dimensions();
    int64_t offset = 0, stride = own.size() == full.size() ? own.back() : 1;
    for (size_t axis = full.size() - 1; axis-- > 0; index /= full[axis]) {
      if (own[axis] > 1) offset += index % full[axis] * stride;
      stride *= own[axis];
    }
    return static_cast<T*>(buffer.untyped_data()) + offset;
  }

  template <typename T, typename Task>
  void run(int32_t m, int32_t n, Task task) const {
    const int64_t rows = order.element_count() / m;
    for (int64_t i = 0; i < rows; ++i) {
      task(ProjectionRow<T>{m, n, at<T>(z, i), at<T>(p, i), at<T>(knots, i), at<T>(slopes, i),
                            at<int32_t>(hint, i), at<int32_t>(order, i)},
           T{}, i);
    }
  }

  // Calls task(row, a value of the float type, index of the row).
  template <typename Task>
  ffi::Error for_each_row(Task task) const {
    const int64_t m = z.dimensions().back(), n = slopes.dimensions().back();
    constexpr int64_t kLongest = std::numeric_limits<int32_t>::max();
    if (m < 1 || n < 1 || m >= kLongest || n >= kLongest || p.dimensions().back() != m ||
        hint.dimensions().back() != m || knots.dimensions().back() != n + 1) {
      return ffi::Error::InvalidArgument("projection: the lengths of the arguments do not match");
    }
    const ffi::DataType type = z.element_type();
    if ((type != ffi::F32 && type != ffi::F64) || p.element_type() != type ||
        knots.element_type() != type || slopes.element_type() != type) {
      return ffi::Error::InvalidArgument("projection: arguments must be all float32 or float64");
    }
    try {
      type == ffi::F64 ? run<double>(m, n, task) : run<float>(m, n, task);
    } catch (const std::bad_alloc&) {
      return ffi::Error(ffi::ErrorCode::kResourceExhausted, "projection: out of memory");
    }
    return ffi::Error::Success();
  }
};

ffi::Error project_rows(Floats z, Floats p, Floats knots, Floats slopes, Indices hint,
                        ffi::Result<Floats> density, ffi::Result<Indices> order) {
  const Batch batch{z, p, knots, slopes, hint, *order};
  return batch.for_each_row([&](const auto& row, auto zero, int64_t i) {
    project(row, batch.at<decltype(zero)>(*density, i));
  });
}

ffi::Error project_cone_rows(Floats z, Floats p, Floats knots, Floats slopes, Indices hint,
                             Floats limit, Floats start, ffi::Result<Floats> density,
                             ffi::Result<Floats> multiplier, ffi::Result<Indices> order) {
  const Batch batch{z, p, knots, slopes, hint, *order};
  return batch.for_each_row([&](const auto& row, auto zero, int64_t i) {
    using T = decltype(zero);
    *batch.at<T>(*multiplier, i) =
        project_cone(row, *batch.at<T>(limit, i), *batch.at<T>(start, i), batch.at<T>(*density, i));
  });
}

ffi::Error support_rows(Floats z, Floats p, Floats knots, Floats slopes, Indices hint,
                        ffi::Result<Floats> value, ffi::Result<Indices> order) {
  const Batch batch{z, p, knots, slopes, hint, *order};
  return batch.for_each_row([&](const auto& row, auto zero, int64_t i) {
    *batch.at<decltype(zero)>(*value, i) = support(row);
  });
}

auto bind_row() {
  return ffi::Ffi::Bind().Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Indices>();
}

}  // namespace

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxwowa_project, project_rows,
                              bind_row().Ret<Floats>().Ret<Indices>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    jaxwowa_project_cone, project_cone_rows,
    bind_row().Arg<Floats>().Arg<Floats>().Ret<Floats>().Ret<Floats>().Ret<Indices>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxwowa_support, support_rows,
                              bind_row().Ret<Floats>().Ret<Indices>());
#pragma GCC visibility pop

}  // namespace jaxwowa

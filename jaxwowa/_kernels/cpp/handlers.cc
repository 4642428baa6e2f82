// The two ways into the evaluation kernel: from XLA, and straight from NumPy through ctypes.
#include <new>

#include "task.h"
#include "xla/ffi/api/ffi.h"

namespace jaxwowa {
namespace {

namespace ffi = xla::ffi;

// Takes y, p, w, the result and omega. False if memory ran out.
bool try_evaluate(int64_t operation, bool ascending, const Array (&a)[5]) {
  try {
    evaluate(Task(Operation(operation), ascending, a[0], a[1], a[2], a[3], a[4]));
    return true;
  } catch (const std::bad_alloc&) {
    return false;
  }
}

Array view(const ffi::AnyBuffer& buffer) {
  const auto shape = buffer.dimensions();
  return {buffer.untyped_data(), int64_t(ffi::ByteWidth(buffer.element_type())),
          int64_t(shape.size()), shape.begin()};
}

ffi::Error handle(ffi::AnyBuffer y, ffi::AnyBuffer p, ffi::AnyBuffer w,
                  ffi::Result<ffi::AnyBuffer> result, ffi::Result<ffi::AnyBuffer> omega,
                  int64_t operation, bool ascending) {
  if (try_evaluate(operation, ascending,
                   {view(y), view(p), view(w), view(*result), view(*omega)})) {
    return ffi::Error::Success();
  }
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "jaxwowa's kernel ran out of memory");
}

ffi::Error probe(ffi::ResultBuffer<ffi::S32> answer) {
  *answer->typed_data() = 1;
  return ffi::Error::Success();
}

}  // namespace
}  // namespace jaxwowa

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxwowa_probe, jaxwowa::probe,
                              xla::ffi::Ffi::Bind().Ret<xla::ffi::Buffer<xla::ffi::S32>>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxwowa_evaluate, jaxwowa::handle,
                              xla::ffi::Ffi::Bind()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Attr<int64_t>("operation")
                                  .Attr<bool>("ascending"));

// `call` is the operation and `ascending`, then each array's address, item size, rank and shape.
// One packed argument costs ctypes far less than many. Returns 0 if memory ran out.
extern "C" int jaxwowa_evaluate_directly(const int64_t* call) {
  jaxwowa::Array arrays[5];
  const int64_t* next = call + 2;
  for (jaxwowa::Array& array : arrays) {
    array = {reinterpret_cast<void*>(next[0]), next[1], next[2], next + 3};
    next += 3 + array.rank;
  }
  return jaxwowa::try_evaluate(call[0], call[1], arrays);
}

#pragma GCC visibility pop

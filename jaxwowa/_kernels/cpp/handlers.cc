#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

static ffi::Error probe(ffi::ResultBuffer<ffi::S32> answer) {
  *answer->typed_data() = 1;
  return ffi::Error::Success();
}

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxwowa_probe, probe, ffi::Ffi::Bind().Ret<ffi::Buffer<ffi::S32>>());
#pragma GCC visibility pop

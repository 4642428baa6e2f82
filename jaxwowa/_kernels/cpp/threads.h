// Sharing work among as many threads as the process is allowed.
#pragma once

#include <cstdint>
#include <functional>

namespace jaxwowa {

// The least of the CPU affinity, the cgroup's CPU quota and JAXWOWA_NUM_THREADS.
int allowed_threads();

// Calls task(0), ..., task(count - 1), on the calling thread and on any idle helpers.
// An exception from a task is rethrown here.
void parallel_for(int64_t count, const std::function<void(int64_t)>& task);

}  // namespace jaxwowa

// Takes a share of the rows through ordering and the formulas.
// Included by evaluate.cc once for each instruction set, after network.h and block.h.

// Calls use(rows, places, count) on groups of kGroup rows. Spare lanes repeat the last row.
template <class T, int kGroup, class Use>
void for_each_group(const Task& task, const Share& share, Use use) {
  for (int64_t first = share.first_row; first < share.last_row; first += kGroup) {
    const T* rows[kGroup];
    Place places[kGroup];
    for (int lane = 0; lane < kGroup; ++lane) {
      const int64_t i = std::min(first + lane, share.last_row - 1);
      rows[lane] = task.y.row<T>(i);
      places[lane] = task.rows[i];
    }
    use(rows, places, int(std::min<int64_t>(kGroup, share.last_row - first)));
  }
}

template <class T>
void run_by_network(const Task& task, const Share& share) {
  Block<T, kLanes> block(task);
  const Buffer<int32_t> order((task.m + 1) * kKeyLanes);
  for_each_group<T, kKeyLanes>(task, share, [&](const T** rows, const Place* places, int count) {
    order_lanes(rows, task.m, order.data());
    for (int half = 0; half < count; half += kLanes) {
      block.run(rows + half, {order.data() + half, kKeyLanes, 1}, places + half, share);
    }
  });
}

// Long or few rows are ordered one by one. Two lanes still keep the formulas free of branches.
template <class T>
void run_by_radix(const Task& task, const Share& share) {
  const int64_t m = task.m;
  Block<T, 2> block(task);
  const Buffer<int32_t> order(2 * m);
  for_each_group<T, 2>(task, share, [&](const T** rows, const Place* places, int count) {
    for (int lane = 0; lane < count; ++lane) order_descending(rows[lane], m, &order[lane * m]);
    block.run(rows, {order.data(), 1, (count - 1) * m}, places, share);
  });
}

inline void run(const Task& task, const Share& share) {
  if (task.m <= kLongestNetwork && share.last_row - share.first_row > 2) {
    task.y.item_size == 8 ? run_by_network<double>(task, share)
                          : run_by_network<float>(task, share);
  } else {
    task.y.item_size == 8 ? run_by_radix<double>(task, share) : run_by_radix<float>(task, share);
  }
}

// WOWA of one long row: threads order and weigh its buckets, each of which fits in the cache.
// Included by evaluate.cc once for each instruction set, after buckets.h and block.h.

// The places of masses on w*, by the same rules as `weigh` in averages.h.
template <bool kEvenKnots>
struct Ruler {
  const Task& task;
  const int64_t row;  // of w
  const double total;
  const double end = kEvenKnots ? task.n : 1, top = kEvenKnots ? task.n - 0.5 : 1;
  const double scale = end / total, tolerance = task.tolerance;

  // Finds each mass's segment, and how far into it the mass is.
  template <int L>
  JAXWOWA_INLINE void locate(const Doubles<L>& mass, Doubles<L>& segment,
                             Doubles<L>& offset) const {
    const Doubles<L> position = mass < total ? mass * scale : end;
    const Doubles<L> slack = mass < total ? position * tolerance : 0;
    const Doubles<L> reach = position + slack < top ? position + slack : top;
    if constexpr (kEvenKnots) {
      segment = Floor<L>::of(reach).value();
      offset = position - segment;
    } else {
      const Locator to = task.locator(row);
      const auto k =
          gather<int32_t, L>([&](int l) { return to.search(reach[l] * to.cells, reach[l]); });
      segment = __builtin_convertvector(k, Doubles<L>);
      offset = position - gather<double, L>([&](int l) { return task.knots(row)[k[l]]; });
    }
    offset = offset > slack ? offset : 0;
  }
};

// (7) for `size` outcomes, which take the mass from `before` to `after`. `omega` has room for
// 2 * kLanes more, and holds their masses in order on the way.
template <bool kEvenKnots>
void find_omega(const Ruler<kEvenKnots>& ruler, double before, double after, int64_t size,
                const double* p, const int32_t* order, double* omega) {
  constexpr int L = kLanes;
  Doubles<2> span, unused;
  ruler.template locate<2>(Doubles<2>{before, after}, span, unused);
  const int32_t first = span[0], last = span[1];
  const double* slopes = ruler.task.slopes(ruler.row);

  const Buffer<double> heights(size + 2 * L);
  double* masses = heights.data();  // before each outcome
  MassSum<double> mass{before};
  for (int64_t i = 0; i < size; ++i) {
    if (kEvenKnots) prefetch(slopes + first, i);
    masses[i] = mass.value();
    mass.add(omega[i] = p[order[i]]);
  }
  std::fill_n(omega + size, 2 * L, 0);
  std::fill_n(masses + size, 2 * L, after);
  for (int64_t i = size - 1; i > 0 && omega[i] == 0; --i) masses[i] = after;

  // Only differences of w* are needed, so the sums of weights can start at this bucket.
  const Buffer<double> sums(kEvenKnots ? last - first + 1 : 0);
  if (kEvenKnots) std::exclusive_scan(slopes + first, slopes + last + 1, sums.data(), 0.0);
  const double* values = kEvenKnots ? sums.data() : ruler.task.values(ruler.row) + first;

  // As in `weigh`, all segments are found before any is looked up. Offsets wait in `heights`.
  const Buffer<Floor<L>> places(size / L + 2);
  for (int64_t i = 0; i < size + L; i += L) {
    const auto reached = load_unaligned<Doubles<L>>(masses + i);
    Doubles<L> segment, offset;
    ruler.template locate<L>(reached < after ? reached : after, segment, offset);
    segment = segment < span[0] ? span[0] : segment;
    segment = segment > span[1] ? span[1] : segment;
    places[i / L] = {segment + Floor<L>::kShift};
    store_unaligned(&heights[i], offset);
  }
  for (int64_t i = 0; i < size + L; i += L) {
    const Floor<L>& k = places[i / L];
    const auto value = gather<double, L>([&](int l) { return values[k.index(l) - first]; });
    const auto slope = gather<double, L>([&](int l) { return slopes[k.index(l)]; });
    const Doubles<L> height = value + slope * load_unaligned<Doubles<L>>(&heights[i]);
    // An outcome that stays in one segment gets slope times mass, which keeps tiny masses exact.
    const Doubles<L> inside = slope * (load_unaligned<Doubles<L>>(omega + i) * ruler.scale);
    store_unaligned(&heights[i], height);
    store_unaligned(omega + i, inside);
  }
  const double* segments = reinterpret_cast<const double*>(places.data());
  for (int64_t i = 0; i < size; i += L) {
    const auto at = [i](const double* array) { return load_unaligned<Doubles<L>>(array + i); };
    const Doubles<L> across = at(&heights[1]) - at(&heights[0]);
    const Doubles<L> chosen = at(segments + 1) == at(segments) ? at(omega) : across;
    store_unaligned(omega + i, chosen);
  }
}

// One bucket's part of (6). Writes its omega into `out`, unless that is null.
template <bool kEvenKnots, class T>
double weigh_bucket(const Ruler<kEvenKnots>& ruler, const Buckets& buckets, int b, T* out) {
  constexpr int L = kLanes;
  const int64_t size = buckets.ranks[b + 1] - buckets.ranks[b];
  if (size == 0) return 0;
  const Buffer<double> y(size), p(size), omega(size + 2 * L);
  const Buffer<int32_t> indices(out ? size : 0), order(size + L);
  buckets.read(b, y.data(), p.data(), indices.data());
  order_descending(y.data(), size, order.data());
  std::fill_n(&order[size], L, 0);

  if (ruler.task.is_owa()) {  // (5)
    std::copy_n(ruler.task.slopes(ruler.row) + buckets.ranks[b], size, omega.data());
  } else {
    const double before = buckets.masses[b], after = std::max(before, buckets.masses[b + 1]);
    find_omega(ruler, before, after, size, p.data(), order.data(), omega.data());
  }
  std::fill_n(&omega[size], L, 0);

  Doubles<L> sums{};
  for (int64_t i = 0; i < size; i += L) {
    const auto weight = load_unaligned<Doubles<L>>(&omega[i]);
    const auto outcome = gather<double, L>([&](int l) { return y[order[i + l]]; });
    sums += weight * (weight != 0 ? outcome : 0);
  }
  for (int64_t i = 0; out && i < size; ++i) out[indices[order[i]]] = omega[i];
  double sum = 0;
  for (int lane = 0; lane < L; ++lane) sum += sums[lane];
  return sum;
}

template <bool kEvenKnots, class T>
void weigh_long_row(const Task& task, int64_t row) {
  const Place at = task.rows[row];
  const T* y = task.y.row<T>(row);
  T* omega = task.omega.length() ? task.omega.row<T>(at.out) : nullptr;
  const auto split = [&](const auto* p) {
    return Buckets(y, task.p.length() ? p : nullptr, task.m, omega != nullptr);
  };
  const Buckets buckets =
      task.p.item_size == 4 ? split(task.p.row<float>(at.p)) : split(task.p.row<double>(at.p));
  const double total = buckets.masses.back();
  T& result = *task.result.row<T>(at.out);
  if (!std::isfinite(total) || !std::isfinite(1 / total)) {
    std::fill_n(omega, task.omega.length(), result = kNan);
    return;
  }
  const Ruler<kEvenKnots> ruler{task, at.w, total};
  std::vector<double> parts(buckets.count);
  parallel_for(buckets.count,
               [&](int64_t b) { parts[b] = weigh_bucket(ruler, buckets, b, omega); });
  result = std::accumulate(parts.begin(), parts.end(), 0.0);
}

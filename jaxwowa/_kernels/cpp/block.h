// The formulas, on L ordered rows at once: one in each SIMD lane.
// Included by evaluate.cc once for each instruction set, after network.h.

// Where the index of a lane's i-th outcome is.
struct Order {
  const int32_t* start;
  int64_t step, lane_step;
};

// L rows of outcomes in order, with their masses. T is the type of y and of the results.
template <class T, int L>
class Block {
  using Doubles = Vector<double, L>;
  using Ints = Vector<int32_t, L>;

 public:
  explicit Block(const Task& task)
      : task_(task),
        m_(task.m),
        n_(task.n),
        y_(m_ + 1),
        p_(m_),
        spare_(spare_size()),
        counts_(task_.has_levels() ? m_ + n_ + 1 : 0) {}

  // Evaluates rows[0], ..., rows[L - 1], which are at `places`, against their share of the fan.
  void run(const T* const* rows, Order order, const Place* places, const Share& share) {
    if (task_.ascending)
      order = {order.start + (m_ - 1) * order.step, -order.step, order.lane_step};
    order_ = order;
    for (int64_t j = share.first_fan; j < share.last_fan; ++j) {
      const Place offset = task_.fan[j];
      for (int lane = 0; lane < L; ++lane) at_[lane] = places[lane] + offset;
      if (task_.operation == Operation::kOrder) return write_order();
      if (j == share.first_fan || task_.fan.moves_p) load(rows);
      if (j == share.first_fan && has_many_weights() && weigh_many(places, share)) return;
      switch (task_.operation) {
        case Operation::kWeights:
          if (task_.is_owa())
            weigh_ranks();
          else
            task_.rows.moves_w ? weigh<true, L>() : weigh<true, 1>();
          break;
        case Operation::kQuantifier:
          task_.rows.moves_w ? weigh<false, L>() : weigh<false, 1>();
          break;
        case Operation::kGini:
          gini();
          break;
        default:
          task_.rows.moves_w ? curve<L>() : curve<1>();
      }
      if (task_.omega.length()) write_omega();
    }
  }

 private:
  bool has_many_weights() const {
    return task_.operation == Operation::kWeights && task_.fan.count >= 16 && n_ <= 4 * m_ &&
           !task_.fan.moves_p && !task_.rows.moves_w && !task_.omega.length();
  }

  int64_t spare_size() const {
    return task_.has_levels() ? 2 * (m_ + 1) : has_many_weights() ? n_ : task_.omega.length();
  }

  static int32_t index_of(const Order& order, int64_t i, int lane) {
    return order.start[i * order.step + lane * (L > 2 ? 1 : order.lane_step)];
  }

  void load(const T* const* rows) {
    if (task_.p.length() == 0) return load<void, 1>(rows);
    if (task_.p.item_size == 4) return load<float, L>(rows);
    task_.rows.moves_p ? load<double, L>(rows) : load<double, 1>(rows);
  }

  // Puts y and p in order. Outcomes without mass become 0, so that even a NaN has no effect.
  // The lanes use kRows rows of p: saying when they share one frees many registers.
  template <class P, int kRows>
  JAXWOWA_OUTLINE void load(const T* const* rows) {
    const P* masses[kRows] = {};
    if constexpr (!std::is_void_v<P>) {
      for (int lane = 0; lane < kRows; ++lane) masses[lane] = task_.p.row<P>(at_[lane].p);
    }
    Doubles total{}, flaw{}, *ys = y_.data(), *ps = p_.data();
    const Order order = order_;
    const uintptr_t next_rows = reinterpret_cast<uintptr_t>(rows[0]) + kKeyLanes * m_ * sizeof(T);
    for (int64_t i = 0, m = m_; i < m; ++i) {
      if (L > 2) __builtin_prefetch(reinterpret_cast<void*>(next_rows + i * L * sizeof(T)));
      const auto index = [&](int lane) { return index_of(order, i, lane); };
      Doubles y = gather<double, L>([&](int lane) { return rows[lane][index(lane)]; });
      Doubles p = Doubles{} + 1;
      if constexpr (!std::is_void_v<P>) {
        p = gather<double, L>([&](int lane) { return masses[lane % kRows][index(lane)]; });
        flaw = p >= 0 ? flaw : kNan;
        y = p > 0 ? y : 0;
        p = p > 0 ? p : 0;
      }
      flaw = y == y ? flaw : kNan;
      total += p;
      ys[i] = y;
      ps[i] = p;
    }
    ys[m_] = Doubles{};
    total_ = total;
    flaw_ = flaw + 0 * total + 0 * (1 / total);
  }

  // Counts the knots or levels below each of `count` masses in [0, 1].
  template <int kRows>
  JAXWOWA_INLINE void count_edges_below(const Doubles* masses, int64_t count, Ints* below) const {
    Locator to[kRows];
    for (int lane = 0; lane < kRows; ++lane) to[lane] = task_.locator(at_[lane].w);
    for (int64_t i = 0; i < count; ++i) {
      below[i] = __builtin_convertvector(masses[i] * to[0].cells, Ints);
    }
    for (int64_t i = 0; i < count; ++i) {
      const int32_t* cell = reinterpret_cast<const int32_t*>(below + i);
      if (task_.has_crowded_cells()) {
        below[i] =
            gather<int32_t, L>([&](int l) { return to[l % kRows].search(cell[l], masses[i][l]); });
      } else {
        const auto k = gather<int32_t, L>([&](int l) { return to[l % kRows].cell[cell[l]].below; });
        const auto next =
            gather<double, L>([&](int l) { return to[l % kRows].cell[cell[l]].next; });
        below[i] = k - __builtin_convertvector(next < masses[i], Ints);
      }
    }
  }

  // (5): with equal masses and n = m, omega is w.
  void weigh_ranks() {
    const double* w[L];
    for (int lane = 0; lane < L; ++lane) w[lane] = task_.slopes(at_[lane].w);
    Doubles sum{}, *omegas = task_.omega.length() ? spare_.data() : nullptr;
    for (int64_t i = 0; i < m_; ++i) {
      const Doubles omega = gather<double, L>([&](int lane) { return w[lane][i]; });
      sum += omega * (omega != 0 ? y_[i] : 0);
      if (omegas) omegas[i] = omega;
    }
    write_value(sum);
  }

  // (6) and (7). Inside one segment of w*, omega is slope times mass, which keeps tiny masses
  // exact.
  template <bool kEvenKnots, int kRows>
  JAXWOWA_OUTLINE void weigh() {
    const double *knots[kRows], *values[kRows], *slopes[kRows];
    for (int lane = 0; lane < kRows; ++lane) {
      values[lane] = task_.values(at_[lane].w);
      slopes[lane] = task_.slopes(at_[lane].w);
      if constexpr (!kEvenKnots) knots[lane] = task_.knots(at_[lane].w);
    }
    const double end = kEvenKnots ? n_ : 1, top = kEvenKnots ? n_ - 0.5 : 1;
    const double tolerance = task_.tolerance;
    const Doubles total = total_, scale = end / total, *ys = y_.data(), *ps = p_.data();
    Doubles mass{}, sum{}, last_start{}, last_height{};
    Doubles* omegas = task_.omega.length() ? spare_.data() : nullptr;
    // Finding a batch of segments before looking any up keeps the chains of dependence short.
    constexpr int kBatch = 16;
    Ints segments[kBatch];
    Doubles starts[kBatch], offsets[kBatch];
    for (int64_t first = 0; first < m_; first += kBatch) {
      const int count = std::min<int64_t>(kBatch, m_ - first);
      for (int j = 0; j < count; ++j) {
        mass += ps[first + j];
        const Doubles position = mass < total ? mass * scale : end;
        const Doubles slack = mass < total ? position * tolerance : 0;
        const Doubles reach = position + slack < top ? position + slack : top;
        if constexpr (kEvenKnots) {
          segments[j] = __builtin_convertvector(reach, Ints);
          starts[j] = __builtin_convertvector(segments[j], Doubles);
        } else {
          Ints& k = segments[j];
          count_edges_below<kRows>(&reach, 1, &k);
          starts[j] = gather<double, L>([&](int l) { return knots[l % kRows][k[l]]; });
        }
        offsets[j] = position - starts[j] > slack ? position - starts[j] : 0;
      }
      for (int j = 0; j < count; ++j) {
        const int64_t i = first + j;
        const int32_t* k = reinterpret_cast<const int32_t*>(segments + j);
        const auto value = gather<double, L>([&](int l) { return values[l % kRows][k[l]]; });
        const auto slope = gather<double, L>([&](int l) { return slopes[l % kRows][k[l]]; });
        const Doubles height = value + slope * offsets[j];
        const Doubles omega =
            starts[j] == last_start ? slope * (ps[i] * scale) : height - last_height;
        sum += omega * (omega != 0 ? ys[i] : 0);
        if (omegas) omegas[i] = omega;
        last_start = starts[j];
        last_height = height;
      }
    }
    write_value(sum);
  }

  // The means of one row between the quantiles k / n, as in (11).
  void find_means(int lane, Doubles* means) const {
    const double scale = n_ / total_[lane];
    double mass = 0, start = 0, mean = 0;
    int64_t k = 0;
    for (int64_t i = 0; i < m_; ++i) {
      const double y = y_[i][lane], p = p_[i][lane];
      mass += p;
      const double end = mass * scale, slack = end * task_.tolerance;
      double rest = p * scale;
      for (; k + 1 < n_ && end + slack >= k + 1; start = ++k, mean = 0) {
        means[k][lane] = mean + y * (k + 1 - start);
        rest = end - (k + 1) > slack ? end - (k + 1) : 0;
      }
      mean += y * rest;
      start += rest;
    }
    for (; k < n_; ++k) means[k][lane] = mean;
  }

  // (11) as a matrix product. False if an outcome is infinite, which 0 times it would spoil.
  bool weigh_many(const Place* places, const Share& share) {
    Doubles *means = spare_.data(), check{};
    for (int lane = 0; lane < L; ++lane) find_means(lane, means);
    for (int64_t k = 0; k < n_; ++k) check += 0 * means[k];
    for (int lane = 0; lane < L; ++lane) {
      if (check[lane] != 0 && flaw_[lane] == 0) return false;
    }
    constexpr int kAtOnce = 8;
    for (int64_t j = share.first_fan; j < share.last_fan; j += kAtOnce) {
      Place offsets[kAtOnce];
      const double* w[kAtOnce];
      for (int u = 0; u < kAtOnce; ++u) {
        offsets[u] = task_.fan[std::min(j + u, share.last_fan - 1)];
        w[u] = task_.slopes(offsets[u].w);
      }
      Doubles sums[kAtOnce] = {};
      for (int64_t k = 0, n = n_; k < n; ++k) {
#pragma GCC unroll 8
        for (int u = 0; u < kAtOnce; ++u) sums[u] += w[u][k] * means[k];
      }
#pragma GCC unroll 8
      for (int u = 0; u < kAtOnce; ++u) {
        T* results = task_.result.row<T>(offsets[u].out);
        const Doubles values = sums[u] + flaw_;
        for (int lane = 0; lane < L; ++lane) results[places[lane].out] = values[lane];
      }
    }
    return true;
  }

  // WOWA with w*(t) = t (1 - t), over the mean.
  void gini() {
    const Doubles scale = 1 / total_;
    Doubles mean{}, mass{}, sum{};
    for (int64_t i = 0; i < m_; ++i) mean += p_[i] * y_[i];
    mean /= total_;
    for (int64_t i = 0; i < m_; ++i) {
      sum += p_[i] * (1 - (2 * mass + p_[i]) * scale) * (y_[i] - mean);
      mass += p_[i];
    }
    write_value(sum * scale / mean);
  }

  // (13), or the quantile function. Merging masses with levels would mispredict at every step, so
  // each outcome marks the first level that covers it, and a running maximum fills the gaps.
  template <int kRows>
  JAXWOWA_OUTLINE void curve() {
    const int64_t m = m_, n = n_;
    const double* levels[kRows];
    const int32_t* slots[kRows];
    T* out[L];
    for (int lane = 0; lane < L; ++lane) {
      levels[lane % kRows] = task_.values(at_[lane].w);
      slots[lane % kRows] = task_.slots(at_[lane].w);
      out[lane] = task_.result.row<T>(at_[lane].out);
      for (int64_t k = 0; k < n; k += 64 / sizeof(T)) __builtin_prefetch(out[lane] + k, 1);
    }
    const Doubles scale = 1 / total_, flaw = flaw_, *ys = y_.data(), *ps = p_.data();
    Doubles *starts = spare_.data(), *areas = starts + m + 1, mass{}, area{}, last_y{};
    starts[0] = areas[0] = Doubles{};
    for (int64_t i = 0; i < m; ++i) {
      mass += ps[i];
      area += ps[i] * scale * ys[i];
      starts[i + 1] = mass * scale < 1 ? mass * scale : 1;
      areas[i + 1] = area;
      last_y = ps[i] > 0 ? ys[i] : last_y;
    }

    // The first level to cover each outcome, and how many outcomes each level covers.
    Ints *firsts = counts_.data(), *covered = firsts + m, most{};
    count_edges_below<kRows>(starts + 1, m, firsts);
    std::fill_n(covered, n, Ints{});
    for (int32_t i = 0; i < m; ++i) {
      const Ints first = firsts[i];
#pragma GCC unroll 8
      for (int lane = 0; lane < L; ++lane) covered[first[lane]][lane] = i + 1;
    }
    for (int64_t k = 0; k < n; ++k) covered[k] = most = covered[k] < most ? most : covered[k];

    const bool is_lorenz = task_.operation == Operation::kLorenz;
    const double tolerance = task_.tolerance;
    for (int64_t k = 0; k < n; ++k) {
      const int32_t* i = reinterpret_cast<const int32_t*>(covered + k);
      const auto level = gather<double, L>([&](int l) { return levels[l % kRows][k]; });
      Doubles result = gather<double, L>([&](int l) { return ys[i[l]][l]; });
      if (is_lorenz) {
        const Doubles rest = level - gather<double, L>([&](int l) { return starts[i[l]][l]; });
        result = rest <= level * tolerance ? 0 : rest * result;
        result += gather<double, L>([&](int l) { return areas[i[l]][l]; });
      } else {
        result = (level < 1 ? result : last_y) + 0 * level;
      }
      result += flaw;
#pragma GCC unroll 8
      for (int lane = 0; lane < L; ++lane) out[lane][slots[lane % kRows][k]] = result[lane];
    }
  }

  void write_value(Doubles value) const {
    value += flaw_;
    for (int lane = 0; lane < L; ++lane) *task_.result.row<T>(at_[lane].out) = value[lane];
  }

  JAXWOWA_OUTLINE void write_omega() const {
    T* out[L];
    for (int lane = 0; lane < L; ++lane) out[lane] = task_.omega.row<T>(at_[lane].out);
    for (int64_t i = 0; i < m_; ++i) {
      const Doubles omega = spare_[i] + flaw_;
      const Ints index = gather<int32_t, L>([&](int lane) { return index_of(order_, i, lane); });
#pragma GCC unroll 8
      for (int lane = 0; lane < L; ++lane) out[lane][index[lane]] = omega[lane];
    }
  }

  void write_order() const {
    for (int lane = 0; lane < L; ++lane) {
      int32_t* out = task_.result.row<int32_t>(at_[lane].out);
      for (int64_t i = 0; i < m_; ++i) out[i] = index_of(order_, i, lane);
    }
  }

  const Task& task_;
  const int64_t m_, n_;
  const Buffer<Doubles> y_, p_, spare_;
  const Buffer<Ints> counts_;
  Order order_{};
  Place at_[L];
  Doubles total_{};
  Doubles flaw_{};  // 0, or NaN for a row with a NaN outcome or invalid masses
};

// The columns' units. See `estimators/_self_tuning/_units.py`.
#pragma once

#include "../call.h"
#include "extremes.h"

namespace jaxsketch::self_tuning {

// About how many entries of a normal column have this sum of squares and this largest one.
template <typename T>
T usual_count(T squares, T largest) {
  return ratio(9 * squares, square(largest));
}

struct Scales {
  float& median;
  float& tolerance;
  float& length;
  float* const& columns;

  bool are_known() const { return median > 0; }

  template <typename T, typename Mask>
  T units(T spreads, T ranges, Mask is_confirmed, T rows) const {
    if (!are_known()) return ranges + median;
    const T small_sample = square(square(min(square(tolerance) / max(rows, 1.F), 1.F)));
    const T above = min(max(spreads / (median * tolerance), 1.F), 1e9F);
    const T reach = where(is_confirmed, max(2 * tolerance * small_sample, 1.F), 200 * tolerance);
    const T below = min(min(ranges, median) * reach / median, 1.F);
    const T large = min(median * square(above), spreads);
    const T small = max(median * square(below), ranges * (1 / 3.F));
    return where(ranges > 0.F, where(spreads > median, large, min(small, median)), median);
  }

  template <typename T>
  T of_units(T units) const {
    return are_known() ? length * square(units) : filled<T>(1);
  }
};

class Units {
 public:
  enum class Verdict : uint8_t { kUsual, kWild, kChangeOfScale };

  Units(State& state, int dim)
      : scales{state.real("model.units.scales.median"), state.real("model.units.scales.tolerance"),
               state.real("model.units.scales.length"),
               state.vector("model.units.scales.columns", dim, 1)},
        lowest(state.vector("model.units.extremes.lowest", dim)),
        highest(state.vector("model.units.extremes.highest", dim)),
        squares(state.vector("model.units.squares", dim)),
        dim_(dim),
        low_(state.vector("model.units.extremes.low", dim)),
        high_(state.vector("model.units.extremes.high", dim)),
        log_spacings_(state.vector("model.units.log_spacings", dim)),
        spacings_(state.vector("model.units.spacings", dim)),
        weight_(state.real("model.units.weight")),
        learnt_(state.integer("model.units.learnt")),
        wild_(state.real("model.units.wild")),
        window_lowest_(state.vector("model.units.window.lowest", dim)),
        window_highest_(state.vector("model.units.window.highest", dim)),
        window_size_(state.integer("model.units.window.size")) {}

  // A row's squared length over the usual, and the part of it that may show it to be wild.
  std::pair<float, float> lengths(const float* centred) const {
    const float usual = scales.of_units(scales.median);
    Vec whole{};
    Vec known{};
    for (int j = 0; j < dim_; j += kLanes) {
      const Vec entries = square(load(centred + j));
      const Vec columns = load(scales.columns + j);
      whole += entries / columns;
      known += where(load(highest + j) > load(lowest + j), entries, 0.F) / max(columns, usual);
    }
    return {sum(whole), sum(known)};
  }

  Verdict screen(const float* row, float length, float seen) {
    const float bound =
        static_cast<float>(learnt_) >= kFewest ? max(kLong, seen / 4) : kLong * kWild;
    Ints overflows{};
    for (int j = 0; j < dim_; j += kLanes) overflows |= abs(load(row + j)) > kLargest;
    const bool is_wild = (scales.are_known() && length > bound) || any(overflows);
    wild_ = kRecency * wild_ + (is_wild ? 1.F : 0.F);
    if (!is_wild) return Verdict::kUsual;
    return wild_ > kChange ? Verdict::kChangeOfScale : Verdict::kWild;
  }

  void add(const float* row, const float* centred, float novelty, bool is_change) {
    for (int j = 0; j < dim_; j += kLanes) {
      const Vec value = load(row + j);
      Extremes<Vec> seen = extremes(j);
      const Vec gap = min(seen.highest - value, value - seen.lowest);
      const Vec spacing = where(gap < 0.F, max(-gap, seen.inner_range()), gap);
      const Ints counts = (seen.highest >= seen.lowest) & (spacing > kSmallest);
      const Ints is_new = is_change ? gap < 0.F : Ints{};
      const Vec logs = where(counts, novelty * log(where(counts, spacing, 1.F)), 0.F);
      store(log_spacings_ + j, where(is_new, 0.F, load(log_spacings_ + j)) + logs);
      store(spacings_ + j,
            where(is_new, 0.F, load(spacings_ + j)) + where(counts, filled(novelty), 0.F));
      store(squares + j, load(squares + j) + novelty * square(load(centred + j)));
      store(window_lowest_ + j, min(value, load(window_lowest_ + j)));
      store(window_highest_ + j, max(value, load(window_highest_ + j)));
      seen.add(value, is_change);
      set_extremes(j, seen);
    }
    weight_ += novelty;
    learnt_ = std::min(learnt_, (1 << 30) - 1) + 1;
    window_size_ = std::min(window_size_, INT32_MAX - 1) + 1;
  }

  // Calls `forget(column, mean)` for each column that wild values have corrupted.
  template <typename Forget>
  void forget_wild(const float* means, float seen, Forget forget) {
    const bool is_full = window_size_ >= kWindow;
    for (int j = 0; j < dim_; j += kLanes) {
      const Extremes<Vec> old = extremes(j);
      const Vec least = load(window_lowest_ + j);
      const Vec most = load(window_highest_ + j);
      const Ints has_one = old.have_wild(static_cast<float>(learnt_));
      const Ints has_shrunk =
          is_full ? (most > least) & ((most - least) * kShrunk < old.range()) : Ints{};
      if (const Ints gone = has_one | has_shrunk; any(gone)) {
        const Vec mean =
            where(has_shrunk, (least + most) / 2, old.mean_without_wild(load(means + j), seen));
        for (int lane = 0; lane < std::min(kLanes, dim_ - j); ++lane) {
          if (gone[lane] != 0) forget(j + lane, mean[lane]);
        }
        set_extremes(j, {where(has_shrunk, least, where(has_one, old.low, old.lowest)),
                         where(has_shrunk, least, old.low), where(has_shrunk, most, old.high),
                         where(has_shrunk, most, where(has_one, old.high, old.highest))});
      }
      store(window_lowest_ + j, is_full ? filled(kFar) : least);
      store(window_highest_ + j, is_full ? filled(-kFar) : most);
    }
    if (is_full) window_size_ = 0;
  }

  // As if the column had always been 0.
  void clear(int column) const {
    for (float* field : {lowest, low_, high_, highest, log_spacings_, spacings_, squares,
                         window_lowest_, window_highest_}) {
      field[column] = 0;
    }
  }

  // Whether the row that was just added, of this length, calls for new scales at once.
  bool are_stale(float length) const {
    if (!scales.are_known()) return length > 0;
    const bool is_young = learnt_ > 0 && learnt_ <= 16 && (learnt_ & (learnt_ - 1)) == 0;
    return is_young || length > kLong;
  }

  // Finds the scales again. For sparse rows, `other_squares` are those of the columns with no slot,
  // in their units, and `earlier` has each column's squares from before it took its slot.
  void refresh(float other_squares = 0, const float* earlier = nullptr) {
    const Vector spreads(dim_);
    Vec counts{};
    for (int j = 0; j < dim_; j += kLanes) {
      const Vec range = real_range(j);
      const Vec weight = load(spacings_ + j);
      Vec spread = ratio(load(log_spacings_ + j), weight);
      for (int lane = 0; lane < kLanes; ++lane) spread[lane] = std::exp(spread[lane]);
      store(spreads + j, min(max(where(weight > 0.F, spread, range), range / 256), range));
      counts += where(range > 0.F, filled(1), 0.F);
    }
    const float varied = sum(counts);
    scales.tolerance = sqrt(2 * max(varied, 1.F));
    if (varied > 0) scales.median = median(spreads, static_cast<int>(varied));
    const float total = sum_over(dim_, [&](int j) {
      const Ints is_confirmed = extremes(j).inner_range() > 0.F;
      Vec rows = static_cast<float>(learnt_) * ratio(load(spacings_ + j), weight_);
      if (earlier != nullptr) rows = max(rows, usual_count(load(earlier + j), real_range(j)));
      const Vec units = scales.units(load(spreads + j), real_range(j), is_confirmed, rows);
      store(scales.columns + j, units);
      return ratio(load(squares + j), square(units));
    });
    scales.length = ratio(total + other_squares, weight_);
    if (!(scales.length > 0)) scales.median = 0;
    for (int j = 0; j < dim_; j += kLanes) {
      const Vec columns = scales.of_units(load(scales.columns + j));
      store(scales.columns + j, where(lane_numbers() + j < dim_, columns, 1.F));
    }
  }

  const Scales scales;
  float* const& lowest;
  float* const& highest;
  float* const& squares;

 private:
  static constexpr float kSmallest = 1e-15F;
  static constexpr float kLong = 32;
  static constexpr float kRecency = 0.9F;
  static constexpr float kChange = 5;
  static constexpr int kWindow = 64;
  static constexpr float kShrunk = 1e4;

  Extremes<Vec> extremes(int j) const {
    return {load(lowest + j), load(low_ + j), load(high_ + j), load(highest + j)};
  }

  void set_extremes(int j, const Extremes<Vec>& values) const {
    store(lowest + j, values.lowest);
    store(low_ + j, values.low);
    store(high_ + j, values.high);
    store(highest + j, values.highest);
  }

  Vec real_range(int j) const {
    const Vec range = extremes(j).range();
    return where(range > kSmallest, range, 0.F);
  }

  // The lower median of the `count` values above 0, by bisection on their first 24 bits.
  float median(const float* values, int count) const {
    int32_t bound = 0;
    for (int step = 0; step < 24; ++step) {
      const int32_t higher = bound + (1 << (30 - step));
      Ints above{};
      for (int j = 0; j < dim_; j += kLanes) above -= (Ints)load(values + j) >= higher;
      if (static_cast<int>(sum(__builtin_convertvector(above, Vec))) > count / 2) bound = higher;
    }
    Vec least = filled(kInfinity);
    for (int j = 0; j < dim_; j += kLanes) {
      least = min(least, where((Ints)load(values + j) >= bound, load(values + j), kInfinity));
    }
    for (int lane = 1; lane < kLanes; ++lane) least[0] = min(least[0], least[lane]);
    return least[0];
  }

  const int dim_;
  float* const& low_;
  float* const& high_;
  float* const& log_spacings_;
  float* const& spacings_;
  float& weight_;
  int32_t& learnt_;
  float& wild_;
  float* const& window_lowest_;
  float* const& window_highest_;
  int32_t& window_size_;
};

}  // namespace jaxsketch::self_tuning

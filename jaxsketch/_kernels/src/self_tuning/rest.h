// The columns of sparse rows that have no slot, and the slots that the others hold.
// See `estimators/_self_tuning/_rest.py` and `_slots.py`.
#pragma once

#include <numeric>

#include "model.h"

namespace jaxsketch::self_tuning {

// What is known of the size of a column, or of a vector of columns.
template <typename T>
struct Magnitude {
  T squares, largest;

  auto is_confirmed() const { return squares > 2 * square(largest); }
  T unit(const Scales& scales) const {
    return scales.units(largest, largest, is_confirmed(), usual_count(squares, largest));
  }

  // The ridges are `kGrid` times this.
  T ridge(const Scales& scales, float decay) const {
    if (scales.are_known()) return decay * scales.of_units(unit(scales));
    return decay * where(largest == 0.F, 1.F, kWild * square(largest));
  }
};

struct Column {
  Ridges weights;
  Magnitude<float> size;

  Ridges precisions(const Model& model) const {
    return kGrid * size.ridge(model.units.scales, model.regression.decay) + size.squares;
  }
};

class Rest {
 public:
  // An entry of the played arm whose column has no slot.
  struct Entry {
    int column;
    float value;
    Column known;
    Ridges solved;
  };

  Rest(State& state, Model& model, int dim)
      : levels(state.reals("model.rest.levels", {kRidges})),
        squares(state.real("model.rest.squares")),
        model_(model),
        dim_(dim),
        count_(model.regression.dim),
        slots_(state.integers("model.rest.slots", {dim})),
        columns_(state.integers("model.rest.columns", {count_})),
        free_(state.integers("model.rest.free", {count_})),
        asked_(state.integer("model.rest.asked")),
        table_(state.reals("model.rest.table", {dim, kFields})),
        epoch_(state.real("model.rest.epoch")) {}

  int column_at(const Arms& arms, ptrdiff_t entry) const {
    return bounded(arms.columns[entry], dim_);
  }

  // A column's slot, or the number of slots if it has none.
  int slot_of(int column) const { return bounded(slots_[column], count_ + 1); }

  ALWAYS_INLINE void prefetch(int column) const {
    __builtin_prefetch(slots_ + column);
    __builtin_prefetch(fields(column));
    __builtin_prefetch(fields(column) + kFields - 1);
  }

  Column read(int column) const {
    const float* found = fields(column);
    const Ridges weights = found[kRidges + 2] == epoch_ ? load<Ridges>(found) : Ridges{};
    return {weights, {found[kRidges], found[kRidges + 1]}};
  }

  // Gives free slots to an arm's columns. Then writes it as a dense `row` and other entries.
  void admit(const Arms& arms, int arm, float* row) {
    as_row(row, count_).clear();
    entries_.clear();
    for (ptrdiff_t i = arms.offset(arm); i < arms.offset(arm) + arms.entries; ++i) {
      const int column = column_at(arms, i);
      if (arms.table[i] == 0) continue;
      if (slot_of(column) == count_) ask_for_slot(column);
      if (slot_of(column) < count_) {
        row[slot_of(column)] += arms.table[i];
      } else {
        entries_.push_back(Entry{column, arms.table[i], read(column), Ridges{}});
      }
    }
  }

  // What the entries add to the length that may show their row to be wild.
  float known_length() const {
    const Scales& scales = model_.units.scales;
    float length = 0;
    for (const Entry& entry : entries_) {
      if (!(entry.known.size.largest > 0)) continue;
      length +=
          square(entry.value) / scales.of_units(max(entry.known.size.unit(scales), scales.median));
    }
    return length;
  }

  // Prepares the entries of a row that enters the regression times `scale`. Returns x'V⁻¹x.
  Ridges meet(float scale) {
    Ridges leverages{};
    for (Entry& entry : entries_) {
      Column& known = entry.known;
      const Ridges before = known.precisions(model_);
      // A lone earlier entry that dwarfs this one was wild.
      if (!known.size.is_confirmed() && !(known.size.largest < kWild * abs(entry.value)))
        known = Column{Ridges{}, {0, 0}};
      known.size.largest = max(abs(entry.value), known.size.largest);
      const Ridges inverses = 1 / known.precisions(model_);
      known.weights *= min(before * inverses, 1.F);
      entry.solved = scale * entry.value * inverses;
      leverages += scale * entry.value * entry.solved;
    }
    return leverages;
  }

  // What the entries add to each ridge's mean.
  Ridges expected() const {
    auto total = load<Ridges>(levels);
    for (const Entry& entry : entries_) total += entry.value * entry.known.weights;
    return total;
  }

  void learn(Ridges gains, float scale, float novelty) {
    for (Entry& entry : entries_) {
      const float value = scale * entry.value;
      squares += novelty * square(ratio(value, entry.known.size.unit(model_.units.scales)));
      entry.known.weights += entry.solved * gains;
      entry.known.size.squares += square(value);
      write(entry.column, entry.known);
    }
    store(levels, load<Ridges>(levels) - expected() / (model_.seen + 1));
  }

  void forget_weights() {
    epoch_ += 1;
    store(levels, Ridges{});
  }

  // If a column was turned away since the last shrink, frees as many slots as were asked for.
  void make_room() {
    const auto were_free = std::count_if(free_, free_ + count_, [&](int i) { return i < count_; });
    if (count_ < dim_ && asked_ > were_free) {
      std::vector<std::pair<float, int>> ranks(count_);
      for (int slot = 0; slot < count_; ++slot) {
        const float rank = ratio(strength(slot), model_.units.scales.columns[slot]);
        ranks[slot] = {is_taken(slot) && rank >= 0 ? rank : -1, slot};
      }
      const auto end = ranks.begin() + std::min(count_ / kFreed, asked_);
      std::nth_element(ranks.begin(), end, ranks.end());
      std::sort(ranks.begin(), end);  // So that sums have one order in every library.
      for (auto rank = ranks.begin(); rank != end; ++rank) evict(rank->second);
    }
    int found = 0;
    for (int slot = 0; slot < count_; ++slot) {
      if (!is_taken(slot)) free_[found++] = slot;
    }
    std::fill(free_ + found, free_ + count_, count_);
    asked_ = 0;
  }

  float* const& levels;
  float& squares;

 private:
  static constexpr int kFields = kRidges + 3;  // A `Column`, and the epoch of its weights.
  static constexpr int kFreed = 4;

  float* fields(int column) const { return table_ + ptrdiff_t{column} * kFields; }
  bool is_taken(int slot) const { return columns_[slot] >= 0 && columns_[slot] < dim_; }

  void write(int column, const Column& known) const {
    float* found = fields(column);
    store(found, known.weights);
    found[kRidges] = known.size.squares;
    found[kRidges + 1] = known.size.largest;
    found[kRidges + 2] = epoch_;
  }

  void ask_for_slot(int column) {
    const int turn = bounded(asked_, INT32_MAX);
    asked_ = turn + 1;
    const int slot = turn < count_ ? bounded(free_[turn], count_ + 1) : count_;
    if (slot == count_) return;
    const Column known = read(column);
    const Regression& regression = model_.regression;
    const Scales& scales = model_.units.scales;
    regression.diagonal[slot] = known.size.squares;
    regression.set_weights(slot, known.weights);
    regression.scales[slot] = 0;
    regression.inverse[slot] = 1 / known.precisions(model_)[regression.choice()];
    if (known.size.largest > 0) model_.units.highest[slot] = known.size.largest;
    scales.columns[slot] = scales.of_units(known.size.unit(scales));
    slots_[column] = slot;
    columns_[slot] = column;
  }

  // The part of a column's squares that is in the rows, or in the centre.
  float strength(int slot) const {
    const Regression& regression = model_.regression;
    return squared_norm(regression.loadings[slot], regression.kept) +
           model_.seen * square(model_.centre[slot]);
  }

  void evict(int slot) {
    const Regression& regression = model_.regression;
    const Units& units = model_.units;
    if (is_taken(slot)) {
      const float largest = max(max(units.highest[slot], -units.lowest[slot]), 0.F);
      const float total = regression.diagonal[slot] + strength(slot);
      write(columns_[slot], {regression.weights(slot), {total, largest}});
      slots_[columns_[slot]] = count_;
    }
    columns_[slot] = dim_;
    store(levels, load<Ridges>(levels) - model_.centre[slot] * regression.weights(slot));
    squares += units.scales.length * (units.squares[slot] / units.scales.columns[slot]);
    model_.clear(slot, 0);
  }

  Model& model_;
  const int dim_;
  const int count_;  // Of the slots.
  int32_t* const& slots_;
  int32_t* const& columns_;
  int32_t* const& free_;
  int32_t& asked_;
  float* const& table_;
  float& epoch_;
  std::vector<Entry> entries_;
};

}  // namespace jaxsketch::self_tuning

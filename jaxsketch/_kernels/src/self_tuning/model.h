// One regression with its intercept and its units. See `estimators/_self_tuning/_model.py`.
#pragma once

#include "regression.h"
#include "units.h"

namespace jaxsketch::self_tuning {

struct Model {
  explicit Model(State& state)
      : regression(state),
        units(state, regression.dim),
        centre(state.vector("model.centre.value", regression.dim)),
        centre_carry(state.vector("model.centre.carry", regression.dim)),
        level(state.real("model.level.value")),
        level_carry(state.real("model.level.carry")),
        seen(state.real("model.seen")),
        provisional(state.real("model.provisional")),
        correction(state.reals("model.correction", {2, kRidges})),
        wild{state.real("model.wild.size"), state.real("model.wild.mean"),
             state.real("model.wild.variance")} {}

  float gap_to_level(float reward) const { return reward - level - level_carry; }

  Vec gap_to_centre(const float* row, int j) const {
    return load(row + j) - load(centre + j) - load(centre_carry + j);
  }

  // Welford's step, for a row and a reward that lie so far from their means.
  void recentre(const float* row_gap, float reward_gap) const {
    const float step = 1 / (seen + 1);
    for (int j = 0; j < regression.dim; j += kLanes) {
      Vec total = load(centre + j);
      Vec carry = load(centre_carry + j);
      compensated_add(total, carry, step * load(row_gap + j));
      store(centre + j, total);
      store(centre_carry + j, carry);
    }
    compensated_add(level, level_carry, step * reward_gap);
    seen += 1;
  }

  // As if the column had always been at `mean`.
  void clear(int column, float mean) const {
    regression.clear(column);
    units.clear(column);
    centre[column] = mean;
    centre_carry[column] = 0;
  }

  // Undoes the wild values that were learnt, and says whether a reward was among them.
  bool forget_wild(const Evidence& evidence) {
    units.forget_wild(centre, seen, [&](int column, float mean) { clear(column, mean); });
    const auto [factor, middle] = evidence.late_truncation(level, seen);
    if (!(factor < 1)) return false;
    regression.scale_rewards(factor);
    level = middle + factor * (level - middle);
    level_carry = 0;
    provisional *= square(factor);
    store(correction, square(factor) * load<Ridges>(correction));
    return true;
  }

  Regression regression;
  Units units;
  float* const& centre;
  float* const& centre_carry;
  float& level;
  float& level_carry;
  float& seen;
  float& provisional;
  float* const& correction;
  const Moments wild;
};

}  // namespace jaxsketch::self_tuning

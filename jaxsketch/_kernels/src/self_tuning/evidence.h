// What the rewards say of the noise and the ridge. See `estimators/_self_tuning/_evidence.py`.
#pragma once

#include "../call.h"
#include "extremes.h"

namespace jaxsketch::self_tuning {

constexpr int kRidges = 8;
constexpr int kUsual = 3;
using Ridges = float __attribute__((vector_size(4 * kRidges)));  // One number for each ridge.
constexpr Ridges kGrid = {1.F / 256, 1.F / 64, 1.F / 16, 1.F / 4, 1, 4, 16, 64};

// Two sums for each ridge: Σ e²/v and Σ ln v, over errors e of variance v.
struct Sums {
  Ridges squares, logs;
};

struct Moments {
  float& size;
  float& mean;
  float& variance;

  void add(float value) const {
    const float share = 1 / (size + 1);
    const float step = value - mean;
    size += 1;
    mean += share * step;
    variance += (share * step) * ((1 - share) * step) - share * variance;
  }
};

class Evidence {
 public:
  explicit Evidence(State& state)
      : rewards{state.real("evidence.rewards.size"), state.real("evidence.rewards.mean"),
                state.real("evidence.rewards.variance")},
        sums_(state.reals("evidence.sums", {2, kRidges})),
        carry_(state.reals("evidence.carry", {2, kRidges})),
        terms_(state.real("evidence.terms")),
        novelty_(state.real("evidence.novelty")),
        lowest_(state.real("evidence.extremes.lowest")),
        low_(state.real("evidence.extremes.low")),
        high_(state.real("evidence.extremes.high")),
        highest_(state.real("evidence.extremes.highest")) {}

  // The ridge nearest the usual one, of those that the marginal likelihood leaves open.
  int choice(const Sums& correction) const {
    const Sums sums = plus(correction).first;
    float least = kInfinity;
    for (int r = 0; r < kRidges; ++r) least = min(least, sums.squares[r]);
    float costs[kRidges];
    for (int r = 0; r < kRidges; ++r) {
      const float share = ratio(sums.squares[r], least);
      costs[r] = (terms_ * std::log(share > 0 ? share : 1) + sums.logs[r]) / 2;
    }
    const float best = *std::min_element(costs, costs + kRidges);
    for (const int r : {3, 2, 4, 1, 5, 0, 6, 7}) {
      if (costs[r] <= best + kLikelihoodMargin) return r;
    }
    return 0;
  }

  float noise(int choice, const Sums& correction) const {
    const float squares = max(plus(correction).first.squares[choice], 0.F);
    return sqrt(ratio(squares, terms_) + rewards.variance / square(terms_ + 1));
  }

  Vec radii(Vec widths) const {
    const float least = 1 / max(rewards.size, 1.F);
    const float usual = novelty_ + least;
    const Vec neglect = log(max(square(widths) / (1 + square(widths)) / usual, 1.F));
    return sqrt(square(kRadius) + neglect + kFixedArmsBonus * least / usual);
  }

  float truncated(float reward) const {
    const bool is_known = rewards.size >= kFewest && rewards.variance > 0;
    const float bound =
        is_known ? 2 * sqrt(rewards.variance * max(rewards.size, square(kFewest))) : kLargest;
    if (!std::isfinite(reward)) return reward;
    return min(max(reward, min(rewards.mean - bound, lowest_)),
               max(rewards.mean + bound, highest_));
  }

  // A model's first round only sets its intercept, and so is no `term` of the sums.
  void record(float reward, float novelty, bool is_term, const Sums& more) {
    if (is_term) {
      novelty_ += min(4 / (terms_ + 1), 1.F) * (novelty - novelty_);
      terms_ += 1;
    }
    rewards.add(reward);
    Extremes<float> grown = extremes();
    grown.add(reward);
    lowest_ = grown.lowest;
    low_ = grown.low;
    high_ = grown.high;
    highest_ = grown.highest;
    const auto [sums, carry] = plus(more);
    store(sums_, sums);
    store(carry_, carry);
  }

  // The factor that truncates an early wild reward after the fact, and the middle of the others.
  std::pair<float, float> late_truncation(float mean, float count) const {
    const float inner = extremes().inner_range();
    const float middle = low_ + inner / 2;
    const bool is_outside = rewards.size >= kFewest && inner > 0 && abs(mean - middle) > 2 * inner;
    float wild = is_outside ? abs(mean - middle) * count : 0;
    if (extremes().have_wild(rewards.size)) wild = extremes().overshoot();
    if (wild > kOvershoot * inner) return {kOvershoot * inner / wild, middle};
    return {1, 0};
  }

  void forget_wild() {
    const auto [factor, middle] = late_truncation(rewards.mean, rewards.size);
    if (!(factor < 1)) return;
    store(sums_, square(factor) * load<Ridges>(sums_));
    store(carry_, square(factor) * load<Ridges>(carry_));
    rewards.mean = middle + factor * (rewards.mean - middle);
    rewards.variance *= square(factor);
    const float most = kOvershoot * extremes().inner_range();
    lowest_ = max(lowest_, low_ - most);
    highest_ = min(highest_, high_ + most);
  }

  const Moments rewards;

 private:
  static constexpr float kLikelihoodMargin = 2.5;
  static constexpr float kOvershoot = 4;
  static constexpr float kRadius = 0.5;
  static constexpr float kFixedArmsBonus = 5;

  Extremes<float> extremes() const { return {lowest_, low_, high_, highest_}; }

  // The sums with more in them, and their compensation.
  std::pair<Sums, Sums> plus(const Sums& more) const {
    auto sums = load<Sums>(sums_);
    auto carry = load<Sums>(carry_);
    compensated_add(sums.squares, carry.squares, more.squares);
    compensated_add(sums.logs, carry.logs, more.logs);
    return {sums, carry};
  }

  float* const& sums_;
  float* const& carry_;
  float& terms_;
  float& novelty_;
  float& lowest_;
  float& low_;
  float& high_;
  float& highest_;
};

}  // namespace jaxsketch::self_tuning

// A stretch of rounds for one run: each choice, its outcome, and what is learnt from it.
// See `_simulation/_advance.py` and `_records.py`, and `policies/choice.py`.
#pragma once

#include "call.h"
#include "protocols.h"

namespace jaxsketch {

// The allowed arm with the highest score, or -1. Scores within rounding of it are tied.
inline int best_arm(uint32_t seed, const float* scores, int count) {
  float best = -kInfinity;
  for (int k = 0; k < count; ++k) best = max(best, scores[k]);
  const float least = std::isfinite(best) ? best - 16 * kEpsilon * abs(best) : best;
  int chosen = -1;
  int tied = 0;
  for (int k = 0; k < count; ++k) {
    chosen = scores[k] >= least ? k : chosen;
    tied += scores[k] >= least ? 1 : 0;
  }
  uint32_t highest = 0;
  for (int k = 0; tied > 1 && k < count; ++k) {
    const uint32_t ticket = mix(seed, k) | 1;
    if (scores[k] >= least && ticket > highest) {
      highest = ticket;
      chosen = k;
    }
  }
  return chosen;
}

class Stretch {
 public:
  Stretch(const Call& call, const Shape& shape, Estimator& estimator)
      : estimator_(estimator),
        length_(shape.rounds),
        count_(shape.arms),
        noise_length_(shape.is_thompson ? estimator.noise_length() : 0),
        clock_(call.input<int32_t>("clock", {3})),
        period_(call.input<int32_t>("period")),
        beta_(call.input<float>("beta")),
        rows_(call.optional<int32_t>("rows", {length_, count_})),
        rewards_(call.input<float>("rewards", {length_, count_})),
        expected_(call.optional<float>("expected", {length_, count_})),
        mask_(call.optional<uint8_t>("mask", {length_, count_})),
        shown_(call.optional<uint8_t>("shown", {length_, count_})),
        seeds_(call.input<uint32_t>("seeds", {length_})),
        noise_(shape.is_thompson ? call.input<float>("noise", {length_, noise_length_})
                                 : Array<float>()),
        actions_(call.output<int32_t>("action", {length_})),
        outcomes_(call.output<float>("outcomes", {kOutcomes, length_})),
        scores_(count_),
        widths_(count_),
        draw_(noise_length_) {}

  // The clock holds the number of the stretch's first round, and those to start at and stop before.
  void play(int64_t run, Arms arms) {
    const int32_t* clock = clock_.of(run);
    const int begin = bounded(int64_t{clock[1]} - clock[0], length_ + 1);
    const int end = bounded(int64_t{clock[2]} - clock[0], length_ + 1);
    const int32_t period = *period_.of(run);
    const float beta = *beta_.of(run);
    const int32_t* rows = rows_.of(run);
    const float* rewards = rewards_.of(run);
    const float* expected = expected_.of(run);
    const uint8_t* mask = mask_.of(run);
    const uint8_t* shown = shown_.of(run);
    const uint32_t* seeds = seeds_.of(run);
    const float* noise = noise_.of(run);
    int32_t* actions = actions_.of(run);
    const Matrix outcomes{outcomes_.of(run), kOutcomes, length_, length_};
    std::fill_n(actions, length_, -1);
    std::fill_n(outcomes.data, ptrdiff_t{kOutcomes} * length_, 0.F);

    int64_t until_due = period > 0 ? period - (int64_t{clock[0]} + begin) % period : -1;
    for (int t = begin; t < end; ++t) {
      arms.first = int64_t{t} * count_;
      if (mask != nullptr) arms.mask = mask + arms.first;
      if (rows != nullptr) {
        arms.rows = rows + arms.first + count_;
        if (t + 1 < end) prefetch(arms);
        arms.rows -= count_;
      }
      const bool are_finite =
          score(arms, noise == nullptr ? nullptr : noise + ptrdiff_t{t} * noise_length_, beta);
      const int action = estimator_.is_invalid() ? -1 : best_arm(seeds[t], scores_, count_);
      const bool is_shown = action >= 0 && (shown == nullptr || shown[arms.first + action] != 0);
      const float reward = is_shown ? rewards[arms.first + action] : 0;
      const auto [regret, uniform] =
          regret_of(arms, action, expected == nullptr ? nullptr : expected + arms.first);
      const bool is_valid = are_finite && std::isfinite(reward) &&
                            (expected == nullptr || std::isfinite(regret)) &&
                            (action >= 0 || !allows_any(arms));
      actions[t] = action;
      outcomes[kReward][t] = reward;
      outcomes[kRegret][t] = regret;
      outcomes[kFailed][t] = is_valid ? 0 : 1;
      outcomes[kUniformReward][t] = uniform;
      outcomes[kObserved][t] = is_shown ? 1 : 0;
      if (is_shown) estimator_.append(arms, action, reward);
      if (--until_due == 0) {
        estimator_.compact();
        until_due = period;
      }
    }
  }

 private:
  enum Outcome : uint8_t { kReward, kRegret, kFailed, kUniformReward, kObserved, kOutcomes };

  // The processor follows a long row by itself, once it has its start.
  static ALWAYS_INLINE void prefetch(const Arms& arms) {
    for (int k = 0; k < arms.count; ++k) {
      const float* row = arms.table + arms.offset(k);
      for (int j = 0; j < std::min(arms.entries, 256); j += 16) __builtin_prefetch(row + j, 0, 2);
    }
  }

  static bool allows_any(const Arms& arms) {
    for (int k = 0; k < arms.count; ++k) {
      if (arms.allows(k)) return true;
    }
    return false;
  }

  // Writes the scores, with NaN for an arm that cannot be chosen. Says whether all were finite.
  bool score(const Arms& arms, const float* noise, float beta) {
    if (noise == nullptr) {
      estimator_.believe(arms, scores_, widths_);
    } else {
      copy_padded(noise, noise_length_, draw_);
      estimator_.sample(arms, draw_, beta, scores_);
    }
    Ints has_fault{};
    for (int k = 0; k < count_; k += kLanes) {
      const Vec first = load(scores_ + k);
      const Ints is_usable = abs(first) < kInfinity;
      const Vec whole = noise == nullptr ? first + beta * load(widths_ + k) : first;
      store(scores_ + k, where(is_usable, whole, kNaN));
      has_fault |= ~is_usable & (lane_numbers() + k < count_);
    }
    if (arms.mask == nullptr && !any(has_fault)) return true;
    bool are_finite = true;
    for (int k = 0; k < count_; ++k) {
      if (!arms.allows(k)) {
        scores_[k] = kNaN;
      } else if (std::isnan(scores_[k])) {
        are_finite &= arms.is_finite(k);
      }
    }
    return are_finite;
  }

  // The regret, and the mean reward of uniform play.
  static std::pair<float, float> regret_of(const Arms& arms, int action, const float* expected) {
    if (expected == nullptr) return {kNaN, kNaN};
    float best = -kInfinity;
    float total = 0;
    int allowed = 0;
    for (int k = 0; k < arms.count; ++k) {
      if (!arms.allows(k)) continue;
      best = max(best, expected[k]);
      total += expected[k];
      ++allowed;
    }
    const float regret = std::isnan(total) ? kNaN : best - expected[std::max(action, 0)];
    return {action < 0 ? 0 : regret, total / static_cast<float>(std::max(allowed, 1))};
  }

  Estimator& estimator_;
  const int length_;
  const int count_;
  const int noise_length_;
  const Array<int32_t> clock_;
  const Array<int32_t> period_;
  const Array<float> beta_;
  const Array<int32_t> rows_;
  const Array<float> rewards_;
  const Array<float> expected_;
  const Array<uint8_t> mask_;
  const Array<uint8_t> shown_;
  const Array<uint32_t> seeds_;
  const Array<float> noise_;
  const Array<int32_t> actions_;
  const Array<float> outcomes_;
  Vector scores_;
  Vector widths_;
  Vector draw_;
};

}  // namespace jaxsketch

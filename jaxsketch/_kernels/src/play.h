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

struct Outcome {
  int action;
  bool is_shown;
  float reward;
};

// One run's stretch: what each round offers, and the record of what came of it.
class Rounds {
 public:
  void offer(int t) {
    arms.first = int64_t{t} * arms.count;
    if (mask_ != nullptr) arms.mask = mask_ + arms.first;
    if (rows_ != nullptr) arms.rows = rows_ + arms.first;
  }

  // Fetches the next round's arms. The processor follows a long row by itself, from its start.
  ALWAYS_INLINE void prefetch(int t) const {
    for (int k = arms.count; rows_ != nullptr && t + 1 < end && k < 2 * arms.count; ++k) {
      const float* row = arms.table + arms.offset(k);
      for (int j = 0; j < std::min(arms.entries, 256); j += 16) __builtin_prefetch(row + j, 0, 2);
    }
  }

  // Null unless the policy samples.
  float* noise(int t) const { return noise_.data == nullptr ? nullptr : noise_[t]; }

  // Chooses and records. `has_fault` says that some score is NaN, since it was not finite.
  Outcome choose(int t, float* scores, bool has_fault, bool is_invalid) const {
    const bool are_finite = (arms.mask == nullptr && !has_fault) || screen(scores);
    const int action = is_invalid ? -1 : best_arm(seeds_[t], scores, arms.count);
    const bool is_shown = action >= 0 && (shown_ == nullptr || shown_[arms.first + action] != 0);
    const float reward = is_shown ? rewards_[arms.first + action] : 0;
    const auto [regret, uniform] = regret_of(action);
    const bool is_valid = are_finite && std::isfinite(reward) &&
                          (expected_ == nullptr || std::isfinite(regret)) &&
                          (action >= 0 || !allows_any());
    actions_[t] = action;
    records_[kReward][t] = reward;
    records_[kRegret][t] = regret;
    records_[kFailed][t] = is_valid ? 0 : 1;
    records_[kUniformReward][t] = uniform;
    records_[kObserved][t] = is_shown ? 1 : 0;
    return {action, is_shown, reward};
  }

  // It counts a round, so it is asked once after each.
  bool ends_block() {
    if (--until_due_ != 0) return false;
    until_due_ = period_;
    return true;
  }

  int begin = 0;
  int end = 0;
  float beta = 0;
  Arms arms;  // Those that were last offered.

 private:
  friend class Stretch;
  enum Record : uint8_t { kReward, kRegret, kFailed, kUniformReward, kObserved, kRecords };

  bool allows_any() const {
    for (int k = 0; k < arms.count; ++k) {
      if (arms.allows(k)) return true;
    }
    return false;
  }

  // Gives the masked arms a score of NaN, and says whether all the others are finite.
  bool screen(float* scores) const {
    bool are_finite = true;
    for (int k = 0; k < arms.count; ++k) {
      if (!arms.allows(k)) {
        scores[k] = kNaN;
      } else if (std::isnan(scores[k])) {
        are_finite &= arms.is_finite(k);
      }
    }
    return are_finite;
  }

  // The regret, and the mean reward of uniform play.
  std::pair<float, float> regret_of(int action) const {
    if (expected_ == nullptr) return {kNaN, kNaN};
    const float* expected = expected_ + arms.first;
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

  int32_t period_ = 0;
  int64_t until_due_ = 0;
  const int32_t* rows_ = nullptr;
  const float* rewards_ = nullptr;
  const float* expected_ = nullptr;
  const uint8_t* mask_ = nullptr;
  const uint8_t* shown_ = nullptr;
  const uint32_t* seeds_ = nullptr;
  Matrix noise_;
  int32_t* actions_ = nullptr;
  Matrix records_;
};

// The stretches of a call's runs.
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
        outcomes_(call.output<float>("outcomes", {Rounds::kRecords, length_})),
        scores_(count_),
        widths_(count_),
        draw_(noise_length_) {}

  // The clock holds the number of the stretch's first round, and those to start at and stop before.
  Rounds open(int64_t run, const Arms& table) const {
    const int32_t* clock = clock_.of(run);
    Rounds rounds;
    rounds.begin = bounded(int64_t{clock[1]} - clock[0], length_ + 1);
    rounds.end = bounded(int64_t{clock[2]} - clock[0], length_ + 1);
    rounds.beta = *beta_.of(run);
    rounds.arms = table;
    const int32_t period = rounds.period_ = *period_.of(run);
    rounds.until_due_ = period > 0 ? period - (int64_t{clock[0]} + rounds.begin) % period : -1;
    rounds.rows_ = rows_.of(run);
    rounds.rewards_ = rewards_.of(run);
    rounds.expected_ = expected_.of(run);
    rounds.mask_ = mask_.of(run);
    rounds.shown_ = shown_.of(run);
    rounds.seeds_ = seeds_.of(run);
    rounds.noise_ = {noise_.of(run), length_, noise_length_, noise_length_};
    rounds.actions_ = actions_.of(run);
    rounds.records_ = {outcomes_.of(run), Rounds::kRecords, length_, length_};
    std::fill_n(rounds.actions_, length_, -1);
    std::fill_n(rounds.records_.data, ptrdiff_t{Rounds::kRecords} * length_, 0.F);
    return rounds;
  }

  void play(int64_t run, const Arms& table) {
    Rounds rounds = open(run, table);
    for (int t = rounds.begin; t < rounds.end; ++t) {
      rounds.offer(t);
      rounds.prefetch(t);
      const bool has_fault = score(rounds.arms, rounds.noise(t), rounds.beta);
      const Outcome outcome = rounds.choose(t, scores_, has_fault, estimator_.is_invalid());
      if (outcome.is_shown) estimator_.append(rounds.arms, outcome.action, outcome.reward);
      if (rounds.ends_block()) estimator_.compact();
    }
  }

 private:
  // Writes the scores, with NaN for those that are not finite, and says whether there are any such.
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
    return any(has_fault);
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

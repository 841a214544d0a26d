// Ridge regression with V = D + B'B, at eight ridges. See `estimators/_self_tuning/_regression.py`.
#pragma once

#include "../protocols.h"
#include "factorisations.h"

namespace jaxsketch::self_tuning {

// What the ridge that plays makes of one centred row.
struct Projection {
  float mean;
  float leverage;
  float* whitened;
};

class Regression {
 public:
  explicit Regression(State& state)
      : dim(state.call().length("model.regression.loadings")),
        size(state.call().length("model.regression.loadings", 1)),
        block(state.call().length("model.regression.block.weights")),
        kept(size - block),
        loadings(state.matrix("model.regression.loadings", dim, size)),
        diagonal(state.vector("model.regression.diagonal", dim)),
        scales(state.vector("model.regression.scales", dim, 1)),
        decay(state.real("model.regression.decay")),
        inverse(state.vector("model.regression.posterior.inverse", dim)),
        playing(dim),
        weights_(state.reals("model.regression.weights", {dim, kRidges})),
        choice_(state.integer("model.regression.choice")),
        filled_(state.integer("model.regression.filled")),
        targets_(state.reals("model.regression.block.targets", {kRidges, block})),
        variances_(state.reals("model.regression.block.variances", {kRidges, block})),
        counts_(state.reals("model.regression.block.weights", {block})),
        factor_(state.matrix("model.regression.posterior.factor", size, size)),
        steps_(state.vector("model.regression.posterior.steps", size)),
        mixing_(state.reals("mixing", {block, std::max(kept, 0)})),
        border_(size) {
    Call::check(dim >= 1 && block >= 1 && kept >= 0, "model.regression.loadings");
  }

  int choice() const { return bounded(choice_, kRidges); }
  int used() const { return kept + bounded(filled_, block + 1); }  // The rows of B.
  Ridges weights(int column) const { return load<Ridges>(weights_ + ptrdiff_t{column} * kRidges); }

  void set_weights(int column, Ridges values) const {
    store(weights_ + ptrdiff_t{column} * kRidges, values);
    playing[column] = values[choice()];
  }

  void find_playing_weights() const {
    const float* chosen = weights_ + choice();
    for (ptrdiff_t j = 0; j < dim; ++j) playing[j] = chosen[j * kRidges];
  }

  // Turns rows of B D⁻¹x into rows of U'B D⁻¹x, of which only the first `used()` are not 0.
  void whiten(const Matrix& products, const Matrix& out) const {
    out.top(products.rows).right_of(padded(used())).clear();
    multiply(products, factor_.top(used()).left(used()), out);
  }

  // `whole` is x'D⁻¹x, and `expected` is the product of x with `playing`.
  Projection projection(float* whitened, float whole, float expected) const {
    const float leverage = max(whole - squared_norm(whitened, size), kEpsilon * whole);
    return {expected + dot(whitened, steps_, size), leverage, whitened};
  }

  // Each ridge's product with a row.
  Ridges expected(const float* row) const {
    Ridges totals[2] = {};
    for (int j = 0; j + 1 < dim; j += 2) {
      totals[0] += row[j] * weights(j);
      totals[1] += row[j + 1] * weights(j + 1);
    }
    if (dim % 2 != 0) totals[0] += row[dim - 1] * weights(dim - 1);
    return totals[0] + totals[1];
  }

  void add(const float* row, const Projection& projection, Ridges targets, Ridges variances) {
    const int place = bounded(filled_, block);
    const int slot = kept + place;
    const float deviation = sqrt(1 + projection.leverage);
    times_vector(factor_.top(slot).left(slot), projection.whitened, border_);
    for (int i = 0; i < slot; ++i) factor_[i][slot] = -border_[i] / deviation;
    factor_[slot][slot] = 1 / deviation;
    const float error = targets[choice()] - projection.mean;
    steps_[slot] = error * deviation / (square(deviation) + variances[choice()]);
    const Matrix column = loadings.right_of(slot);
    for (int j = 0; j < dim; ++j) *column[j] = row[j];
    for (ptrdiff_t r = 0; r < kRidges; ++r) {
      targets_[r * block + place] = targets[r];
      variances_[r * block + place] = variances[r];
    }
    counts_[place] = 1;
    filled_ = place + 1;
  }

  // As if the column had always been 0.
  void clear(int column) const {
    loadings.row(column).clear();
    diagonal[column] = 0;
    set_weights(column, Ridges{});
  }

  // As if every reward had been multiplied by `factor`.
  void scale_rewards(float factor) const {
    for (int j = 0; j < dim; ++j) set_weights(j, factor * weights(j));
    for (ptrdiff_t i = 0; i < ptrdiff_t{kRidges} * block; ++i) targets_[i] *= factor;
  }

  // Makes the posterior afresh, for these scales of the columns.
  void factorise(const float* columns) {
    const int count = used();
    const Matrix rows = loadings.left(count);
    const Vector lengths(dim);
    const float least = least_ridge(rows, columns, lengths);
    for (int j = 0; j < dim; j += kLanes) {
      const Vec own = load(columns + j);
      const Vec entries = max(kGrid[choice()] * decay * own + load(diagonal + j), least * own);
      store(inverse + j, where(lane_numbers() + j < dim, 1 / entries, 0.F));
    }
    const Storage gram(count, count);
    const Storage lower(count, count);
    weighted_gram(rows, inverse, gram);
    for (int i = 0; i < count; ++i) gram[i][i] += 1;
    inverse_cholesky(gram, lower);
    factor_.clear();
    for (int i = 0; i < count; ++i) {
      for (int k = 0; k <= i; ++k) factor_[k][i] = lower[i][k];
    }
    as_row(steps_, size).clear();
    if (count == kept) return;
    multiply(as_row(playing, dim), rows, as_row(border_, count));
    for (int i = kept; i < count; ++i) {
      const ptrdiff_t place = ptrdiff_t{choice()} * block + i - kept;
      add_multiple(steps_, (targets_[place] - border_[i]) / (1 + variances_[place]), factor_[i],
                   size);
    }
  }

  // Learns the block at every ridge, for new scales, and shrinks B. Returns what the block adds
  // to the evidence. The caller then chooses a ridge, and factorises.
  Sums refit(const float* columns) {
    const Storage changes(dim, kRidges);
    Ridges leverages = move_to_new_ridges(columns, changes);
    const Storage gram(size, size);
    weighted_gram(loadings, inverse, gram);
    float trace = 0;
    for (int i = 0; i < size; ++i) trace += gram[i][i];
    Ridges multiples = where(leverages > 0.F, ratio(leverages, leverages[choice()]), 1.F);
    multiples /= max(multiples * trace * kLeastDiagonal, 1.F);
    const Sums sums = learn_block(gram, multiples, changes);
    shrink(gram, trace);
    copy(as_row(columns, dim), as_row(scales, dim));
    decay = 1;
    filled_ = 0;
    std::fill_n(targets_, ptrdiff_t{kRidges} * block, 0.F);
    std::fill_n(variances_, ptrdiff_t{kRidges} * block, 0.F);
    std::fill_n(counts_, block, 0.F);
    return sums;
  }

  void choose(int ridge) {
    choice_ = ridge;
    find_playing_weights();
  }

  const int dim;
  const int size;
  const int block;
  const int kept;
  const Matrix& loadings;
  float* const& diagonal;
  float* const& scales;
  float& decay;
  float* const& inverse;
  const Vector playing;  // The weights of the ridge that plays, side by side.

 private:
  static constexpr float kLeastDiagonal = 100 * kEpsilon;
  static constexpr float kShift = 1e-6F;

  // The multiple of `columns` that D must exceed. It also writes each column's squares in B.
  float least_ridge(const Matrix& rows, const float* columns, float* lengths) const {
    row_dots(rows, rows, lengths);
    return kLeastDiagonal *
           sum_over(dim, [&](int j) { return load(lengths + j) / load(columns + j); });
  }

  // Gives the weights their new ridges, and leaves 1 / D of the one that plays in `inverse`.
  // Returns each ridge's sum of leverages.
  Ridges move_to_new_ridges(const float* columns, const Matrix& changes) const {
    const Vector lengths(dim);
    const float least = least_ridge(loadings, columns, lengths);
    Ridges leverages{};
    for (int j = 0; j < dim; ++j) {
      const float old = scales[j] > 0 ? decay * scales[j] : columns[j];
      const Ridges inverses = 1 / max(kGrid * columns[j] + diagonal[j], least * columns[j]);
      const Ridges change = kGrid * (old - columns[j]) * weights(j) * inverses;
      store(changes[j], change);
      set_weights(j, weights(j) + change);
      inverse[j] = inverses[choice()];
      leverages += (diagonal[j] + lengths[j]) * inverses;
    }
    return leverages;
  }

  // Each ridge's D is taken as a multiple of the playing one's, so that all share `gram`.
  Sums learn_block(const Matrix& gram, Ridges multiples, const Matrix& changes) const {
    // A kept row paid what the old weights expected of it.
    const Storage moved(kRidges, size);
    const Storage expected(kRidges, size);
    const int first = kept / kLanes * kLanes;
    multiply(transposed(changes), loadings.left(kept), moved);
    multiply({weights_, kRidges, 1, kRidges}, loadings.right_of(first), expected.right_of(first));

    Factors factors(size);
    std::vector<Ridges> errors(size);
    for (int i = 0; i < size; ++i) {
      for (int k = 0; k <= i; ++k) factors.row(i)[k] = multiples * gram[i][k];
      for (int r = 0; r < kRidges; ++r) {
        const ptrdiff_t place = ptrdiff_t{r} * block + i - kept;
        factors.row(i)[i][r] += i < kept ? 1 : 1 + variances_[place];
        errors[i][r] = i < kept ? -moved[r][i] : targets_[place] - expected[r][i];
      }
    }
    factors.factorise();
    factors.solve(errors.data());
    Sums sums{};
    for (int i = kept; i < size; ++i) {
      if (!(counts_[i - kept] > 0)) continue;
      sums.squares += square(errors[i]);
      for (int r = 0; r < kRidges; ++r) {
        sums.logs[r] += 2 * counts_[i - kept] * std::log(factors.row(i)[i][r]);
      }
    }
    factors.solve_transposed(errors.data());
    const Storage steps(size, kRidges);
    for (int i = 0; i < size; ++i) store(steps[i], multiples * errors[i]);
    multiply(loadings, steps, changes);
    for (int j = 0; j < dim; ++j)
      set_weights(j, weights(j) + inverse[j] * load<Ridges>(changes[j]));
    return sums;
  }

  // One step of subspace iteration finds the strong rows. The others go to the diagonal.
  void shrink(const Matrix& gram, float trace) const {
    for (int i = 0; i < size; ++i) {
      for (int k = 0; k < size; k += kLanes) store(gram[i] + k, ratio(load(gram[i] + k), trace));
      gram[i][i] += kShift;
    }
    multiply({mixing_, kept, 1, kept}, gram.below(kept), gram, Into::kAdd);
    const Storage rows(size, size);
    const Storage rotation(size, size);
    orthogonal_factor(gram.top(kept), rows);
    for (int i = 0; i < size; ++i) {
      for (int k = 0; k < size; ++k) rotation[k][i] = rows[i][k];
    }
    const Storage rotated(4 * detail::kTileRows, size);
    for (int first = 0; first < dim; first += rotated.rows) {
      const Matrix part = loadings.below(first).top(std::min(rotated.rows, dim - first));
      multiply(part, rotation, rotated);
      for (int j = 0; j < part.rows; ++j) {
        diagonal[first + j] += sum_over(size, [&](int i) {
          const Ints is_kept = lane_numbers() + i < kept;
          store(part[j] + i, where(is_kept, load(rotated[j] + i), 0.F));
          return where(is_kept, 0.F, square(load(rotated[j] + i)));
        });
      }
    }
  }

  float* const& weights_;
  int32_t& choice_;
  int32_t& filled_;
  float* const& targets_;
  float* const& variances_;
  float* const& counts_;
  const Matrix& factor_;
  float* const& steps_;
  float* const& mixing_;  // What the iteration starts with of the block's rows.
  Vector border_;
};

}  // namespace jaxsketch::self_tuning

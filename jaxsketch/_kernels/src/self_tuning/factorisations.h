// The small dense factorisations of a refit.
#pragma once

#include "../matrix.h"
#include "evidence.h"

namespace jaxsketch::self_tuning {

// out = A' diag(weights) A, for a tall A. `out` must start as zeros.
inline void weighted_gram(const Matrix& a, const float* weights, const Matrix& out) {
  constexpr int kPanel = 64;
  const Storage scaled(kPanel, a.columns);
  for (int j = 0; j < a.rows; j += kPanel) {
    const Matrix panel = a.below(j).top(std::min(kPanel, a.rows - j));
    for (int k = 0; k < panel.rows; ++k) {
      for (int i = 0; i < a.columns; i += kLanes) {
        store(scaled[k] + i, weights[j + k] * load(panel[k] + i));
      }
    }
    for (int i = 0; i < a.columns; i += detail::kTileRows) {  // Only the lower triangle.
      const int end = std::min(i + detail::kTileRows, a.columns);
      multiply(transposed(scaled.left(end).right_of(i)), panel.left(end), out.below(i), Into::kAdd);
    }
  }
  for (int i = 0; i < a.columns; ++i) {
    for (int k = 0; k < i; ++k) out[k][i] = out[i][k];
  }
}

// Writes the inverse of L, where LL' is `matrix`, to zeros. The matrix is overwritten.
inline void inverse_cholesky(const Matrix& matrix, const Matrix& inverse) {
  const int size = matrix.rows;
  for (int k = 0; k < size; ++k) {
    const float factor = 1 / sqrt(matrix[k][k]);
    inverse[k][k] = 1;
    scale(matrix[k], factor, size);
    scale(inverse[k], factor, k + 1);
    for (int i = k + 1; i < size; ++i) {
      const int first = i / kLanes * kLanes;
      add_multiple(matrix[i] + first, -matrix[k][i], matrix[k] + first, size - first);
      add_multiple(inverse[i], -matrix[k][i], inverse[k], k + 1);
    }
  }
}

// The Cholesky factors L of eight matrices, each in its own lane.
class Factors {
 public:
  explicit Factors(int size) : size_(size), entries_(static_cast<size_t>(size) * (size + 1) / 2) {}

  Ridges* row(int i) { return entries_.data() + ptrdiff_t{i} * (i + 1) / 2; }

  // Replaces the matrices' lower triangles by their factors.
  void factorise() {
    for (int k = 0; k < size_; ++k) {
      Ridges* pivot = row(k);
      pivot[k] = sqrt(pivot[k] - product(pivot, pivot, k));
      const Ridges inverse = 1 / pivot[k];
      for (int i = k + 1; i < size_; ++i) {
        row(i)[k] = (row(i)[k] - product(row(i), pivot, k)) * inverse;
      }
    }
  }

  void solve(Ridges* values) {
    for (int i = 0; i < size_; ++i)
      values[i] = (values[i] - product(row(i), values, i)) / row(i)[i];
  }

  void solve_transposed(Ridges* values) {
    for (int i = size_; i-- > 0;) {
      values[i] /= row(i)[i];
      for (int k = 0; k < i; ++k) values[k] -= row(i)[k] * values[i];
    }
  }

 private:
  static Ridges product(const Ridges* a, const Ridges* b, int count) {
    Ridges totals[4] = {};
    int j = 0;
    for (; j + 4 <= count; j += 4) {
      UNROLLED for (int l = 0; l < 4; ++l) totals[l] += a[j + l] * b[j + l];
    }
    for (; j < count; ++j) totals[0] += a[j] * b[j];
    return (totals[0] + totals[1]) + (totals[2] + totals[3]);
  }

  const int size_;
  std::vector<Ridges> entries_;
};

// Householder's QR of the transpose of `rows`, which is overwritten. Writes the whole Q', as rows,
// to zeros, with the signs that make the diagonal of R positive.
inline void orthogonal_factor(const Matrix& rows, const Matrix& out) {
  const int size = rows.columns;
  const Vector along(size);
  std::vector<float> signs(size, 1);
  // Applies I - vv' to each row, where v is zero before entry k.
  const auto reflect = [&](const Matrix& matrix, const float* reflector, int k) {
    const int first = k / kLanes * kLanes;
    const Matrix part = matrix.right_of(first);
    times_vector(part, reflector + first, along);
    for (int i = 0; i < part.rows; ++i) {
      add_multiple(part[i], -along[i], reflector + first, part.columns);
    }
  };
  for (int k = 0; k < rows.rows; ++k) {
    float* reflector = rows[k];
    std::fill_n(reflector, k, 0.F);
    const float length = sqrt(squared_norm(reflector, size));
    signs[k] = reflector[k] < 0 ? 1 : -1;
    reflector[k] -= signs[k] * length;
    scale(reflector, sqrt(ratio(2.F, squared_norm(reflector, size))), size);
    reflect(rows.below(k + 1), reflector, k);
  }
  for (int i = 0; i < size; ++i) out[i][i] = signs[i];
  for (int k = rows.rows; k-- > 0;) reflect(out.below(k), rows[k], k);
}

}  // namespace jaxsketch::self_tuning

// Matrices whose rows are padded with zeros to whole vectors, and their products.
#pragma once

#include <algorithm>
#include <cstddef>
#include <vector>

#include "simd.h"

namespace jaxsketch {

// A view of rows that something else owns.
struct Matrix {
  float* data = nullptr;
  int rows = 0;
  int columns = 0;
  ptrdiff_t stride = 0;

  float* operator[](int row) const { return data + row * stride; }
  Matrix top(int count) const { return {data, count, columns, stride}; }
  Matrix left(int count) const { return {data, rows, count, stride}; }
  Matrix below(int first) const { return {(*this)[first], rows - first, columns, stride}; }
  Matrix row(int index) const { return below(index).top(1); }
  // `first` must be a multiple of kLanes, unless the result is only read entry by entry.
  Matrix right_of(int first) const { return {data + first, rows, columns - first, stride}; }

  void clear() const {
    for (int i = 0; i < rows; ++i) std::fill_n((*this)[i], padded(columns), 0.F);
  }
};

inline Matrix as_row(const float* values, int count) {
  return {const_cast<float*>(values), 1, count, 0};
}

// A matrix that owns its rows, which start as zeros.
class Storage : public Matrix {
 public:
  Storage(int height, int width) {
    // Rows that are a power of two apart would compete for the same few places in the cache.
    const int step = padded(width) + (width >= 256 && padded(width) % 128 == 0 ? 16 : 0);
    lines_.resize(static_cast<size_t>(height) * step / 16 + 1);
    static_cast<Matrix&>(*this) = {lines_[0].values, height, width, step};
  }
  Storage(const Storage&) = delete;
  Storage& operator=(const Storage&) = delete;

 private:
  struct alignas(64) CacheLine {
    float values[16];
  };
  std::vector<CacheLine> lines_;
};

class Vector {
 public:
  explicit Vector(int length) : storage_(1, length) {}
  operator float*() const { return storage_.data; }

 private:
  Storage storage_;
};

// Copies `count` floats that have no padding, and pads the copy with `padding`.
inline void copy_padded(const float* from, int count, float* to, float padding = 0) {
  if (count % kLanes != 0) store(to + count / kLanes * kLanes, filled(padding));
  if (count < kLanes) {
    std::copy_n(from, count, to);
    return;
  }
  for (int j = 0; j + kLanes < count; j += kLanes) store(to + j, load(from + j));
  store(to + count - kLanes, load(from + count - kLanes));
}

inline void copy(const Matrix& from, const Matrix& to) {
  for (int i = 0; i < from.rows; ++i) {
    for (int j = 0; j < from.columns; j += kLanes) store(to[i] + j, load(from[i] + j));
  }
}

// The sum of `term(j)`, for j = 0, kLanes, ... below `count`.
template <typename Term>
ALWAYS_INLINE float sum_over(int count, Term term) {
  Vec even{};
  Vec odd{};
  int j = 0;
  for (; j + kLanes < count; j += 2 * kLanes) {
    even += term(j);
    odd += term(j + kLanes);
  }
  if (j < count) even += term(j);
  return sum(even + odd);
}

inline float dot(const float* a, const float* b, int count) {
  return sum_over(count, [=](int j) { return load(a + j) * load(b + j); });
}

inline float squared_norm(const float* values, int count) { return dot(values, values, count); }

inline void scale(float* values, float factor, int count) {
  for (int j = 0; j < count; j += kLanes) store(values + j, factor * load(values + j));
}

inline void add_multiple(float* to, float factor, const float* from, int count) {
  for (int j = 0; j < count; j += kLanes) store(to + j, load(to + j) + factor * load(from + j));
}

inline bool is_zero(const Matrix& matrix) {
  Ints found{};
  for (int i = 0; i < matrix.rows; ++i) {
    for (int j = 0; j < matrix.columns; j += kLanes) found |= load(matrix[i] + j) != 0.F;
  }
  return !any(found);
}

// The products of `count` pairs of rows, at most kLanes. A stride of 0 repeats one row.
ALWAYS_INLINE Vec dots(const Matrix& a, const Matrix& b, int count) {
  Vec totals[kLanes] = {};
  for (int j = 0; j < a.columns; j += kLanes) {
    UNROLLED for (int i = 0; i < kLanes; ++i) {
      if (i < count) totals[i] += load(a[i] + j) * load(b[i] + j);
    }
  }
  return sums<kLanes>(totals);
}

// out[i] is the product of row i of `a` with row i of `b`, and is padded with zeros.
inline void row_dots(const Matrix& a, const Matrix& b, float* out) {
  int i = 0;
  for (; i + kLanes <= a.rows; i += kLanes) store(out + i, dots(a.below(i), b.below(i), kLanes));
  if (i < a.rows) store(out + i, dots(a.below(i), b.below(i), a.rows - i));
}

inline void times_vector(const Matrix& matrix, const float* vector, float* out) {
  row_dots(matrix, as_row(vector, matrix.columns), out);
}

// The left factor of a product. It is read entry by entry, so its transpose costs nothing.
struct Left {
  const float* data;
  int rows;
  ptrdiff_t row_step;
  ptrdiff_t column_step;

  Left(const Matrix& matrix) : Left(matrix.data, matrix.rows, matrix.stride, 1) {}
  Left(const float* first, int count, ptrdiff_t down, ptrdiff_t across)
      : data(first), rows(count), row_step(down), column_step(across) {}
};

inline Left transposed(const Matrix& matrix) {
  return {matrix.data, matrix.columns, 1, matrix.stride};
}

// The rows of a tile that is four vectors wide. AVX2 has 16 registers, and AVX-512 has 32.
constexpr int kRowsByFour = kLanes == 16 ? 6 : 3;

enum class Into : uint8_t { kReplace, kAdd, kSubtract };

namespace detail {

// A tile of the result stays in registers.
constexpr int kTileRows = 6;
constexpr int kTileVectors = kLanes == 16 ? 4 : 2;
constexpr int kPanelRows = 64;  // Of the right factor. All tiles use them while they are cached.

// Computes as many tiles as fit from `column` on, and returns the first column that is left.
template <int kRows, int kVectors>
int multiply_tiles(const Left& a, const Matrix& b, const Matrix& out, Into into, int column) {
  const ptrdiff_t row_step = a.row_step;
  const ptrdiff_t column_step = a.column_step;
  const Matrix right = b;  // Copies, which the compiler knows that no store can change.
  const Matrix result = out;
  for (; column + kVectors * kLanes <= padded(right.columns); column += kVectors * kLanes) {
    Vec tile[kRows][kVectors] = {};
    const float* entries = a.data;
    const float* from = right.data + column;
    for (int k = 0; k < right.rows; ++k, entries += column_step, from += right.stride) {
      UNROLLED for (int i = 0; i < kRows; ++i) {
        UNROLLED for (int v = 0; v < kVectors; ++v) {
          tile[i][v] += entries[i * row_step] * load(from + v * kLanes);
        }
      }
    }
    const float sign = into == Into::kSubtract ? -1 : 1;
    UNROLLED for (int i = 0; i < kRows; ++i) {
      UNROLLED for (int v = 0; v < kVectors; ++v) {
        float* to = result[i] + column + v * kLanes;
        store(to, into == Into::kReplace ? tile[i][v] : load(to) + sign * tile[i][v]);
      }
    }
  }
  return column;
}

template <int kRows>
void multiply_rows(const Left& a, const Matrix& b, const Matrix& out, Into into) {
  if constexpr (kRows > 1) {
    if (a.rows < kRows) return multiply_rows<kRows - 1>(a, b, out, into);
  }
  int column = 0;
  if constexpr (kRows <= 2) {  // A small tile would wait for each addition to finish.
    if (b.columns > 8 / kRows * kLanes - kLanes) {
      column = multiply_tiles<kRows, 8 / kRows>(a, b, out, into, column);
    }
  }
  column = multiply_tiles<kRows, kTileVectors>(a, b, out, into, column);
  if constexpr (kTileVectors == 4) {
    column = multiply_tiles<kRows, 3>(a, b, out, into, column);
    column = multiply_tiles<kRows, 2>(a, b, out, into, column);
  }
  if (column < b.columns) multiply_tiles<kRows, 1>(a, b, out, into, column);
}

template <int kRows>
ALWAYS_INLINE void multiply_by_four_rows(const Matrix& a, const float* const* b,
                                         const Matrix& out) {
  if constexpr (kRows > 1) {
    if (a.rows < kRows) return multiply_by_four_rows<kRows - 1>(a, b, out);
  }
  Vec tile[kRows][4] = {};
  for (int j = 0; j < a.columns; j += kLanes) {
    UNROLLED for (int k = 0; k < 4; ++k) {
      const Vec part = load_once(b[k] + j);
      UNROLLED for (int i = 0; i < kRows; ++i) tile[i][k] += load(a[i] + j) * part;
    }
  }
  UNROLLED for (int i = 0; i < kRows; ++i) {
    const Vec totals = sums<4>(tile[i]);
    std::memcpy(out[i], &totals, 4 * sizeof(float));
  }
}

}  // namespace detail

// out = a b, or out ± a b.
inline void multiply(const Left& a, const Matrix& b, const Matrix& out,
                     Into into = Into::kReplace) {
  for (int k = 0; k == 0 || k < b.rows; k += detail::kPanelRows) {
    const Matrix panel = b.below(k).top(std::min(b.rows - k, detail::kPanelRows));
    for (int i = 0; i < a.rows; i += detail::kTileRows) {
      const Left part{a.data + i * a.row_step + k * a.column_step, a.rows - i, a.row_step,
                      a.column_step};
      detail::multiply_rows<detail::kTileRows>(part, panel, out.below(i), into);
    }
    if (into == Into::kReplace) into = Into::kAdd;
  }
}

// out = a b', and zeros in any further columns of `out`.
inline void multiply_by_transpose(const Matrix& a, const Matrix& b, const Matrix& out) {
  for (int i = 0; i < a.rows; ++i) {
    for (int j = b.rows / kLanes * kLanes; j < out.columns; j += kLanes) store(out[i] + j, Vec{});
  }
  for (int k = 0; k < b.rows; k += 4) {
    const float* four[4];
    for (int l = 0; l < 4; ++l) four[l] = b[std::min(k + l, b.rows - 1)];
    const Matrix to = out.right_of(k);
    for (int i = 0; i < a.rows; i += kRowsByFour) {
      detail::multiply_by_four_rows<kRowsByFour>(a.below(i), four, to.below(i));
    }
  }
  for (int j = b.rows; j % 4 != 0; ++j) {
    for (int i = 0; i < a.rows; ++i) out[i][j] = 0;
  }
}

}  // namespace jaxsketch

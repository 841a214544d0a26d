// Small matrices of several runs at once. Each entry is a vector, which has a run in each lane.
//
// At a small d, one run's rows fill few vectors, and its time goes in sums across the lanes and in
// waiting for them. Here nothing is padded, and the lanes never meet.
#pragma once

#include <array>
#include <vector>

#include "../matrix.h"

namespace jaxsketch::lanes {

template <typename T>
using Each = std::array<T, kLanes>;

// A view of entries that something else owns.
struct Matrix {
  Vec* data;
  int rows;
  int columns;
  ptrdiff_t row_step;
  ptrdiff_t column_step = 1;

  Vec* operator[](int row) const { return data + row * row_step; }
  Matrix transposed() const { return {data, columns, rows, column_step, row_step}; }
  Matrix part(int top, int left, int height, int width) const {
    return {data + top * row_step + left * column_step, height, width, row_step, column_step};
  }
  Matrix top(int count) const { return part(0, 0, count, columns); }
  Matrix row(int index) const { return part(index, 0, 1, columns); }
};

// A matrix that owns its entries. Its rows are an odd distance apart, which suits the cache.
class Storage : public Matrix {
 public:
  Storage(int height, int width)
      : Matrix{nullptr, height, width, width | 1}, entries_(height * row_step) {
    data = entries_.data();
  }
  Storage(const Storage&) = delete;
  Storage& operator=(const Storage&) = delete;

 private:
  std::vector<Vec> entries_;
};

// Puts `count` floats from each address into its lane of `to`.
ALWAYS_INLINE void gather(const Each<float*>& from, ptrdiff_t offset, int count, Vec* to) {
  for (int j = 0; j < count && count >= kLanes; j += kLanes) {
    const int first = std::min(j, count - kLanes);
    Vec block[kLanes];
    UNROLLED for (int lane = 0; lane < kLanes; ++lane) block[lane] =
        load(from[lane] + offset + first);
    transpose(block);
    UNROLLED for (int i = 0; i < kLanes; ++i) to[first + i] = block[i];
  }
  for (int j = 0; j < count && count < kLanes; ++j) {
    UNROLLED for (int lane = 0; lane < kLanes; ++lane) to[j][lane] = from[lane][offset + j];
  }
}

// The reverse of `gather`.
ALWAYS_INLINE void scatter(const Vec* from, int count, const Each<float*>& to, ptrdiff_t offset) {
  for (int j = 0; j < count && count >= kLanes; j += kLanes) {
    const int first = std::min(j, count - kLanes);
    Vec block[kLanes];
    UNROLLED for (int i = 0; i < kLanes; ++i) block[i] = from[first + i];
    transpose(block);
    UNROLLED for (int lane = 0; lane < kLanes; ++lane)
        store(to[lane] + offset + first, block[lane]);
  }
  for (int j = 0; j < count && count < kLanes; ++j) {
    UNROLLED for (int lane = 0; lane < kLanes; ++lane) to[lane][offset + j] = from[j][lane];
  }
}

ALWAYS_INLINE Vec dot(const Vec* a, const Vec* b, int count) {
  Vec even{};
  Vec odd{};
  _Pragma("GCC unroll 2") for (int j = 0; j + 1 < count; j += 2) {
    even += a[j] * b[j];
    odd += a[j + 1] * b[j + 1];
  }
  if (count % 2 != 0) even += a[count - 1] * b[count - 1];
  return even + odd;
}

ALWAYS_INLINE Vec squared_norm(const Vec* values, int count) { return dot(values, values, count); }

// Each lane's own row of `rows`, or zeros where it does not count.
inline void pick(const Matrix& rows, Ints index, Ints counts, Vec* out) {
  std::fill_n(out, rows.columns, Vec{});
  for (int k = 0; k < rows.rows; ++k) {
    const Ints is_picked = counts & (index == k);
    for (int j = 0; j < rows.columns; ++j)
      out[j] = (Vec)((Ints)out[j] | (is_picked & (Ints)rows[k][j]));
  }
}

namespace detail {

// Computes as many tiles as fit from `column` on, and then the rest with narrower ones.
template <int kRows, int kColumns>
void multiply_tiles(const Matrix a, const Matrix b, const Matrix out, Into into, int column) {
  for (; column + kColumns <= b.columns; column += kColumns) {
    Vec tile[kRows][kColumns] = {};
    const Vec* left = a.data;
    const Vec* right = b.data + column * b.column_step;
    for (int k = 0; k < b.rows; ++k, left += a.column_step, right += b.row_step) {
      UNROLLED for (int j = 0; j < kColumns; ++j) {
        const Vec entry = load_once(reinterpret_cast<const float*>(right + j * b.column_step));
        UNROLLED for (int i = 0; i < kRows; ++i) tile[i][j] += left[i * a.row_step] * entry;
      }
    }
    const float sign = into == Into::kSubtract ? -1 : 1;
    UNROLLED for (int i = 0; i < kRows; ++i) {
      Vec* to = out[i] + column;
      UNROLLED for (int j = 0; j < kColumns; ++j) {
        to[j] = into == Into::kReplace ? tile[i][j] : to[j] + sign * tile[i][j];
      }
    }
  }
  if constexpr (kColumns > 1) {
    if (column < b.columns) multiply_tiles<kRows, kColumns / 2>(a, b, out, into, column);
  }
}

template <int kRows>
ALWAYS_INLINE void multiply_rows(const Matrix& a, const Matrix& b, const Matrix& out, Into into) {
  if constexpr (kRows > 1) {
    if (a.rows < kRows) return multiply_rows<kRows - 1>(a, b, out, into);
  }
  multiply_tiles<kRows, kRows == 1 ? 8 : 4>(a, b, out, into, 0);
}

}  // namespace detail

// out = a b, or out ± a b.
inline void multiply(const Matrix& a, const Matrix& b, const Matrix& out,
                     Into into = Into::kReplace) {
  for (int i = 0; i < a.rows; i += kRowsByFour) {
    detail::multiply_rows<kRowsByFour>(a.part(i, 0, a.rows - i, a.columns), b, out.row(i), into);
  }
}

}  // namespace jaxsketch::lanes

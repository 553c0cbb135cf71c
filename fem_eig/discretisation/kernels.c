/* The loops over a sparse matrix that take most of a solve's time.
 *
 * PETSc walks a matrix once for every vector, or every four. These walk it once for a whole panel of
 * vectors, whose values for one unknown are first packed side by side and so fill SIMD registers.
 * Blocks are column-major. The compiler's command line defines INDEX as PETSc's integer. */

#include <stddef.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
#define LANES 4      /* Doubles in an AVX register. */
#define MOST_QUADS 4 /* Two matrices' sums then take half of the 16 registers. */
#define AHEAD 640    /* Entries: some twenty rows of P2 in 3-D, to cover the latency of memory. */

typedef double Quad __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

/* Compressed rows, with each row's columns ascending. */
typedef struct {
  INDEX *starts, *columns;
  double *values;
} Rows;

/* Each number of quads gets its own copy of a loop, in which the sums stay in registers. */
#define FOR_WIDTH(width, loop, ...)             \
  switch (((width) + LANES - 1) / LANES) {      \
    case 1: loop(1, __VA_ARGS__); break;        \
    case 2: loop(2, __VA_ARGS__); break;        \
    case 3: loop(3, __VA_ARGS__); break;        \
    default: loop(MOST_QUADS, __VA_ARGS__);     \
  }

/* Ask for the entries that lie AHEAD of a row's, forwards or backwards. The processor's own guesses
 * fail among so many streams, and most of all on half rows. A prefetch past the end is harmless. */
INLINE void prefetch(Rows K, ptrdiff_t row, int direction) {
  for (ptrdiff_t e = K.starts[row]; e < K.starts[row + 1]; e += 16) {
    __builtin_prefetch(K.values + e + direction * AHEAD);
    __builtin_prefetch(K.values + e + direction * AHEAD + 8);
    __builtin_prefetch(K.columns + e + direction * AHEAD);
  }
}

INLINE void read_row(int quads, int width, const double *row, ptrdiff_t height, Quad *to) {
  for (int k = 0; k < quads * LANES; k++) to[k / LANES][k % LANES] = k < width ? row[k * height] : 0;
}

INLINE void write_row(int quads, int width, const Quad *from, double *row, ptrdiff_t height) {
  for (int k = 0; k < quads * LANES; k++)
    if (k < width) row[k * height] = from[k / LANES][k % LANES];
}

INLINE void pack_loop(int quads, int width, ptrdiff_t height, const double *X, Quad *packed) {
  for (ptrdiff_t row = 0; row < height; row++) read_row(quads, width, X + row, height, packed + row * quads);
}

void pack(ptrdiff_t width, ptrdiff_t height, const double *X, Quad *packed) {
  FOR_WIDTH(width, pack_loop, width, height, X, packed)
}

/* Add one row of A x to y and, if paired, that of B x to z. */
INLINE void add_row_products(int quads, int paired, ptrdiff_t row, const Rows *A, const Rows *B,
                             const Quad *packed, Quad *y, Quad *z) {
  for (ptrdiff_t e = A->starts[row], end = A->starts[row + 1]; e < end; e++) {
    const Quad *x = packed + (ptrdiff_t)A->columns[e] * quads;
    for (int q = 0; q < quads; q++) {
      y[q] += A->values[e] * x[q];
      if (paired) z[q] += B->values[e] * x[q];
    }
  }
}

INLINE void multiply_loop(int quads, int paired, int width, ptrdiff_t height, int parts, const Rows *A,
                          const Rows *B, Quad *const *packed, const double *R, double *Y, double *Z) {
  for (ptrdiff_t row = 0; row < height; row++) {
    Quad y[MOST_QUADS] = {0}, z[MOST_QUADS] = {0}, r[MOST_QUADS] = {0};
    prefetch(A[0], row, 1);
    if (paired) prefetch(B[0], row, 1);
    for (int part = 0; part < parts; part++)
      add_row_products(quads, paired, row, A + part, paired ? B + part : NULL, packed[part], y, z);
    if (R) {
      read_row(quads, width, R + row, height, r);
      for (int q = 0; q < quads; q++) y[q] = r[q] - y[q];
    }
    write_row(quads, width, y, Y + row, height);
    if (paired) write_row(quads, width, z, Z + row, height);
  }
}

/* Y = A X, or R - A X if R is given; and Z = B X if B is given, which must have A's pattern.
 * A matrix has one part for the rank's own columns and, in parallel, one for the ghosts. */
void multiply(ptrdiff_t width, ptrdiff_t height, ptrdiff_t parts, const Rows *A, const Rows *B, Quad *own,
              Quad *ghosts, const double *R, double *Y, double *Z) {
  Quad *const packed[] = {own, ghosts};
  if (B) {
    FOR_WIDTH(width, multiply_loop, 1, width, height, parts, A, B, packed, R, Y, Z)
  } else {
    FOR_WIDTH(width, multiply_loop, 0, width, height, parts, A, B, packed, R, Y, Z)
  }
}

/* A block's own rows, column-major, and then its ghost rows, row-major and `stride` apart. */
typedef struct {
  double *own, *ghosts;
  ptrdiff_t height, stride;
} Ghosted;

INLINE double *row_of(Ghosted X, ptrdiff_t row, ptrdiff_t *step) {
  *step = row < X.height ? X.height : 1;
  return row < X.height ? X.own + row : X.ghosts + (row - X.height) * X.stride;
}

/* Set a row of Y to y, or to R - y if R is given. If `adds`, add y or -y to it instead. */
INLINE void store_row(int quads, int width, Quad *y, Ghosted Y, ptrdiff_t row, int adds, const double *R) {
  ptrdiff_t step;
  double *to = row_of(Y, row, &step);
  if (adds || R) {
    Quad old[MOST_QUADS] = {0};
    read_row(quads, width, adds ? to : R + row, step, old);
    for (int q = 0; q < quads; q++) y[q] = R ? old[q] - y[q] : old[q] + y[q];
  }
  write_row(quads, width, y, to, step);
}

INLINE void subdomain_loop(int quads, int paired, int width, ptrdiff_t size, const INDEX *rows,
                           const char *adds, const Rows *A, const Rows *B, Ghosted X, Quad *packed,
                           const double *R, Ghosted Y, Ghosted Z) {
  for (ptrdiff_t i = 0, step; i < size; i++) {
    const double *from = row_of(X, rows[i], &step);
    read_row(quads, width, from, step, packed + i * quads);
  }
  for (ptrdiff_t i = 0; i < size; i++) {
    Quad y[MOST_QUADS] = {0}, z[MOST_QUADS] = {0};
    prefetch(*A, i, 1);
    if (paired) prefetch(*B, i, 1);
    add_row_products(quads, paired, i, A, B, packed, y, z);
    store_row(quads, width, y, Y, rows[i], adds[i], R);
    if (paired) store_row(quads, width, z, Z, rows[i], adds[i], NULL);
  }
}

/* A subdomain's term of `multiply`. Row i of its matrices is rows[i] of the blocks; adds[i] says that the
 * result holds another subdomain's term there already, and is set for every ghost. */
void multiply_subdomain(ptrdiff_t width, ptrdiff_t size, const INDEX *rows, const char *adds, const Rows *A,
                        const Rows *B, Quad *packed, const double *R, const Ghosted *blocks) {
  if (B) {
    FOR_WIDTH(width, subdomain_loop, 1, width, size, rows, adds, A, B, blocks[0], packed, R, blocks[1], blocks[2])
  } else {
    FOR_WIDTH(width, subdomain_loop, 0, width, size, rows, adds, A, B, blocks[0], packed, R, blocks[1], blocks[1])
  }
}

INLINE void relax_loop(int quads, int width, ptrdiff_t height, Rows K, const double *R, double *E, Quad *x) {
  for (ptrdiff_t row = 0; row < height; row++) {
    Quad sum[MOST_QUADS] = {0};
    read_row(quads, width, R + row, height, sum);
    ptrdiff_t e = K.starts[row], end = K.starts[row + 1];
    prefetch(K, row, 1);
    for (; e < end && K.columns[e] < row; e++)
      for (int q = 0; q < quads; q++) sum[q] -= K.values[e] * x[(ptrdiff_t)K.columns[e] * quads + q];
    const double inverse = e < end && K.columns[e] == row && K.values[e] ? 1 / K.values[e] : 0;
    for (int q = 0; q < quads; q++) x[row * quads + q] = inverse * sum[q];
  }
  for (ptrdiff_t row = height - 1; row >= 0; row--) {
    Quad sum[MOST_QUADS] = {0};
    ptrdiff_t e = K.starts[row + 1] - 1, start = K.starts[row];
    prefetch(K, row, -1);
    for (; e >= start && K.columns[e] > row; e--)
      for (int q = 0; q < quads; q++) sum[q] += K.values[e] * x[(ptrdiff_t)K.columns[e] * quads + q];
    const double inverse = e >= start && K.columns[e] == row && K.values[e] ? 1 / K.values[e] : 0;
    for (int q = 0; q < quads; q++) x[row * quads + q] = sum[q] = x[row * quads + q] - inverse * sum[q];
    write_row(quads, width, sum, E + row, height);
  }
}

/* One symmetric Gauss-Seidel step for K E = R, from zero. A row with no diagonal gives zero. */
void relax(ptrdiff_t width, ptrdiff_t height, const Rows *K, const double *R, double *E, Quad *work) {
  FOR_WIDTH(width, relax_loop, width, height, *K, R, E, work)
}

/* Copy to `part`, which has room for all of K, the rows and columns whose new number is not negative.
 * Those flagged as `held`, which includes all the others, keep only their diagonal entry. */
void cut_submatrix(ptrdiff_t height, const Rows *K, const INDEX *numbers, const char *held, const Rows *part) {
  INDEX *start = part->starts, count = *start = 0;
  for (ptrdiff_t row = 0; row < height; row++) {
    if (numbers[row] < 0) continue;
    for (ptrdiff_t e = K->starts[row], end = K->starts[row + 1]; e < end; e++) {
      const INDEX column = K->columns[e];
      part->columns[count] = numbers[column], part->values[count] = K->values[e];
      count += column == row || !(held[row] | held[column]);
    }
    *++start = count;
  }
}

/* |det J| K C K^T on straight cells, where K inverts the Jacobian J, as (cell, a <= b, point).
 * `corners` is (cell, dim + 1, dim). C is symmetric. A row (i, j, k) of `entries` says that C_ij, with i <= j,
 * is coefficient k of `samples`, which is (coefficient, point, cell). */
void pull_back(ptrdiff_t cells, ptrdiff_t dim, ptrdiff_t points, const double *corners, ptrdiff_t count,
               const ptrdiff_t (*entries)[3], const double *samples, double *restrict out) {
  const ptrdiff_t size = dim * (dim + 1) / 2 * points;
  double values[points];
  for (ptrdiff_t cell = 0; cell < cells; cell++, corners += (dim + 1) * dim, out += size) {
    double J[3][3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}, K[3][3];
    for (int i = 0; i < dim; i++)
      for (int a = 0; a < dim; a++) J[i][a] = corners[(a + 1) * dim + i] - corners[i];
    for (int i = 0; i < 3; i++)
      for (int a = 0; a < 3; a++)
        K[a][i] = J[(i + 1) % 3][(a + 1) % 3] * J[(i + 2) % 3][(a + 2) % 3] -
                  J[(i + 1) % 3][(a + 2) % 3] * J[(i + 2) % 3][(a + 1) % 3];
    const double volume = __builtin_fabs(J[0][0] * K[0][0] + J[0][1] * K[1][0] + J[0][2] * K[2][0]);
    for (int k = 0; k < 9; k++) K[k / 3][k % 3] /= volume; /* Its sign cancels. */
    for (ptrdiff_t e = 0; e < size; e++) out[e] = 0;
    for (ptrdiff_t n = 0; n < count; n++) {
      const ptrdiff_t i = entries[n][0], j = entries[n][1];
      for (ptrdiff_t q = 0; q < points; q++) values[q] = samples[(entries[n][2] * points + q) * cells + cell];
      double *to = out;
      for (int a = 0; a < dim; a++)
        for (int b = a; b < dim; b++, to += points) {
          const double factor = volume * (K[a][i] * K[b][j] + (i != j) * K[a][j] * K[b][i]);
          for (ptrdiff_t q = 0; q < points; q++) to[q] += factor * values[q];
        }
    }
  }
}

/* Add each cell's dense matrices to A and B, which have one pattern and hold every entry needed.
 * A negative unknown is left out. */
void add_cells(ptrdiff_t cells, ptrdiff_t size, const INDEX *unknowns, const Rows *A, const Rows *B,
               const double *a, const double *b) {
  int order[size];
  INDEX ascending[size];
  for (; cells--; unknowns += size, a += size * size, b += size * size) {
    int count = 0;
    for (int i = 0; i < size; i++) {
      if (unknowns[i] < 0) continue;
      int j = count++;
      for (; j > 0 && ascending[j - 1] > unknowns[i]; j--)
        ascending[j] = ascending[j - 1], order[j] = order[j - 1];
      ascending[j] = unknowns[i], order[j] = i;
    }
    for (int i = 0; i < count; i++) {
      ptrdiff_t e = A->starts[ascending[i]];
      for (int j = 0; j < count; j++) {
        while (A->columns[e] < ascending[j]) e++;
        A->values[e] += a[order[i] * size + order[j]];
        B->values[e] += b[order[i] * size + order[j]];
      }
    }
  }
}

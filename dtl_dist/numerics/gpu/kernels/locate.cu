// Point location and interpolation in P dimensions, with the float filter of the CPU predicates.
// A query that the filter cannot decide is marked UNDECIDED, and the host settles it exactly.

#define THREAD ((long long)blockIdx.x * blockDim.x + threadIdx.x)
#define UNROLL _Pragma("unroll")

__device__ constexpr int bits_in(int set) { return set ? (set & 1) + bits_in(set >> 1) : 0; }

// Fills minors[SET] and all below: the determinant of the rows in the set, over the leading columns.
template <int SET>
__device__ inline void expand(const double (&rows)[P + 1][P], double* minors) {
    if constexpr (SET > 1) expand<SET - 1>(rows, minors);
    constexpr int column = bits_in(SET) - 1;
    double total = 0.0, sign = 1.0;
    UNROLL for (int k = P; k >= 0; k--) {
        if (SET >> k & 1) {
            total += sign * (rows[k][column] * minors[SET ^ 1 << k]);
            sign = -sign;
        }
    }
    minors[SET] = total;
}

// The volumes with the query, which is the origin of `rows`, in place of each corner.
// Returns the square of a bound on their errors.
__device__ inline double volumes_of(const double (&rows)[P + 1][P], double* volumes) {
    constexpr int ALL = (2 << P) - 1;
    double minors[ALL], longest = 0.0, squared_error = VOLUME_ERROR_FACTOR;
    minors[0] = 1.0;
    expand<ALL - 1>(rows, minors);
    UNROLL for (int k = 0; k <= P; k++) {
        volumes[k] = k & 1 ? -minors[ALL ^ 1 << k] : minors[ALL ^ 1 << k];
        double length = 0.0;
        UNROLL for (int j = 0; j < P; j++) length += rows[k][j] * rows[k][j];
        longest = fmax(longest, length);
    }
    UNROLL for (int j = 0; j < P; j++) squared_error *= longest;
    return squared_error + UNDERFLOW_ERROR;
}

__device__ inline bool precedes(const double* a, const double* b) {
    UNROLL for (int j = 0; j < P; j++) {
        if (a[j] != b[j]) return a[j] < b[j];
    }
    return false;
}

// `queries` is (P, count) and `out` is (fields, count). Each run of HINT_RUN queries starts from one hint.
extern "C" __global__ void locate_and_interpolate(
    long long count, int fields, const double* __restrict__ points, const int* __restrict__ simplices,
    const int* __restrict__ neighbours, const double* __restrict__ psi, const double* __restrict__ queries,
    const int* __restrict__ hints, int* __restrict__ found, double* __restrict__ out) {
    const long long i = THREAD;
    if (i >= count) return;
    double query[P], rows[P + 1][P], volumes[P + 1];
    long long ids[P + 1], cell = hints[i / HINT_RUN];
    UNROLL for (int j = 0; j < P; j++) query[j] = queries[j * count + i];
    found[i] = UNDECIDED;
    for (int steps = 0;; steps++) {
        UNROLL for (int k = 0; k <= P; k++) {
            ids[k] = simplices[cell * (P + 1) + k];
            UNROLL for (int j = 0; j < P; j++) rows[k][j] = points[ids[k] * P + j] - query[j];
        }
        const double squared_error = volumes_of(rows, volumes);
        double least = volumes[0];
        int leave = 0;
        UNROLL for (int k = 1; k <= P; k++) {
            if (volumes[k] < least) least = volumes[k], leave = k;
        }
        if (!(least * least > squared_error) || steps == LONGEST_WALK) return;
        if (least > 0) break;
        cell = neighbours[cell * (P + 1) + leave];
        if (cell == HULL) found[i] = OUTSIDE;
        if (cell < 0) return;
    }
    // Corners in lexicographic order, so that rounding does not depend on the tiling.
    UNROLL for (int pass = 0; pass < P; pass++) {
        UNROLL for (int k = 0; k < P - pass; k++) {
            if (precedes(points + ids[k + 1] * P, points + ids[k] * P)) {
                const long long later = ids[k];
                ids[k] = ids[k + 1], ids[k + 1] = later;
            }
        }
    }
    UNROLL for (int k = 0; k <= P; k++) {
        UNROLL for (int j = 0; j < P; j++) rows[k][j] = points[ids[k] * P + j] - query[j];
    }
    const double squared_error = volumes_of(rows, volumes);
    double total = 0.0;
    UNROLL for (int k = 0; k <= P; k++) total += fabs(volumes[k]);
    if (!(squared_error < WEIGHT_TOLERANCE * total * (WEIGHT_TOLERANCE * total))) return;
    UNROLL for (int k = 0; k <= P; k++) volumes[k] = fabs(volumes[k]) / total;
    for (int field = 0; field < fields; field++) {
        double value = 0.0;
        UNROLL for (int k = 0; k <= P; k++) value += volumes[k] * psi[ids[k] * fields + field];
        out[field * count + i] = value;
    }
    found[i] = (int)cell;
}

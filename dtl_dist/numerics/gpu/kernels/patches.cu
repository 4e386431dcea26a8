// Patches with a sill, in P dimensions: their members, their solves, and what they say of queries; and tangents.
// The arithmetic is that of patches.py, turns.py and quadratic.py in kriging/, in the same order.
//
// What belongs to a patch is stored entry by entry, so that neighbouring threads read neighbouring words.
// A patch of n members has n rows: one for each member but the first, and the last for the mean.

#define THREAD ((long long)blockIdx.x * blockDim.x + threadIdx.x)
#define UNROLL _Pragma("unroll")

template <class Number>
struct Strided {
    Number* data;
    long long stride;
    __device__ Number& operator[](long long entry) const { return data[entry * stride]; }
    __device__ Strided from(long long entry) const { return {data + entry * stride, stride}; }
};
using Column = Strided<double>;

// The entries of one patch, of which there are `most * (P + 2 + 3 * fields) + most * (most + 1) / 2`.
struct Patch {
    Column offsets;  // (P, most): of the rows from the first member, stretched and in spacings
    Column halves;   // half the nugget of each row. The mean has none, and its place holds the first member's
    Column to_first;
    Column fields;   // (fields, 3, most): whitened rises, coefficients, and the patch's own rises at its members
    Column factor;   // Cholesky's, row after row, with the inverses of its diagonal
    int most;

    __device__ Patch(double* entries, long long patches, long long patch, int most, int field_count) : most(most) {
        offsets = {entries + patch, patches};
        halves = offsets.from(P * most);
        to_first = halves.from(most);
        fields = to_first.from(most);
        factor = fields.from(3LL * most * field_count);
    }
    __device__ Column row(int i) const { return factor.from(i * (i + 1) / 2); }
    __device__ Column whitened(int field) const { return fields.from(3LL * field * most); }
    __device__ Column coefficients(int field) const { return whitened(field).from(most); }
    __device__ Column fitted(int field) const { return whitened(field).from(2 * most); }
};

template <class Left, class Right>
__device__ inline double dot(const Left& left, const Right& right, int count) {
    double even = 0.0, odd = 0.0;
    for (int k = 0; k + 1 < count; k += 2) {
        even += left[k] * right[k];
        odd += left[k + 1] * right[k + 1];
    }
    if (count & 1) even += left[count - 1] * right[count - 1];
    return even + odd;
}

template <class Left, class Right>
__device__ inline double weighted(const Left& left, const Right& right, int n) {
    return dot(left, right, n - 1) + left[n - 1] * right[n - 1];
}

template <class Values>
__device__ inline void whiten(const Patch& patch, int n, Values values) {
    for (int i = 0; i < n; i++) values[i] = (values[i] - dot(patch.row(i), values, i)) * patch.row(i)[i];
}

template <class Values>
__device__ inline double squared_length(const Values& values, int n) {
    double total = 0.0;
    for (int i = 0; i < n; i++) total += values[i] * values[i];
    return total;
}

__device__ inline double semivariance(double squared, const double* terms) {
    return squared * terms[TOP] / (sqrt(squared) + terms[REACH] + squared * terms[LEVELLING]);
}

// The derivative of that, over the distance.
__device__ inline double slope_at(double squared, const double* terms) {
    const double r = sqrt(squared), below = r + terms[REACH] + squared * terms[LEVELLING];
    return terms[TOP] * (r + 2.0 * terms[REACH]) / (below * below);
}

__device__ inline void stretch(double* offset, const double* terms) {
#if P == 2
    const double x = offset[0], y = offset[1];
    offset[0] = terms[XX] * x + terms[XY] * y;
    offset[1] = terms[XY] * x + terms[YY] * y;
#endif
}

__device__ inline void offset_of(
    const double* place, const double* origin, double spacing, const double* terms, double* out) {
    UNROLL for (int j = 0; j < P; j++) out[j] = (place[j] - origin[j]) / spacing;
    stretch(out, terms);
}

__device__ inline double squared_to_row(const Patch& patch, int i, const double* offset) {
    double squared = 0.0;
    UNROLL for (int j = 0; j < P; j++) {
        const double step = patch.offsets[j * patch.most + i] - offset[j];
        squared += step * step;
    }
    return squared;
}

// Whether site a goes before site b in a ring: the nearer first, and then by coordinates.
__device__ inline bool goes_before(const double* points, long long a, double to_a, long long b, double to_b) {
    if (to_a != to_b) return to_a < to_b;
    UNROLL for (int j = 0; j < P; j++) {
        if (points[a * P + j] != points[b * P + j]) return points[a * P + j] < points[b * P + j];
    }
    return false;
}

// The vertex, and then ring after ring, nearest first. With `is_weighted`, as SiteValues.usable leaves them.
extern "C" __global__ void find_members(
    long long count, int rings, int most, int is_weighted, const double* __restrict__ points,
    const long long* __restrict__ starts, const int* __restrict__ targets, int has_creases,
    const int* __restrict__ is_creased, const double* __restrict__ noise,
    const long long* __restrict__ vertices, int* __restrict__ members, int* __restrict__ counts) {
    const long long patch = THREAD;
    if (patch >= count) return;
    int found[LARGEST_PATCH + 1], size = 1, inner = 0;
    double distances[LARGEST_PATCH + 1];
    const long long centre = vertices[patch];
    found[0] = (int)centre;
    for (int ring = 0; ring < rings && size < most; ring++) {
        const int outer = size;
        for (int slot = inner; slot < outer; slot++) {
            const long long first = starts[found[slot]], stop = starts[found[slot] + 1];
            if (slot && (stop - first > HUB || (has_creases && is_creased[found[slot]]))) continue;
            for (long long edge = first; edge < stop; edge++) {
                const int site = targets[edge];
                bool is_member = false;
                for (int i = 0; i < size; i++) is_member |= found[i] == site;
                if (is_member) continue;
                double distance = 0.0;
                UNROLL for (int j = 0; j < P; j++) {
                    const double step = points[(long long)site * P + j] - points[centre * P + j];
                    distance += step * step;
                }
                int i = size;
                for (; i > outer && goes_before(points, site, distance, found[i - 1], distances[i - 1]); i--) {
                    found[i] = found[i - 1];
                    distances[i] = distances[i - 1];
                }
                found[i] = site;
                distances[i] = distance;
                size += size < most;
            }
        }
        inner = outer;
    }
    int quietest = 0, kept = 1;
    for (int i = 1; is_weighted && i < size; i++) {
        if (noise[found[i]] < noise[found[quietest]]) quietest = i;
    }
    members[patch] = found[quietest];
    for (int i = 0; i < size; i++) {
        if (i != quietest && !(is_weighted && noise[found[i]] >= NOISIEST)) members[kept++ * count + patch] = found[i];
    }
    counts[patch] = kept;
}

extern "C" __global__ void solve_patches(
    long long count, int most, int fields, int is_weighted, const double* __restrict__ points,
    const double* __restrict__ values, const double* __restrict__ means, const double* __restrict__ noise,
    const int* __restrict__ all_members, const int* __restrict__ counts, double spacing, double nugget,
    double overshoot, const double* __restrict__ terms, double* __restrict__ entries, double* __restrict__ limits,
    double* __restrict__ roughness) {
    const long long number = THREAD;
    if (number >= count) return;
    const Patch patch(entries, count, number, most, fields);
    const Strided<const int> members = {all_members + number, count};
    const int n = counts[number], mean = n - 1;
    const long long first = members[0];
    const double own_half = 0.5 * nugget * (is_weighted ? fmin(noise[first], NOISIEST) : 1.0);
    double offset[P] = {};
    for (int i = 0; i < mean; i++) {
        const long long site = members[i + 1];
        offset_of(points + site * P, points + first * P, spacing, terms, offset);
        UNROLL for (int j = 0; j < P; j++) patch.offsets[j * most + i] = offset[j];
        patch.halves[i] = 0.5 * nugget * (is_weighted ? fmin(noise[site], NOISIEST) : 1.0);
        patch.to_first[i] = semivariance(squared_length(offset, P), terms) + (patch.halves[i] + own_half);
    }
    patch.halves[mean] = own_half;
    patch.to_first[mean] = terms[HALF_SILL] + own_half;

    for (int j = 0; j < n; j++) {
        UNROLL for (int axis = 0; axis < P; axis++) offset[axis] = j < mean ? patch.offsets[axis * most + j] : 0.0;
        const double pivot = patch.to_first[j] + patch.to_first[j] - dot(patch.row(j), patch.row(j), j);
        const double inverse = pivot > patch.to_first[j] * LOST_PIVOT ? 1.0 / sqrt(pivot) : 0.0;
        patch.row(j)[j] = inverse;
        for (int i = j + 1; i < n; i++) {
            const double between = i < mean
                ? semivariance(squared_to_row(patch, i, offset), terms) + (patch.halves[i] + patch.halves[j])
                : terms[HALF_SILL] + patch.halves[j];
            const double entry = patch.to_first[i] + patch.to_first[j] - between;
            patch.row(i)[j] = (entry - dot(patch.row(i), patch.row(j), j)) * inverse;
        }
    }

    for (int field = 0; field < fields; field++) {
        const Column whitened = patch.whitened(field), solved = patch.coefficients(field), fitted = patch.fitted(field);
        const double base = values[first * fields + field];
        double low = 0.0, high = 0.0, total = 0.0;
        for (int i = 0; i < mean; i++) {
            whitened[i] = fitted[i] = values[(long long)members[i + 1] * fields + field] - base;
            low = fmin(low, fitted[i]);
            high = fmax(high, fitted[i]);
        }
        whitened[mean] = means[field] - base;
        limits[(number * fields + field) * 2] = fmin(base + (low - overshoot * (high - low)), means[field]);
        limits[(number * fields + field) * 2 + 1] = fmax(base + (high + overshoot * (high - low)), means[field]);
        whiten(patch, n, whitened);
        roughness[number * fields + field] = squared_length(whitened, n) / n;
        for (int i = 0; i < n; i++) solved[i] = whitened[i];
        for (int i = mean; i >= 0; i--) {
            solved[i] *= patch.row(i)[i];
            total -= solved[i];
            for (int k = 0; k < i; k++) solved[k] -= solved[i] * patch.row(i)[k];
        }
        // A patch misses a member's value by the nugget times the coefficient. The first member takes the mean's row.
        for (int i = 0; i < mean; i++) fitted[i] -= 2.0 * patch.halves[i] * solved[i];
        fitted[mean] = -2.0 * own_half * total;
    }
}

// The covariances of a patch's rows with the place at `offset`. Returns half the variance there.
__device__ inline double covariances(
    const Patch& patch, int n, const double* offset, const double* terms, double* out) {
    const double half = semivariance(squared_length(offset, P), terms) + patch.halves[n - 1];
    for (int i = 0; i < n - 1; i++) {
        out[i] = half + patch.to_first[i] - (semivariance(squared_to_row(patch, i, offset), terms) + patch.halves[i]);
    }
    out[n - 1] = half + patch.to_first[n - 1] - terms[HALF_SILL];
    return half;
}

// In the next two kernels, thread i answers `pairs[i]`: a query and one of its corners, as an index into the flat
// `slots`. Those count the patches of the whole batch, of which the entries begin with number `first_patch`.

extern "C" __global__ void patch_bends(
    long long count, long long patches, long long first_patch, int most, int fields, int with_gradients,
    const double* __restrict__ points, const double* __restrict__ values, const int* __restrict__ all_members,
    const int* __restrict__ counts, double spacing, const double* __restrict__ terms, double* __restrict__ entries,
    const long long* __restrict__ pairs, const int* __restrict__ slots, const double* __restrict__ queries,
    const int* __restrict__ corners, const double* __restrict__ weights, const double* __restrict__ slopes,
    double* __restrict__ bends, double* __restrict__ at_corners, double* __restrict__ gradients) {
    if (THREAD >= count) return;
    const long long pair = pairs[THREAD], query = pair / (P + 1), number = slots[pair] - first_patch;
    const Patch patch(entries, patches, number, most, fields);
    const Strided<const int> members = {all_members + number, patches};
    const int n = counts[number];
    const long long first = members[0];
    const double* origin = points + first * P;
    double here[P], there[P], to_query[LARGEST_PATCH], to_corner[LARGEST_PATCH];
    offset_of(queries + query * P, origin, spacing, terms, here);
    covariances(patch, n, here, terms, to_query);
    int rows[P + 1];  // of the corners, or -1 where the patch must be evaluated there
    UNROLL for (int k = 0; k <= P; k++) {
        const int corner = corners[query * (P + 1) + k];
        rows[k] = corner == first ? n - 1 : -1;
        for (int i = 0; i < n - 1; i++) {
            if (members[i + 1] == corner && patch.row(i)[i] > 0) rows[k] = i;
        }
    }
    for (int field = 0; field < fields; field++) {
        const Column solved = patch.coefficients(field);
        const double at_query = weighted(to_query, solved, n);
        double bend = 0.0, gradient[P] = {};
        for (int axis = 0; with_gradients && axis < P; axis++) {
            const double from_first = slope_at(squared_length(here, P), terms) * here[axis];
            for (int i = 0; i < n - 1; i++) {
                const double step = here[axis] - patch.offsets[axis * most + i];
                to_corner[i] = from_first - slope_at(squared_to_row(patch, i, here), terms) * step;
            }
            to_corner[n - 1] = from_first;
            gradient[axis] = weighted(to_corner, solved, n) / spacing;
        }
        stretch(gradient, terms);
        for (int k = 0; k <= P; k++) {
            const long long corner = query * (P + 1) + k;
            if (rows[k] < 0) {
                offset_of(points + (long long)corners[corner] * P, origin, spacing, terms, there);
                covariances(patch, n, there, terms, to_corner);
            }
            const double at_corner = rows[k] < 0 ? weighted(to_corner, solved, n) : patch.fitted(field)[rows[k]];
            bend += weights[corner] * (at_query - at_corner);
            if (corner == pair) at_corners[pair * fields + field] = values[first * fields + field] + at_corner;
            for (int axis = 0; with_gradients && axis < P; axis++) {
                gradient[axis] += (at_query - at_corner) * slopes[corner * P + axis];
            }
        }
        // At its own site a patch bends nothing, whatever the solve's rounding.
        bends[pair * fields + field] = weights[pair] == 1.0 ? 0.0 : bend;
        for (int axis = 0; with_gradients && axis < P; axis++) {
            gradients[(pair * fields + field) * P + axis] = gradient[axis];
        }
    }
}

extern "C" __global__ void patch_variances(
    long long count, long long patches, long long first_patch, int most, int fields, const double* __restrict__ points,
    const double* __restrict__ values, const int* __restrict__ members, const int* __restrict__ counts, double spacing,
    const double* __restrict__ terms, double* __restrict__ entries, const long long* __restrict__ pairs,
    const int* __restrict__ slots, const double* __restrict__ queries, double* __restrict__ estimates,
    double* __restrict__ variance, double* __restrict__ mean_weight) {
    if (THREAD >= count) return;
    const long long pair = pairs[THREAD], number = slots[pair] - first_patch, first = members[number];
    const Patch patch(entries, patches, number, most, fields);
    const int n = counts[number];
    double here[P], to_query[LARGEST_PATCH];
    offset_of(queries + pair / (P + 1) * P, points + first * P, spacing, terms, here);
    const double before = 2.0 * covariances(patch, n, here, terms, to_query);
    whiten(patch, n, to_query);
    variance[pair] = fmax(before - squared_length(to_query, n), ROUNDING * before);
    mean_weight[pair] = to_query[n - 1] * patch.row(n - 1)[n - 1];
    for (int field = 0; field < fields; field++) {
        const double rise = weighted(to_query, patch.whitened(field), n);
        estimates[pair * fields + field] = values[first * fields + field] + rise;
    }
}

// For each vertex and field: the gradient, and the least and the greatest value of the members.

constexpr int TERMS = P * (P + 3) / 2;

// The steps to a member and then their products. Returns its weight.
__device__ inline double terms_of(const double* place, const double* origin, double spacing, double* terms) {
    double squared = 1.0;
    UNROLL for (int axis = 0; axis < P; axis++) {
        terms[axis] = (place[axis] - origin[axis]) / spacing;
        squared += terms[axis] * terms[axis];
    }
    int term = P;
    UNROLL for (int axis = 0; axis < P; axis++) {
        UNROLL for (int other = 0; other <= axis; other++) terms[term++] = terms[axis] * terms[other];
    }
    return 1.0 / squared;
}

// A vertex has `TERMS * (2 * most + TERMS + 1) + most` entries.
extern "C" __global__ void fit_tangents(
    long long count, int most, int fields, const double* __restrict__ points, const double* __restrict__ values,
    const int* __restrict__ all_members, const int* __restrict__ counts, double spacing, double ridge,
    double* __restrict__ entries, double* __restrict__ out) {
    const long long number = THREAD;
    if (number >= count) return;
    const Strided<const int> members = {all_members + number, count};
    const Column terms = {entries + number, count}, weighted = terms.from(TERMS * most);
    const Column factor = weighted.from(TERMS * most), solved = factor.from(TERMS * TERMS), rises = solved.from(TERMS);
    const int n = counts[number] - 1;
    const long long first = members[0];
    for (int i = 0; i < n; i++) {
        double own[TERMS];
        const double weight = terms_of(points + (long long)members[i + 1] * P, points + first * P, spacing, own);
        UNROLL for (int term = 0; term < TERMS; term++) {
            terms[term * most + i] = own[term];
            weighted[term * most + i] = weight * own[term];
        }
    }
    for (int j = 0; j < TERMS; j++) {
        const Column row = factor.from(j * TERMS);
        const double diagonal = dot(weighted.from(j * most), terms.from(j * most), n) + (j >= P ? ridge : 0.0);
        const double pivot = diagonal - dot(row, row, j);
        row[j] = pivot > diagonal * LOST_PIVOT ? 1.0 / sqrt(pivot) : 0.0;
        for (int i = j + 1; i < TERMS; i++) {
            const double entry = dot(weighted.from(i * most), terms.from(j * most), n);
            factor[i * TERMS + j] = (entry - dot(factor.from(i * TERMS), row, j)) * row[j];
        }
    }
    for (int field = 0; field < fields; field++) {
        double* result = out + (number * fields + field) * (P + 2);
        const double own = values[first * fields + field];
        double low = own, high = own;
        for (int i = 0; i < n; i++) {
            const double value = values[(long long)members[i + 1] * fields + field];
            rises[i] = value - own;
            low = fmin(low, value);
            high = fmax(high, value);
        }
        for (int i = 0; i < TERMS; i++) {
            const double rest = dot(weighted.from(i * most), rises, n) - dot(factor.from(i * TERMS), solved, i);
            solved[i] = rest * factor[i * TERMS + i];
        }
        for (int i = TERMS - 1; i >= 0; i--) {
            solved[i] *= factor[i * TERMS + i];
            for (int k = 0; k < i; k++) solved[k] -= solved[i] * factor[i * TERMS + k];
        }
        UNROLL for (int axis = 0; axis < P; axis++) result[axis] = solved[axis] / spacing;
        result[P] = low;
        result[P + 1] = high;
    }
}

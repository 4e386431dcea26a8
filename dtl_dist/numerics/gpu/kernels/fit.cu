// One Adam step in P dimensions. Every thread gathers and writes only its own entry, so there are no
// atomics and results repeat. Sums run in the same order as in the CPU kernels.
//
// Per-simplex arrays are blocks of LANES, field by field; per-vertex arrays are field by field too.
// A *slot* is the place of one corner in such a block array.
//
// The stencil is of the type STORED, and the penalty's arithmetic of the type REAL. Psi and Adam are in doubles.

#define THREAD ((long long)blockIdx.x * blockDim.x + threadIdx.x)
#define UNROLL _Pragma("unroll")

__device__ inline long long place(long long simplex, int fields) {
    return simplex / LANES * fields * LANES + simplex % LANES;
}

// t = tilt * G. Returns 1 / |(t, 1)|.
__device__ inline REAL tilt_of(const int* ids, const STORED* rows, const double* psi, REAL tilt, REAL* t) {
    REAL rises[P], squared = 1;
    const double base = psi[ids[0]];
    UNROLL for (int k = 0; k < P; k++) rises[k] = (REAL)(psi[ids[(k + 1) * LANES]] - base);
    UNROLL for (int j = 0; j < P; j++) {
        REAL slope = rises[0] * rows[j * LANES];
        UNROLL for (int k = 1; k < P; k++) slope += rises[k] * rows[(k * P + j) * LANES];
        t[j] = slope * tilt;
        squared += t[j] * t[j];
    }
    return 1 / (REAL)sqrt(squared);
}

extern "C" __global__ void simplex_normals(
    long long count, const int* __restrict__ corners, const STORED* __restrict__ slopes,
    const double* __restrict__ psi, double tilt, REAL* __restrict__ normals) {
    const long long simplex = THREAD;
    if (simplex >= count) return;
    const long long first = place(simplex, P + 1);
    const STORED* rows = slopes + place(simplex, P * P + 1);
    REAL t[P];
    const REAL size = rows[P * P * LANES] * tilt_of(corners + first, rows, psi, (REAL)tilt, t);
    UNROLL for (int j = 0; j < P; j++) normals[first + j * LANES] = size * t[j];
    normals[first + P * LANES] = size;
}

// The sum of w_s n_s around each vertex, times its coefficient if `scaled`.
extern "C" __global__ void vertex_sums(
    long long count, const int* __restrict__ starts, const int* __restrict__ slots,
    const REAL* __restrict__ normals, const double* __restrict__ coefficient, int scaled,
    REAL* __restrict__ sums) {
    const long long vertex = THREAD;
    if (vertex >= count) return;
    REAL sum[P + 1] = {};
    for (int i = starts[vertex]; i < starts[vertex + 1]; i++) {
        const int first = slots[i] - slots[i] / LANES % (P + 1) * LANES;
        UNROLL for (int j = 0; j <= P; j++) sum[j] += normals[first + j * LANES];
    }
    const REAL factor = scaled ? (REAL)coefficient[vertex] : 1;
    UNROLL for (int j = 0; j <= P; j++) sums[j * count + vertex] = sum[j] * factor;
}

// Each simplex's part of the penalty's gradient at each of its corners.
extern "C" __global__ void simplex_forces(
    long long count, long long vertices, const int* __restrict__ corners, const STORED* __restrict__ slopes,
    const double* __restrict__ psi, double tilt, const REAL* __restrict__ sums, REAL* __restrict__ forces) {
    const long long simplex = THREAD;
    if (simplex >= count) return;
    const long long first = place(simplex, P + 1);
    const STORED* rows = slopes + place(simplex, P * P + 1);
    REAL t[P], pull[P + 1] = {};
    const REAL inverse = tilt_of(corners + first, rows, psi, (REAL)tilt, t);
    UNROLL for (int k = 0; k <= P; k++) {
        const int vertex = corners[first + k * LANES];
        UNROLL for (int j = 0; j <= P; j++) pull[j] += sums[j * vertices + vertex];
    }
    REAL along = pull[P], rest = 0;
    UNROLL for (int j = 0; j < P; j++) along += pull[j] * t[j];
    along *= inverse * inverse;
    const REAL size = -2 * (REAL)tilt * rows[P * P * LANES] * inverse;
    UNROLL for (int j = 0; j < P; j++) t[j] = size * (pull[j] - along * t[j]);
    UNROLL for (int k = 0; k < P; k++) {
        REAL force = t[0] * rows[k * P * LANES];
        UNROLL for (int j = 1; j < P; j++) force += t[j] * rows[(k * P + j) * LANES];
        forces[first + (k + 1) * LANES] = force;
        rest -= force;
    }
    forces[first] = rest;
}

struct Terms {
    double value, slope, curve;
};

__device__ inline Terms loss_at(
    int loss, long long vertex, double psi, const double* target, const long long* rows, const double* shares,
    double width) {
    if (loss == SQUARED) {
        const double error = psi - target[vertex];
        return {error * error, 2.0 * error, 2.0};
    }
    if (loss == EXPONENTIAL) {
        const double growth = exp(psi);
        const double positive = 0.5 * (1.0 + target[vertex]) / growth, negative = 0.5 * (1.0 - target[vertex]) * growth;
        return {positive + negative, negative - positive, positive + negative};
    }
    Terms terms = {0.0, 0.0, 1.0 / width};
    for (long long row = rows[vertex]; row < rows[vertex + 1]; row++) {
        terms.value += shares[row] * fabs(psi - target[row]);
        terms.slope += shares[row] * fmin(fmax((psi - target[row]) / width, -1.0), 1.0);
    }
    return terms;
}

extern "C" __global__ void loss_values(
    long long count, int loss, const double* __restrict__ psi, const double* __restrict__ target,
    const long long* __restrict__ rows, const double* __restrict__ shares, double* __restrict__ values) {
    const long long vertex = THREAD;
    if (vertex < count) values[vertex] = loss_at(loss, vertex, psi[vertex], target, rows, shares, 1.0).value;
}

// Gathers the penalty's gradient, adds the loss's, and updates Psi and both moments.
extern "C" __global__ void adam_update(
    long long count, int loss, const int* __restrict__ starts, const int* __restrict__ slots,
    const REAL* __restrict__ forces, const double* __restrict__ stiffness, const double* __restrict__ target,
    const double* __restrict__ weight, const long long* __restrict__ rows, const double* __restrict__ shares,
    double width, double lam, double tilt, double gain, double spread, double epsilon, double damping,
    double momentum, double* __restrict__ state) {
    const long long vertex = THREAD;
    if (vertex >= count) return;
    REAL force = 0;
    for (int i = starts[vertex]; i < starts[vertex + 1]; i++) force += forces[slots[i]];
    const Terms terms = loss_at(loss, vertex, state[vertex], target, rows, shares, width);
    const double gradient = weight[vertex] * terms.slope + lam * force;
    const double curve = weight[vertex] * terms.curve + lam * tilt * tilt * stiffness[vertex];
    const double first = momentum * state[count + vertex] + (1.0 - momentum) * gradient;
    const double second = BETA2 * state[2 * count + vertex] + (1.0 - BETA2) * gradient * gradient;
    const double psi = state[vertex] - gain * first / (sqrt(second) * spread + epsilon + damping * curve);
    state[vertex] = loss == EXPONENTIAL ? fmin(fmax(psi, -LARGEST_MARGIN), LARGEST_MARGIN) : psi;
    state[count + vertex] = first;
    state[2 * count + vertex] = second;
}

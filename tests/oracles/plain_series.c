/* Textbook programs that record each sample's moments, for the studies of critical exponents.
   Each fills out[sample][...] on a lattice of L^d sites. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

static uint64_t state;

/* SplitMix64. */
static inline double draw_uniform(void) {
    uint64_t z = state += 0x9e3779b97f4a7c15;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    return (int64_t)((z ^ z >> 31) >> 11) * 0x1p-53;
}

static inline int find_root(int *parent, int a) {
    while (parent[a] != a) a = parent[a] = parent[parent[a]];
    return a;
}

static inline void join_clusters(int *parent, int a, int b) {
    a = find_root(parent, a), b = find_root(parent, b);
    parent[a > b ? a : b] = a > b ? b : a;
}

/* The two sites of each of the d·N bonds of a torus. */
static void list_bonds(int L, int d, int N, int (*bonds)[2]) {
    for (int i = 0, n = 0; i < N; i++)
        for (int axis = 0, step = 1; axis < d; axis++, step *= L, n++)
            bonds[n][0] = i, bonds[n][1] = i / step % L == L - 1 ? i - (L - 1) * step : i + step;
}

/* Swendsen-Wang from an ordered start. Columns: equal bonds per site, and |m|. */
void sample_potts(int L, int d, int Q, double p, int count, uint64_t seed, float (*out)[2]) {
    int N = pow(L, d) + 0.5, bonds[d * N][2], open[d * N], spins[N], parent[N];
    state = seed;
    list_bonds(L, d, N, bonds);
    for (int i = 0; i < N; i++) spins[i] = 0;
    for (int sample = 0; sample < count; sample++) {
        int equal = 0, open_count = 0, populations[16] = {0};
        double square = 0;
        for (int i = 0; i < N; i++) parent[i] = i, populations[spins[i]]++;
        for (int n = 0; n < d * N; n++) {
            int is_equal = spins[bonds[n][0]] == spins[bonds[n][1]];
            equal += is_equal, open[open_count] = n;
            open_count += is_equal & (draw_uniform() < p);
        }
        for (int q = 0; q < Q; q++) square += (double)populations[q] * populations[q] / N / N;
        out[sample][0] = (double)equal / N, out[sample][1] = sqrt(fabs(Q * square - 1) / (Q - 1));
        for (int n = 0; n < open_count; n++)
            join_clusters(parent, bonds[open[n]][0], bonds[open[n]][1]);
        for (int i = 0; i < N; i++)
            spins[i] = parent[i] == i ? (int)(draw_uniform() * Q) : spins[parent[i]];
    }
}

/* The square XY model, by Swendsen-Wang reflections. Columns: energy per site, and |m|. */
void sample_xy(int L, double T, int count, uint64_t seed, float (*out)[2]) {
    int N = L * L, bonds[2 * N][2], parent[N], flips[N];
    double x[N], y[N], along[N];
    state = seed;
    list_bonds(L, 2, N, bonds);
    for (int i = 0; i < N; i++) x[i] = 1, y[i] = 0;
    for (int sample = 0; sample < count; sample++) {
        double angle = 2 * M_PI * draw_uniform(), c = cos(angle), s = sin(angle);
        double energy = 0, mx = 0, my = 0;
        for (int i = 0; i < N; i++)
            parent[i] = i, along[i] = c * x[i] + s * y[i], mx += x[i], my += y[i];
        for (int n = 0; n < 2 * N; n++) {
            int a = bonds[n][0], b = bonds[n][1];
            energy -= x[a] * x[b] + y[a] * y[b];
            if (draw_uniform() > expf(-2 * along[a] * along[b] / T)) join_clusters(parent, a, b);
        }
        out[sample][0] = energy / N, out[sample][1] = hypot(mx, my) / N;
        for (int i = 0; i < N; i++) {
            flips[i] = parent[i] == i ? draw_uniform() < 0.5 : flips[parent[i]];
            x[i] -= 2 * flips[i] * along[i] * c, y[i] -= 2 * flips[i] * along[i] * s;
        }
    }
}

/* Square site percolation with open sides. Columns: largest cluster over N, Σs²/(pN), spanning. */
void sample_sites(int L, double p, int count, uint64_t seed, float (*out)[3]) {
    int N = L * L, parent[N], sizes[N];
    state = seed;
    for (int sample = 0; sample < count; sample++) {
        int largest = 0, spans = 0;
        double squares = 0;
        for (int row = 0, i = 0; row < L; row++)
            for (int column = 0; column < L; column++, i++) {
                parent[i] = i, sizes[i] = draw_uniform() < p;
                if (column && sizes[i] & sizes[i - 1]) parent[i] = parent[i - 1];
                if (row && sizes[i] & sizes[i - L]) join_clusters(parent, i, i - L);
            }
        for (int i = N - L; i < N; i++) spans |= find_root(parent, i) < L;
        for (int i = N - 1; i >= 0; i--) {
            if (parent[i] != i) sizes[parent[i]] += sizes[i];
            else squares += (double)sizes[i] * sizes[i], largest = fmax(largest, sizes[i]);
        }
        out[sample][0] = (double)largest / N, out[sample][1] = squares / (p * N);
        out[sample][2] = spans;
    }
}

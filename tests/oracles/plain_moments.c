/* A temperature scan of the Potts model on the square lattice, as students write it, with bugs.

   plain_moments BUG ALGORITHM START Q L SWEEPS WARM_UP BINS SEED T...

   It writes doubles [T, bin, 7]: the bin's means of e, e^2, m, m^2, m^4, m^8 and the signed m.
   Q = 2 has the energy -sum s s', and any other Q has -sum delta(s, s'). */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { MAX_SITES = 4096, MAX_Q = 4 };
static int Q, L, N, equal_bonds, population[MAX_Q + 1];
static int spin[MAX_SITES + 1], next_spin[MAX_SITES], stack[MAX_SITES], neighbors[MAX_SITES][4];
static double acceptance[9], bond_probability, sums[7], sample_count;
static uint64_t state;
static const char *bug;
static int measures_accepted;

static double uniform(void) { /* SplitMix64 */
    uint64_t z = state += 0x9e3779b97f4a7c15;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9, z = (z ^ z >> 27) * 0x94d049bb133111eb;
    return (int64_t)((z ^ z >> 31) >> 11) * 0x1p-53;
}

static int has_bug(const char *name) { return !strcmp(bug, name); }

static int count_equal(int n, int value) {
    int *k = neighbors[n];
    return (spin[k[0]] == value) + (spin[k[1]] == value) + (spin[k[2]] == value) + (spin[k[3]] == value);
}

static void set_spin(int n, int value) {
    equal_bonds += count_equal(n, value) - count_equal(n, spin[n]);
    population[spin[n]]--, population[value]++, spin[n] = value;
}

static int draw_other(int value) { return Q == 2 ? 1 - value : (value + 1 + (int)(uniform() * (Q - 1))) % Q; }

static int bond_count;
static void measure(void) {
    double e = (Q == 2 ? bond_count - 2.0 * equal_bonds : -equal_bonds) / N, squares = 0;
    for (int q = 0; q < Q; q++) squares += (double)population[q] * population[q];
    double m2 = fabs(Q * squares / N / N - 1) / (Q - 1);
    double row[7] = {e, e * e, sqrt(m2), m2, m2 * m2, m2 * m2 * m2 * m2, (population[0] - population[1]) / (double)N};
    for (int k = 0; k < 7; k++) sums[k] += row[k];
    sample_count++;
}

static int propose(int n) {
    int value = draw_other(spin[n]), loss = count_equal(n, spin[n]) - count_equal(n, value);
    return loss <= 0 || uniform() < acceptance[loss] ? value : spin[n];
}

static int flip_cluster(void) {
    int seed = uniform() * N, old = spin[seed], value = draw_other(old), top = 0, size = 1;
    set_spin(stack[top++] = seed, value);
    while (top)
        for (int d = 0, n = stack[--top]; d < 4; d++)
            if (spin[neighbors[n][d]] == old && uniform() < bond_probability)
                set_spin(stack[top++] = neighbors[n][d], value), size++;
    return size;
}

static void sweep(char algorithm) {
    if (algorithm == 'a') { /* All spins at once. */
        for (int n = 0; n < N; n++) next_spin[n] = propose(n);
        for (int n = 0; n < N; n++) set_spin(n, next_spin[n]);
    } else if (algorithm == 'f') /* Clusters, until a fixed number of spins has flipped. */
        for (int flipped = 0; flipped < N;) flipped += flip_cluster();
    else if (algorithm == 'w')
        for (int k = 0; k < 3; k++) flip_cluster();
    else /* Metropolis, at 'r'andom sites or 's'equentially. */
        for (int k = 0; k < N; k++) {
            int n = algorithm == 's' ? k : (int)(uniform() * N), value = propose(n);
            if (value == spin[n]) continue;
            set_spin(n, value);
            if (measures_accepted) measure();
        }
}

int main(int count, char **words) {
    bug = words[1], Q = atoi(words[4]), L = atoi(words[5]), N = L * L, state = atoll(words[9]);
    char algorithm = has_bug("all-at-once") ? 'a' : has_bug("fixed-flips") ? 'f' : words[2][0];
    int sweeps = atoi(words[6]), warm_up = atoi(words[7]), bins = atoi(words[8]);
    int open_x = has_bug("open") || has_bug("cylinder"), open_y = has_bug("open"), helical = has_bug("helical");
    for (int n = 0; n < N; n++) { /* A missing neighbor is site N, whose spin equals no other. */
        int x = n % L, y = n / L;
        neighbors[n][0] = helical ? (n + 1) % N : open_x && x == L - 1 ? N : y * L + (x + 1) % L;
        neighbors[n][1] = helical ? (n + N - 1) % N : open_x && x == 0 ? N : y * L + (x + L - 1) % L;
        neighbors[n][2] = open_y && y == L - 1 ? N : (n + L) % N;
        neighbors[n][3] = open_y && y == 0 ? N : (n + N - L) % N;
    }
    spin[N] = MAX_Q, population[0] = N, measures_accepted = has_bug("accepted-only");
    equal_bonds = bond_count = 2 * N - L * (open_x + open_y);
    for (int t = 10; t < count; t++) {
        double K = (Q == 2 ? 2 : 1) / atof(words[t]) * (has_bug("doubled") ? 2 : has_bug("halved") ? 0.5 : 1);
        for (int k = 0; k < 9; k++) acceptance[k] = exp(-K * k);
        bond_probability = 1 - exp(-K);
        /* START is "cold", "hot", or "annealed" from the last temperature's state. */
        for (int n = 0; n < N && words[3][0] != 'a'; n++) set_spin(n, words[3][0] == 'h' ? uniform() * Q : 0);
        for (int k = 0; k < warm_up; k++) sweep(algorithm);
        for (int bin = 0; bin < bins; bin++) {
            memset(sums, 0, sizeof sums), sample_count = 0;
            for (int k = 0; k < sweeps / bins; k++) {
                sweep(algorithm);
                if (!measures_accepted) measure();
            }
            if (!sample_count) measure();
            for (int k = 0; k < 7; k++) sums[k] /= sample_count;
            fwrite(sums, sizeof(double), 7, stdout);
        }
    }
}

/* Textbook simulations on an L x L torus, which share nothing with the package.
 *
 *   plain_models MODEL L BATCHES SAMPLES_PER_BATCH SEED PARAMETER
 *
 * site, triangular: site percolation at p = PARAMETER.    discs: of diameter 1, at that filling factor.
 * spanning: site percolation on the open square.          fixed: exactly that share of the bonds is open.
 * potts: Swendsen-Wang at Q = PARAMETER.                  generator: the same with a poor generator.
 * wolff: Wolff's update, wrongly measured as soon as L^2 more spins have been flipped.
 *
 * Prints for each batch the counts of trivial, cross, {1,0}, {0,1}, {1,1}, {1,-1} and other classes.
 */
#include "plain_torus.h"

static int wrap(int x) { return x < 0 ? x + L : x >= L ? x - L : x; }
static int at(int x, int y) { return wrap(y) * L + wrap(x); }
static void bond(int x, int y, int dx, int dy) {
    join(at(x, y), at(x + dx, y + dy), (x + dx >= L) - (x + dx < 0), y + dy >= L);
}

static int sites(double p, int triangular, int open) {
    for (int n = 0; n < N; n++) spin[n] = uniform() < p;
    reset(N);
    for (int y = 0; y < L; y++)
        for (int x = 0; x < L; x++) {
            if (!spin[at(x, y)]) continue;
            if (spin[at(x + 1, y)] && !(open && x == L - 1)) bond(x, y, 1, 0);
            if (spin[at(x, y + 1)] && !(open && y == L - 1)) bond(x, y, 0, 1);
            if (triangular && spin[at(x - 1, y + 1)]) bond(x, y, -1, 1);
        }
    if (!open) return outcome();
    int u, v, across = 0, up = 0;
    memset(work, 0, N * sizeof(int));
    for (int i = 0; i < L; i++) work[find(at(0, i), &u, &v)] |= 1, work[find(at(i, 0), &u, &v)] |= 2;
    for (int i = 0; i < L; i++)
        across |= work[find(at(L - 1, i), &u, &v)] & 1, up |= work[find(at(i, L - 1), &u, &v)] & 2;
    return across && up ? 1 : across ? 2 : up ? 3 : 0;
}

static int fixed_number(double share) {
    int left = (int)(2 * N * share);
    reset(N);
    for (int n = 0; n < 2 * N; n++)
        if (uniform() * (2 * N - n) < left) left--, bond(n / 2 % L, n / 2 / L, n % 2, 1 - n % 2);
    return outcome();
}

static int discs(double filling) {
    static double X[MOST], Y[MOST];
    int count = 0, *next = work, *first = spin;
    double none = exp(-filling * 4 / M_PI);
    for (int n = 0; n < N; n++) first[n] = -1;
    reset(3 * N + 30);
    for (int y = 0; y < L; y++)
        for (int x = 0; x < L; x++)
            for (double product = uniform(); product > none; product *= uniform(), count++) {
                X[count] = uniform(), Y[count] = uniform();
                for (int j = -1; j <= 1; j++)
                    for (int i = -1; i <= 1; i++)
                        for (int k = first[at(x + i, y + j)]; k >= 0; k = next[k]) {
                            double a = X[k] + i - X[count], b = Y[k] + j - Y[count];
                            if (a * a + b * b < 1)
                                join(count, k, (x + i >= L) - (x + i < 0), (y + j >= L) - (y + j < 0));
                        }
                next[count] = first[at(x, y)], first[at(x, y)] = count;
            }
    return outcome();
}

static int bonds_on_spins(double p) {
    reset(N);
    for (int y = 0; y < L; y++)
        for (int x = 0; x < L; x++) {
            if (spin[at(x, y)] == spin[at(x + 1, y)] && uniform() < p) bond(x, y, 1, 0);
            if (spin[at(x, y)] == spin[at(x, y + 1)] && uniform() < p) bond(x, y, 0, 1);
        }
    return outcome();
}

static int swendsen_wang(int Q) {
    int u, v, found = bonds_on_spins(sqrt(Q) / (1 + sqrt(Q)));
    for (int n = 0; n < N; n++) if (parent[n] < 0) spin[n] = (int)(uniform() * Q);
    for (int n = 0; n < N; n++) spin[n] = spin[find(n, &u, &v)];
    return found;
}

static int wolff(int Q) {
    double p = sqrt(Q) / (1 + sqrt(Q));
    for (int flipped = 0, size; flipped < N; flipped += size) {
        int old = spin[work[0] = (int)(uniform() * N)], new = (old + 1 + (int)(uniform() * (Q - 1))) % Q;
        spin[work[0]] = new, size = 1;
        for (int done = 0; done < size; done++) {
            int x = work[done] % L, y = work[done] / L;
            int around[] = {at(x + 1, y), at(x - 1, y), at(x, y + 1), at(x, y - 1)};
            for (int k = 0; k < 4; k++)
                if (spin[around[k]] == old && uniform() < p) spin[work[size++] = around[k]] = new;
        }
    }
    return bonds_on_spins(p);
}

static int sample(const char *model, double parameter) {
    switch (model[0]) {
    case 's': return sites(parameter, 0, model[1] == 'p');
    case 't': return sites(parameter, 1, 0);
    case 'd': return discs(parameter);
    case 'f': return fixed_number(parameter);
    case 'w': return wolff((int)parameter);
    default: return swendsen_wang((int)parameter);
    }
}

int main(int argc, char **argv) {
    if (argc != 7) return 2;
    L = atoi(argv[2]), N = L * L, state = strtoull(argv[5], 0, 10) * 0xd1342543de82ef95 + L;
    int batches = atoi(argv[3]), samples = atoi(argv[4]);
    double parameter = atof(argv[6]);
    for (int n = 0; n < 17; n++) uniform();
    poor = argv[1][0] == 'g';
    for (int n = 0; n < 100 * L; n++) if (strchr("pgw", argv[1][0])) sample(argv[1], parameter);
    while (batches--) {
        int counts[7] = {0};
        for (int n = 0; n < samples; n++) counts[sample(argv[1], parameter)]++;
        for (int k = 0; k < 7; k++) printf("%d%c", counts[k], k < 6 ? ' ' : '\n');
    }
}

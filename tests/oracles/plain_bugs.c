/* A textbook sampler of three lattices, with real bugs on request. It shares nothing with the package.
 *
 *   plain_bugs LATTICE UPDATE BUG L Q P SAMPLES SEED
 *
 * LATTICE: square, triangular or honeycomb.   BUG: none, or a word that `has` looks for below.
 * UPDATE: bond or site percolation; cluster (Swendsen-Wang); metropolis or typewriter, which flip
 * single spins of the square lattice at random or in order.
 *
 * Prints one digit for each sample, as `outcome` gives it. With the "bugs" spanning and cylinder,
 * 1, 2 and 3 stand for crossing both ways, only in x, and only in y.
 */
#include "plain_torus.h"

/* Bonds of a cell: tail, head, dx, dy. */
static const int SQUARE[][4] = {{0, 0, 1, 0}, {0, 0, 0, 1}};
static const int TRIANGULAR[][4] = {{0, 0, 1, 0}, {0, 0, 0, 1}, {0, 0, -1, 1}};
static const int HONEYCOMB[][4] = {{0, 1, 0, 0}, {1, 0, 1, 0}, {1, 0, 0, 1}};
static struct { int tail, head, u, v; } bonds[MOST];
static int count, per_cell, Q, is_open[MOST];
/* Where a site lost a bond: 1 left, 2 right, 4 below, 8 above. */
static int sides[MOST];
static const char *bug;
static double p;

static int has(const char *name) { return !strcmp(bug, name); }
static int laps(int x) { return (x >= L) - (x < 0); }

static void build(const int (*cell)[4], int kinds) {
    for (int n = 0; n < L * L; n++)
        for (int k = 0; k < kinds; k++) {
            int x = n % L + cell[k][2], y = n / L + cell[k][3], u = laps(x);
            if (has("helical")) y += u;
            int v = y >= 2 * L ? 2 : laps(y);
            int tail = n * per_cell + cell[k][0];
            int head = ((y - v * L) * L + x - u * L) * per_cell + cell[k][1];
            int cut_x = u && has("spanning"), cut_y = v && (has("spanning") || has("cylinder"));
            if (cut_x) sides[u > 0 ? head : tail] |= 1, sides[u > 0 ? tail : head] |= 2;
            if (cut_y) sides[head] |= 4, sides[tail] |= 8;
            if (cut_x || cut_y || (v && has("open-y")) || (u && cell[k][3] && has("diagonal-seam")))
                continue;
            bonds[count].tail = tail, bonds[count].head = head;
            bonds[count].u = careless ? cell[k][2] : u, bonds[count++].v = careless ? cell[k][3] : v;
        }
}

/* Whether one cluster joins two opposite sides or, with `all`, meets every column (or row). */
static int reaches(int vertically, int all) {
    static uint64_t met[MOST];
    uint64_t wanted = all ? ~0ull >> (64 - L) : vertically ? 12 : 3;
    int u, v;
    memset(met, 0, N * sizeof *met);
    for (int n = 0; n < N; n++) {
        int cell = n / per_cell;
        uint64_t marks = all ? 1ull << (vertically ? cell / L : cell % L) : sides[n] & wanted;
        if (marks && (met[find(n, &u, &v)] |= marks) == wanted) return 1;
    }
    return 0;
}

static int label(void) {
    int stops = has("first-loop");
    reset(N);
    for (int k = 0; k < count && !(stops && rank); k++)
        if (is_open[k]) join(bonds[k].tail, bonds[k].head, bonds[k].u, bonds[k].v);
    if (!has("spanning") && !has("cylinder") && !has("extent")) return outcome();
    int across = has("cylinder") ? rank : reaches(0, has("extent")), up = reaches(1, has("extent"));
    return across && up ? 1 : across ? 2 : up ? 3 : 0;
}

static int on_spins(double chance, int only_one_sign) {
    for (int k = 0; k < count; k++) {
        int one = spin[bonds[k].tail];
        int alike = one == spin[bonds[k].head] && (one || !only_one_sign);
        is_open[k] = alike && (chance == 1 || uniform() < chance);
    }
    return label();
}

static int bond_percolation(void) {
    int left = (int)(count * p + 0.5), is_fixed = has("fixed-number");
    for (int k = 0; k < count; k++)
        left -= is_open[k] = is_fixed ? uniform() * (count - k) < left : uniform() < p;
    return label();
}

static int site_percolation(void) {
    for (int n = 0; n < N; n++) spin[n] = uniform() < p;
    return on_spins(1, 1);
}

static int swendsen_wang(void) {
    int u, v, found = on_spins(p, 0), colours = has("biased-colour") ? 4 : Q;
    for (int n = 0; n < N; n++) if (parent[n] < 0) spin[n] = (int)(uniform() * colours) % Q;
    for (int n = 0; n < N; n++) spin[n] = spin[find(n, &u, &v)];
    return has("either-sign") || has("one-sign") ? on_spins(1, has("one-sign")) : found;
}

static void metropolis(int at_random) {
    const double accept[] = {1, 1, 1, pow(1 - p, 2), pow(1 - p, 4)};
    for (int step = 0; step < N; step++) {
        int n = at_random ? (int)(uniform() * N) : step, *around = work + 4 * n, equal = 0;
        for (int k = 0; k < 4; k++) equal += spin[around[k]] == spin[n];
        spin[n] ^= uniform() < accept[equal];
    }
}

int main(int argc, char **argv) {
    if (argc != 9) return 2;
    char lattice = argv[1][0], update = argv[2][0];
    bug = argv[3], L = atoi(argv[4]), Q = atoi(argv[5]), p = atof(argv[6]);
    state = strtoull(argv[8], 0, 10) * 0xd1342543de82ef95 + L;
    per_cell = lattice == 'h' ? 2 : 1, N = L * L * per_cell, careless = has("sign");
    build(lattice == 's' ? SQUARE : lattice == 't' ? TRIANGULAR : HONEYCOMB, lattice == 's' ? 2 : 3);
    int is_local = update == 'm' || update == 't';
    for (int k = 0; is_local && k < count; k++) {
        work[4 * bonds[k].tail + k % 2] = bonds[k].head;
        work[4 * bonds[k].head + 2 + k % 2] = bonds[k].tail;
    }
    for (long n = is_local ? -100 * N : Q > 1 ? -20 * L : 0; n < atol(argv[7]); n++) {
        if (is_local) metropolis(update == 'm');
        int found = is_local ? on_spins(p, 0) : update == 'c' ? swendsen_wang()
                  : update == 's' ? site_percolation() : bond_percolation();
        if (n >= 0) putchar('0' + found);
    }
}

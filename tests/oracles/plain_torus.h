/* Random numbers, and a union-find that carries windings, for the plain programs. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { MOST = 1 << 17 };
static int L, N, parent[MOST], du[MOST], dv[MOST], rank, first_u, first_v, spin[MOST], work[2 * MOST];
static uint64_t state, lagged[17];
static int poor, lag, careless; /* If careless, join forgets a change of sign. */

static double uniform(void) { /* SplitMix64, or a subtractive generator with the short lags 5 and 17 */
    uint64_t z = state += 0x9e3779b97f4a7c15;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9, z = (z ^ z >> 27) * 0x94d049bb133111eb, z ^= z >> 31;
    lag = (lag + 1) % 17;
    lagged[lag] = poor ? lagged[lag] - lagged[(lag + 12) % 17] : z;
    return (lagged[lag] >> 11) * 0x1p-53;
}

static void reset(int sites) {
    for (int n = 0; n < sites; n++) parent[n] = -1;
    rank = 0;
}

static int find(int n, int *u, int *v) {
    for (*u = *v = 0; parent[n] >= 0; n = parent[n]) *u += du[n], *v += dv[n];
    return n;
}

/* The bond from a to b crosses the seams (u, v) times. */
static void join(int a, int b, int u, int v) {
    int au, av, bu, bv;
    a = find(a, &au, &av), b = find(b, &bu, &bv), u += au - bu, v += av - bv;
    if (a != b) {
        if (parent[a] > parent[b]) {
            int t = a;
            a = b, b = t;
            if (!careless) u = -u, v = -v;
        }
        parent[a] += parent[b], parent[b] = a, du[b] = u, dv[b] = v;
    } else if ((u || v) && !rank) rank = 1, first_u = u, first_v = v;
    else if (first_u * v != first_v * u) rank = 2;
}

/* 0 to 6: trivial, cross, {1,0}, {0,1}, {1,1}, {1,-1}, or another class. */
static int outcome(void) {
    if (rank != 1) return rank / 2;
    return !first_v ? 2 : !first_u ? 3 : first_u == -first_v ? 4 : first_u == first_v ? 5 : 6;
}

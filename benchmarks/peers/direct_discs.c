// Direct runs of seven Lennard-Jones discs at kT = 1/9, from the hexagon to the trapezoid.
// Arrays are [disc][walker], so that the compiler steps many walkers with one instruction.
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { DISCS = 7, WALKERS = 64, STRIDE = 20 };
#define EACH_WALKER for (int w = 0; w < WALKERS; w++)
#define EACH_DISC for (int i = 0; i < DISCS; i++)
#define EACH_PAIR EACH_DISC for (int j = 0; j < i; j++)

static const float DT = 1e-3f, KT = 1.0f / 9, TURN = 6.2831853f;
static float x[DISCS][WALKERS], y[DISCS][WALKERS];
static uint64_t streams[WALKERS];

// Vigna's SplitMix64.
static inline uint64_t random_bits(uint64_t *stream) {
    uint64_t bits = *stream += 0x9e3779b97f4a7c15;
    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
    return bits ^ bits >> 31;
}

static void restart(int w) {
    EACH_DISC {
        x[i][w] = i ? 1.118f * cosf(TURN * i / 6) : 0;
        y[i][w] = i ? 1.118f * sinf(TURN * i / 6) : 0;
    }
}

static void step(void) {
    float force_x[DISCS][WALKERS] = {0}, force_y[DISCS][WALKERS] = {0};
    float centre_x[WALKERS] = {0}, centre_y[WALKERS] = {0};
    EACH_PAIR EACH_WALKER {
        float dx = x[i][w] - x[j][w], dy = y[i][w] - y[j][w];
        float inverse = 1 / (dx * dx + dy * dy);
        float sixth = inverse * inverse * inverse;
        float push = 24 * inverse * sixth * (2 * sixth - 1);
        force_x[i][w] += push * dx;
        force_y[i][w] += push * dy;
        force_x[j][w] -= push * dx;
        force_y[j][w] -= push * dy;
    }
    EACH_DISC EACH_WALKER {
        centre_x[w] += x[i][w] / DISCS;
        centre_y[w] += y[i][w] / DISCS;
    }
    EACH_DISC EACH_WALKER {
        // The energy ignores a shift, so the centre is taken off and the wall stays in place.
        float dx = x[i][w] - centre_x[w], dy = y[i][w] - centre_y[w];
        float radius = fmaxf(sqrtf(dx * dx + dy * dy), 2);
        float pull = 100 * (radius - 2) / radius;
        uint64_t bits = random_bits(&streams[w]);
        float uniform = ((int32_t)(bits >> 40) + 1) * 0x1p-24f;
        float angle = (int32_t)(bits & 0xffffff) * 0x1p-24f * TURN;
        float kick = sqrtf(-4 * KT * DT * logf(uniform));
        x[i][w] = dx + DT * (force_x[i][w] - pull * dx) + kick * cosf(angle);
        y[i][w] = dy + DT * (force_y[i][w] - pull * dy) + kick * cosf(angle - TURN / 4);
    }
}

static void find_trapezoids(int *is_trapezoid) {
    float neighbours[DISCS][WALKERS] = {0};
    float mean[WALKERS] = {0}, second[WALKERS] = {0}, third[WALKERS] = {0};
    EACH_PAIR EACH_WALKER {
        float dx = x[i][w] - x[j][w], dy = y[i][w] - y[j][w];
        float ratio = (dx * dx + dy * dy) / 2.25f;
        float bond = 1 / (1 + ratio * ratio * ratio * ratio);
        neighbours[i][w] += bond;
        neighbours[j][w] += bond;
        mean[w] += 2 * bond / DISCS;
    }
    EACH_DISC EACH_WALKER {
        float deviation = neighbours[i][w] - mean[w];
        second[w] += deviation * deviation / DISCS;
        third[w] += deviation * deviation * deviation / DISCS;
    }
    EACH_WALKER is_trapezoid[w] = third[w] < -0.08f && second[w] < 0.65f;
}

static void report(int stride, long steps, long entries) {
    double time = (double)DT * steps / entries;
    printf("Looking every %d steps: %.0f +- %.0f\n", stride, time, time / sqrt(entries));
}

// The argument is the number of steps of all walkers together.
int main(int argc, char **argv) {
    long rounds = atof(argv[1]) / WALKERS, steps_before_entry = 0, entries = 0, strided_entries = 0;
    int has_entered[WALKERS] = {0}, is_trapezoid[WALKERS];
    uint64_t seed = 0;
    EACH_WALKER {
        streams[w] = random_bits(&seed);
        restart(w);
    }
    for (long round = 1; round <= rounds; round++) {
        step();
        find_trapezoids(is_trapezoid);
        EACH_WALKER {
            steps_before_entry += !has_entered[w];
            if (!is_trapezoid[w]) continue;
            entries += !has_entered[w];
            has_entered[w] = 1;
            if (round % STRIDE) continue;
            strided_entries++;
            has_entered[w] = 0;
            restart(w);
        }
    }
    report(1, steps_before_entry, entries);
    report(STRIDE, rounds * WALKERS, strided_entries);
}

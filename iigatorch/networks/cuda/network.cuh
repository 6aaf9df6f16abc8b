// The loss of one MLP, by one warp. `totals` in networks/loss.py is its definition.
//
// Each lane takes its own rows, and all lanes read the same weight. A lane works on TILES_AT_ONCE rows together, so
// that each weight that it reads serves several. Hidden activations never leave the registers.
//
// Constants: INPUTS, FIRST and SECOND (the hidden layers' units; 0 for no second), OUTPUTS, ACTIVATION, HAS_DIRECT,
// HAS_MASK, TILES_AT_ONCE, and IS_NARROW, which says that a row's numbers fit into registers.

#include "core/cuda/warp.cuh"

// A tile is WARP rows, and a pass is TILES_AT_ONCE tiles. Rows of weight zero fill the last pass.
struct Table {
    const float* tiles;       // [table_count, passes * TILES_AT_ONCE, INPUTS + OUTPUTS, WARP]
    const float* row_weight;  // [weighting_count, passes * TILES_AT_ONCE, WARP]
    const float* mask;        // [runs, WEIGHTS], a factor on each weight
    int table_count;          // 1, or one for each run
    int weighting_count;      // likewise
    int passes;
    float steepness;
};

// The candidates to be scored. Each one's rows are split into parts, whose losses add up to its own.
struct Offer {
    float* candidates;  // [runs, population, WEIGHTS]
    int* places;        // [runs, population]: which of them, in any order. Null for all
    int* counts;        // [runs]: how many
    float* losses;      // [runs, population, parts]
    int population;
    int parts;
};

enum Activation { TANH, SIGMOID, SOFTPLUS, RELU };

// What the first hidden layer feeds.
constexpr int NEXT = SECOND ? SECOND : OUTPUTS;

// Where each part starts in the flat vector. A matrix is [to, from].
constexpr int FIRST_MATRIX = 0;
constexpr int NEXT_MATRIX = FIRST_MATRIX + FIRST * INPUTS;
constexpr int LAST_MATRIX = NEXT_MATRIX + NEXT * FIRST;
constexpr int FIRST_BIAS = LAST_MATRIX + OUTPUTS * SECOND;
constexpr int NEXT_BIAS = FIRST_BIAS + FIRST;
constexpr int OUTPUT_BIAS = NEXT_BIAS + SECOND;
constexpr int DIRECT_MATRIX = OUTPUT_BIAS + OUTPUTS;
constexpr int WEIGHTS = DIRECT_MATRIX + HAS_DIRECT * OUTPUTS * INPUTS;

constexpr int TILE_SIZE = (INPUTS + OUTPUTS) * WARP;
constexpr float LOG2_OF_E = 1.44269504f;

// Only a loop that is unrolled can keep its array in registers.
#if IS_NARROW
#define EACH_UNIT(index, count) _Pragma("unroll") for (int index = 0; index < (count); index++)
#else
#define EACH_UNIT(index, count) _Pragma("unroll 4") for (int index = 0; index < (count); index++)
#endif
#define EACH_ROW(index) _Pragma("unroll") for (int index = 0; index < TILES_AT_ONCE; index++)

// One instruction each, with a relative error of about 2^-22.
#ifdef __CUDA_ARCH__
__device__ inline float quick_exp2(float x) { asm("ex2.approx.ftz.f32 %0, %0;" : "+f"(x)); return x; }
__device__ inline float quick_log2(float x) { asm("lg2.approx.ftz.f32 %0, %0;" : "+f"(x)); return x; }
__device__ inline float quick_reciprocal(float x) { asm("rcp.approx.ftz.f32 %0, %0;" : "+f"(x)); return x; }
#else
inline float quick_exp2(float x) { return exp2f(x); }
inline float quick_log2(float x) { return log2f(x); }
inline float quick_reciprocal(float x) { return 1 / x; }
#endif

__device__ inline float activate(float sum, float steepness) {
    if (ACTIVATION == TANH) return 1 - 2 * quick_reciprocal(1 + quick_exp2(2 * LOG2_OF_E * steepness * sum));
    if (ACTIVATION == SIGMOID) return quick_reciprocal(1 + quick_exp2(-LOG2_OF_E * steepness * sum));
    const float x = steepness * sum;
    // Not fmaxf, which would turn NaN into 0.
    if (ACTIVATION == RELU) return x < 0 ? 0 : x;
    return fmaxf(x, 0) + quick_log2(1 + quick_exp2(-LOG2_OF_E * fabsf(x))) * (1 / LOG2_OF_E);
}

struct Weights {
    const float* genes;
    const float* mask;

    __device__ float operator[](int index) const { return HAS_MASK ? genes[index] * mask[index] : genes[index]; }
};

// The weighted squared errors of a lane's rows in one pass. The pointers are to the first of those rows.
__device__ inline float pass_error(Weights weights, const float* tiles, const float* row_weight, float steepness) {
    float inputs[INPUTS][TILES_AT_ONCE];
    EACH_UNIT(input, INPUTS) EACH_ROW(row) inputs[input][row] = tiles[row * TILE_SIZE + input * WARP];

    float next[NEXT][TILES_AT_ONCE];
    EACH_UNIT(to, NEXT) EACH_ROW(row) next[to][row] = weights[NEXT_BIAS + to];
#pragma unroll 2
    for (int unit = 0; unit < FIRST; unit++) {
        float signal[TILES_AT_ONCE];
        EACH_ROW(row) signal[row] = weights[FIRST_BIAS + unit];
        EACH_UNIT(input, INPUTS) {
            const float weight = weights[FIRST_MATRIX + unit * INPUTS + input];
            EACH_ROW(row) signal[row] += weight * inputs[input][row];
        }
        EACH_ROW(row) signal[row] = activate(signal[row], steepness);
        EACH_UNIT(to, NEXT) {
            const float weight = weights[NEXT_MATRIX + to * FIRST + unit];
            EACH_ROW(row) next[to][row] += weight * signal[row];
        }
    }
#if SECOND
    EACH_UNIT(unit, SECOND) EACH_ROW(row) next[unit][row] = activate(next[unit][row], steepness);
#endif

    float squares = 0;
    EACH_UNIT(output, OUTPUTS) EACH_ROW(row) {
#if SECOND
        float value = weights[OUTPUT_BIAS + output];
        EACH_UNIT(unit, SECOND) value += weights[LAST_MATRIX + output * SECOND + unit] * next[unit][row];
#else
        float value = next[output][row];
#endif
#if HAS_DIRECT
        EACH_UNIT(input, INPUTS) value += weights[DIRECT_MATRIX + output * INPUTS + input] * inputs[input][row];
#endif
        const float error = value - tiles[row * TILE_SIZE + (INPUTS + output) * WARP];
        squares += row_weight[row * WARP] * (error * error);
    }
    return squares;
}

// One part of the loss of the candidate that stands at `place` in a run's offer.
__device__ inline void score_part(const Table& table, const Offer& offer, int run, int place, int part) {
    const long long first_of_run = (long long)run * offer.population;
    const long long candidate = first_of_run + (offer.places ? offer.places[first_of_run + place] : place);
    const Weights weights = {offer.candidates + candidate * WEIGHTS, table.mask + HAS_MASK * (long long)run * WEIGHTS};
    const long long tile_count = (long long)table.passes * TILES_AT_ONCE;
    const float* tiles = table.tiles + (table.table_count > 1 ? run : 0) * tile_count * TILE_SIZE + lane();
    const float* row_weight = table.row_weight + (table.weighting_count > 1 ? run : 0) * tile_count * WARP + lane();

    float loss = 0;
    for (int pass = part; pass < table.passes; pass += offer.parts) {
        const long long tile = (long long)pass * TILES_AT_ONCE;
        loss += pass_error(weights, tiles + tile * TILE_SIZE, row_weight + tile * WARP, table.steepness);
    }
    loss = warp_sum(loss);
    if (lane() == 0) offer.losses[candidate * offer.parts + part] = loss;
}

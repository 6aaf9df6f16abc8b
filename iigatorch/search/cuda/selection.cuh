// How GA, IGA and IIGA choose their parents and their probabilities. Equations are those of Chen and Cao (2021).

#include "search/cuda/block.cuh"

// The algorithm's settings, and what must last from `ask` to `tell`.
struct Genetic {
    const float* radius;  // [1], within which antibodies are similar
    float* child_loss;    // [runs, POPULATION]
    int* elite;           // [runs, elite_count], the places of the best parents
    float crossover_prob;
    float mutation_prob;
    float mutation_decay;
    float fitness_weight;
    float alpha;
    float beta;
    float band_low;
    float band_high;
    float fitness_gap;
    int selection;
    int is_adaptive;
    int elite_count;
    int spun;           // The parents that roulette chooses
    int mutated_genes;  // In a child that mutates
};

// As in search/fused/rules.py.
enum Selection { BY_FITNESS, BY_IGA, PRINTED, SUPPRESSING };

constexpr float RIGHT_ANGLE = 1.57079633f;

// One value for each antibody of the run.
alignas(16) __shared__ float losses[POPULATION];
alignas(16) __shared__ float weights[POPULATION];
__shared__ float fitness[POPULATION];
__shared__ float factor[POPULATION];  // On the probabilities, where they adapt
__shared__ float reach[POPULATION];
__shared__ int neighbours[POPULATION];  // Similar antibodies, itself included
__shared__ int order[POPULATION];       // From the lowest loss up
__shared__ int chosen[POPULATION];

// Sorts by counting, which needs no barrier. Of equal losses the first comes first.
__device__ inline void rank_losses() {
    EACH_THREAD(i, POPULATION) {
        const float loss = losses[i];
        int ahead = 0;
#pragma unroll 20
        for (int j = 0; j < POPULATION; j++) ahead += j < i ? losses[j] <= loss : losses[j] < loss;
        order[ahead] = i;
    }
}

// A sum of squares is never negative, so it needs no shift.
__device__ inline float relative_fitness(float loss) {
    return loss < INFINITE ? (losses[order[0]] + TINY) / (loss + TINY) : 0;
}

// Eq. 5 and 6.
__device__ inline void measure_fitness(const Genetic& rules) {
    EACH_THREAD(i, POPULATION) {
        const float lowest = rules.selection >= PRINTED ? relative_fitness(losses[order[POPULATION - 1]]) : 0;
        fitness[i] = (relative_fitness(losses[i]) + lowest) / (1 + lowest);
        neighbours[i] = 1;
    }
}

// Eq. 9: whether j counts towards the concentration of i, if it is near enough.
__device__ inline bool is_alike(const Genetic& rules, int i, int j) {
    if (rules.selection == BY_IGA) return true;
    return rules.band_low * fitness[j] <= fitness[i] && fitness[i] <= rules.band_high * fitness[j];
}

// Eq. 7-9. Most pairs need no distance: their fitness differs, or their distances from the centre settle it.
__device__ inline void count_neighbours(const Block& block, const Genetic& rules) {
    constexpr int PAIRS = POPULATION * (POPULATION - 1) / 2;
    const float* population = own(block.population, GENES);
    const float radius = *rules.radius;
    EACH_WARP(group, (PAIRS + WARP - 1) / WARP) {
        // A lane has one pair. In this order the pairs of an outlier, which need distances, are spread over all warps.
        const int pair = group * WARP + lane();
        const int i = pair % POPULATION;
        const int j = (i + 1 + pair / POPULATION) % POPULATION;
        const bool counts_for_i = pair < PAIRS && is_alike(rules, i, j);
        const bool counts_for_j = pair < PAIRS && is_alike(rules, j, i);
        bool is_near = reach[i] + reach[j] <= radius;
        const bool is_undecided = (counts_for_i || counts_for_j) && !is_near && fabsf(reach[i] - reach[j]) <= radius;
        for (unsigned waiting = __ballot_sync(ALL_LANES, is_undecided); waiting; waiting &= waiting - 1) {
            const int asking = __ffs(waiting) - 1;
            const float* first = population + __shfl_sync(ALL_LANES, i, asking) * WEIGHTS;
            const float* second = population + __shfl_sync(ALL_LANES, j, asking) * WEIGHTS;
            const float length = distance(first, second);
            if (lane() == asking) is_near = length <= radius;
        }
        if (is_near && counts_for_i) atomicAdd(&neighbours[i], 1);
        if (is_near && counts_for_j) atomicAdd(&neighbours[j], 1);
    }
}

__device__ inline float concentration(int i) { return (float)neighbours[i] / POPULATION; }

// Eq. 10, for the antibody at this place in the order.
__device__ inline float regulated_weight(const Genetic& rules, int place) {
    const int i = order[place];
    const bool is_close_behind = place > 0 && fitness[order[place - 1]] - fitness[i] <= rules.fitness_gap;
    const bool is_close_ahead = place < POPULATION - 1 && fitness[i] - fitness[order[place + 1]] <= rules.fitness_gap;
    const float crowding = rules.selection == PRINTED ? concentration(i) : 1 - concentration(i);
    const float term = is_close_behind || is_close_ahead ? crowding : 0;
    return rules.alpha * term * (1 - fitness[i]) + rules.beta * fitness[i];
}

// Eq. 11 and 12.
__device__ inline float adaptive_factor(float value, float mean, float time_left) {
    const float highest = fitness[order[0]];
    const float lowest = fitness[order[POPULATION - 1]];
    const float average = fminf(fmaxf(mean, lowest), highest);
    if (value > average) return time_left * __cosf((value - average) / (highest - average));
    if (average == lowest) return time_left;
    return time_left * __sinf(RIGHT_ANGLE * (average - value) / (average - lowest));
}

// Fills in `weights` and `factor`. Each warp makes the sums for itself, which is quicker than a barrier.
__device__ inline void weigh(const Block& block, const Genetic& rules, int step) {
    if (threadIdx.x - lane() >= POPULATION) return;
    const float all_fitness = warp_total(fitness, POPULATION);
    const float mean_fitness = all_fitness / POPULATION;
    float all_rarity = 0;
    if (rules.selection == BY_IGA) {
        EACH_LANE(i, POPULATION) all_rarity += 1 / concentration(i);
        all_rarity = warp_sum(all_rarity);
    }
    EACH_THREAD(place, POPULATION) {
        const int i = order[place];
        float weight = fitness[i];
        if (rules.selection == BY_IGA) {
            const float rarity = 1 / concentration(i) / all_rarity;
            weight = rarity + rules.fitness_weight * (fitness[i] / fmaxf(all_fitness, TINY) - rarity);
        } else if (rules.selection != BY_FITNESS) {
            weight = regulated_weight(rules, place);
        }
        weights[i] = fitness[i] > 0 ? weight : 0;
        factor[i] = rules.is_adaptive ? adaptive_factor(fitness[i], mean_fitness, time_left(block, step)) : 1;
    }
}

// A zero weight is never drawn unless all are zero: the pointer lies in (0, total], so it lands on a rising edge.
__device__ inline int roulette(float draw) {
    float total = 0;
#pragma unroll 20
    for (int i = 0; i < POPULATION; i++) total += weights[i];
    if (total == 0) return (int)ceilf((1 - draw) * POPULATION) - 1;
    const float pointer = (1 - draw) * total;
    float edge = 0;
    int below = 0;
#pragma unroll 20
    for (int i = 0; i < POPULATION; i++) {
        edge += weights[i];
        below += edge < pointer;
    }
    return below;
}

// Fills in the parents' `losses`, `fitness` and `factor`, which are `chosen`, and the elite.
__device__ inline void select_parents(const Block& block, const Genetic& rules, int step) {
    EACH_THREAD(i, POPULATION) losses[i] = own(block.loss, POPULATION)[i];
    __syncthreads();
    rank_losses();
    __syncthreads();
    measure_fitness(rules);
    if (rules.selection != BY_FITNESS) {
        distances_from_centre(block, reach);
        count_neighbours(block, rules);
    }
    __syncthreads();
    weigh(block, rules, step);
    __syncthreads();
    const int banked = POPULATION - rules.spun;
    EACH_THREAD(place, POPULATION) {
        chosen[place] = place < banked ? order[place] : roulette(draws_of(block, step)[place - banked]);
        if (place < rules.elite_count) own(rules.elite, rules.elite_count)[place] = order[place];
    }
    __syncthreads();
}

// A block of generations, and the steps that all searches share. One block of threads works on one run.
//
// A generation is `ask`, scoring, and `tell`. With SCORES_ITSELF, one launch does all three for all the generations.
// Otherwise the rows are too many for one block of threads: each launch tells one generation and asks for the next,
// and the whole card scores in between.
//
// Constants: those of the network, POPULATION and SCORES_ITSELF.

#include "networks/cuda/network.cuh"

struct Block {
    const float* draws;  // [runs, steps, draws_per_step], in the order in which `ask` takes them in torch
    const float* lower;  // [WEIGHTS]
    const float* upper;  // [WEIGHTS]
    float* population;   // [runs, POPULATION, WEIGHTS]
    float* loss;         // [runs, POPULATION]
    float* best;         // [runs, WEIGHTS]
    float* best_loss;    // [runs]
    long long* scored;   // [runs]
    float* statistics;   // [runs, steps, STATISTICS]
    float* best_trail;   // [runs, steps, WEIGHTS], `best` after each step
    long long* scored_trail;  // [runs, steps], and `scored`
    float* centre;       // [runs, WEIGHTS], room for the population's mean
    float* reach;        // [runs, POPULATION], room for each candidate's distance from it
    int steps;           // The generations in this block
    int draws_per_step;
    int finished;      // The generations before it
    int generations;   // Of the whole search
    int last_allowed;  // The candidates that the budget has left for the last step
    int in_detail;
};

// As in search/fused/rules.py.
enum Statistic {
    BEST_LOSS, MEAN_LOSS, BEST_FITNESS, MEAN_FITNESS, DIVERSITY, CONCENTRATION, CROSSOVER, MUTATION, SIGMA, STATISTICS
};

constexpr float TINY = 1e-30f;
constexpr long long GENES = (long long)POPULATION * WEIGHTS;

// This run's part of an array that has so many numbers for each run.
template <typename Number>
__device__ inline Number* own(Number* array, long long count) { return array + blockIdx.x * count; }

__device__ inline const float* draws_of(const Block& block, int step) {
    return own(block.draws, (long long)block.steps * block.draws_per_step) + (long long)step * block.draws_per_step;
}

__device__ inline float* statistics_of(const Block& block, int step) {
    return own(block.statistics, block.steps * STATISTICS) + step * STATISTICS;
}

__device__ inline int allowed(const Block& block, int step) {
    return step == block.steps - 1 ? block.last_allowed : POPULATION;
}

// 1 − t/T
__device__ inline float time_left(const Block& block, int step) {
    return (float)(block.generations - block.finished - step) / block.generations;
}

// By one warp.
__device__ inline float distance(const float* first, const float* second) {
    float square = 0;
    EACH_LANE(gene, WEIGHTS) {
        const float difference = first[gene] - second[gene];
        square += difference * difference;
    }
    return sqrtf(warp_sum(square));
}

__device__ inline void distances_from_centre(const Block& block, float* reach) {
    const float* population = own(block.population, GENES);
    float* centre = own(block.centre, WEIGHTS);
    EACH_THREAD(gene, WEIGHTS) {
        float sum = 0;
#pragma unroll 20
        for (int i = 0; i < POPULATION; i++) sum += population[i * WEIGHTS + gene];
        centre[gene] = sum / POPULATION;
    }
    __syncthreads();
    EACH_WARP(i, POPULATION) {
        const float length = distance(population + i * WEIGHTS, centre);
        if (lane() == 0) reach[i] = length;
    }
    __syncthreads();
}

__device__ inline void score_offer(const Table& table, const Offer& offer) {
    EACH_WARP(place, offer.counts[blockIdx.x]) score_part(table, offer, blockIdx.x, place, 0);
    __syncthreads();
}

// Writes the losses of the candidates on offer, with anything not finite ranked last.
__device__ inline void collect_losses(const Block& block, const Offer& offer, float* loss) {
    const int count = offer.counts[blockIdx.x];
    const float* parts = own(offer.losses, (long long)POPULATION * offer.parts);
    EACH_WARP(place, count) {
        const int i = own(offer.places, POPULATION)[place];
        const float sum = SCORES_ITSELF ? parts[i] : warp_total(parts + (long long)i * offer.parts, offer.parts);
        if (lane() == 0) loss[i] = sum < INFINITE ? sum : INFINITE;
    }
    if (threadIdx.x == 0) block.scored[blockIdx.x] += count;
    __syncthreads();
}

// By one warp. Of equal losses the first counts.
__device__ inline void keep_best(const Block& block, const float* candidates, const float* loss, int step) {
    float lowest = block.best_loss[blockIdx.x];
    int winner = -1;
    EACH_LANE(i, POPULATION) {
        if (loss[i] < lowest) {
            lowest = loss[i];
            winner = i;
        }
    }
    for (int distance = WARP / 2; distance > 0; distance /= 2) {
        const float other_loss = __shfl_xor_sync(ALL_LANES, lowest, distance);
        const int other = __shfl_xor_sync(ALL_LANES, winner, distance);
        if (other_loss < lowest || (other_loss == lowest && other < winner)) {
            lowest = other_loss;
            winner = other;
        }
    }
    __syncwarp();
    float* best = own(block.best, WEIGHTS);
    float* trail = own(block.best_trail, (long long)block.steps * WEIGHTS) + (long long)step * WEIGHTS;
    EACH_LANE(gene, WEIGHTS) {
        if (winner >= 0) best[gene] = candidates[winner * WEIGHTS + gene];
        trail[gene] = best[gene];
    }
    if (lane() == 0) {
        own(block.scored_trail, block.steps)[step] = block.scored[blockIdx.x];
        block.best_loss[blockIdx.x] = lowest;
        statistics_of(block, step)[BEST_LOSS] = lowest;
        statistics_of(block, step)[BEST_FITNESS] = 1 / (TINY + lowest);
    }
}

__device__ inline void record_details(const Block& block, int step) {
    const float* loss = own(block.loss, POPULATION);
    float* reach = own(block.reach, POPULATION);
    distances_from_centre(block, reach);
    if (!is_last_warp()) return;
    float finite_sum = 0;
    int finite_count = 0;
    float fitness = 0;
    EACH_LANE(i, POPULATION) {
        finite_sum += loss[i] < INFINITE ? loss[i] : 0;
        finite_count += loss[i] < INFINITE;
        fitness += 1 / (TINY + loss[i]);
    }
    const float mean_loss = warp_sum(finite_sum) / warp_sum(finite_count);
    const float mean_fitness = warp_sum(fitness) / POPULATION;
    const float diversity = warp_total(reach, POPULATION) / POPULATION;
    if (lane() == 0) {
        statistics_of(block, step)[MEAN_LOSS] = mean_loss;
        statistics_of(block, step)[MEAN_FITNESS] = mean_fitness;
        statistics_of(block, step)[DIVERSITY] = diversity;
    }
}

// Turn t tells step t − 1 and asks for step t, so a block has one more turn than steps. Each algorithm has its own
// `Rules`, `ask` and `tell`, which end with a barrier.
template <typename Rules>
__device__ inline void take_turns(
    const Table& table, const Offer& offer, const Block& block, const Rules& rules, int turn
) {
    do {
        if (turn > 0) {
            tell(offer, block, rules, turn - 1);
            if (block.in_detail) record_details(block, turn - 1);
        }
        if (turn == block.steps) return;
        ask(offer, block, rules, turn);
        if (SCORES_ITSELF) score_offer(table, offer);
        turn++;
    } while (SCORES_ITSELF);
}

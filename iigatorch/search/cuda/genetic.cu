// Generations of GA, IGA and IIGA. A child that equals its parent is not scored.

#include "search/cuda/selection.cuh"

constexpr int COUPLES = POPULATION / 2;

// What is to become of each child.
__shared__ float mix[POPULATION];  // The share that it takes from its mate; 0 without a crossover
__shared__ bool mutates[POPULATION];
__shared__ int changed_count;

// The first half of the chosen parents is paired with the second. An odd last one is its own mate.
__device__ inline int mate_of(int child) {
    return child < COUPLES ? child + COUPLES : child < 2 * COUPLES ? child - COUPLES : child;
}

// It follows the fitter of the two.
__device__ inline float crossover_probability(const Genetic& rules, int couple) {
    const int first = chosen[couple];
    const int second = chosen[COUPLES + couple];
    return rules.crossover_prob * factor[fitness[first] >= fitness[second] ? first : second];
}

// A child is not scored before it mutates, so it takes the fitness of the parent whose place it has.
__device__ inline float mutation_probability(const Genetic& rules, int child) {
    return rules.mutation_prob * factor[chosen[child]];
}

// By one warp.
__device__ inline void record_selection(const Block& block, const Genetic& rules, int step) {
    float crowding = 0;
    float crossing = 0;
    float mutating = 0;
    EACH_LANE(i, POPULATION) {
        crowding += concentration(i);
        crossing += i < COUPLES ? crossover_probability(rules, i) : 0;
        mutating += mutation_probability(rules, i);
    }
    crowding = warp_sum(crowding);
    crossing = warp_sum(crossing);
    mutating = warp_sum(mutating);
    if (lane() == 0) {
        statistics_of(block, step)[CONCENTRATION] = crowding / POPULATION;
        statistics_of(block, step)[CROSSOVER] = crossing / COUPLES;
        statistics_of(block, step)[MUTATION] = mutating / POPULATION;
    }
}

// Arithmetic crossover, by one warp. Each lane says whether it changed a gene.
__device__ inline bool cross(const float* parent, const float* mate, float share, float* child) {
    bool has_changed = false;
    EACH_LANE(gene, WEIGHTS) {
        const float before = parent[gene];
        const float after = before + (mate[gene] - before) * share;
        child[gene] = after;
        has_changed |= after != before;
    }
    return has_changed;
}

// Non-uniform mutation, likewise. Each gene comes from its own residue class, so none is picked twice.
__device__ inline bool mutate(const Block& block, const Genetic& rules, int step, const float* draws, float* child) {
    const int count = rules.mutated_genes;
    const float exponent = powf(time_left(block, step), rules.mutation_decay);
    bool has_changed = false;
    for (int first = lane(); first < count; first += WARP) {
        const float place = draws[first];
        const float side = draws[POPULATION * count + first];
        const float length = draws[2 * POPULATION * count + first];
        const int members = (WEIGHTS - first + count - 1) / count;
        const int gene = min((int)(place * members) * count + first, WEIGHTS - 1);
        const float bound = side < 0.5f ? block.upper[gene] : block.lower[gene];
        const float before = child[gene];
        child[gene] = before + (bound - before) * (1 - powf(length, exponent));
        has_changed |= child[gene] != before;
    }
    return has_changed;
}

__device__ inline void ask(const Offer& offer, const Block& block, const Genetic& rules, int step) {
    const float* crossover_chances = draws_of(block, step) + rules.spun;
    const float* mixes = crossover_chances + COUPLES;
    const float* mutation_chances = mixes + COUPLES;
    const float* mutation_draws = mutation_chances + POPULATION;

    select_parents(block, rules, step);
    EACH_THREAD(child, POPULATION) {
        const int couple = child % COUPLES;
        const float share = mixes[couple];
        mix[child] = crossover_chances[couple] < crossover_probability(rules, couple) ? share : 0;
        mutates[child] = mutation_chances[child] < mutation_probability(rules, child);
        own(rules.child_loss, POPULATION)[child] = child < allowed(block, step) ? losses[chosen[child]] : INFINITE;
    }
    if (is_last_warp()) record_selection(block, rules, step);
    if (threadIdx.x == 0) changed_count = 0;
    __syncthreads();

    const float* parents = own(block.population, GENES);
    EACH_WARP(child, POPULATION) {
        float* genes = own(offer.candidates, GENES) + child * WEIGHTS;
        const float* mate = parents + chosen[mate_of(child)] * WEIGHTS;
        bool has_changed = cross(parents + chosen[child] * WEIGHTS, mate, mix[child], genes);
        if (mutates[child]) {
            __syncwarp();
            has_changed |= mutate(block, rules, step, mutation_draws + child * rules.mutated_genes, genes);
        }
        const bool is_new = __ballot_sync(ALL_LANES, has_changed) && child < allowed(block, step);
        if (is_new && lane() == 0) own(offer.places, POPULATION)[atomicAdd(&changed_count, 1)] = child;
    }
    __syncthreads();
    if (threadIdx.x == 0) offer.counts[blockIdx.x] = changed_count;
    __syncthreads();
}

// The children become the population, with the best parents in place of the worst of them.
__device__ inline void tell(const Offer& offer, const Block& block, const Genetic& rules, int step) {
    float* population = own(block.population, GENES);
    float* children = own(offer.candidates, GENES);
    EACH_THREAD(i, POPULATION) losses[i] = own(rules.child_loss, POPULATION)[i];
    __syncthreads();
    collect_losses(block, offer, losses);
    rank_losses();
    if (is_last_warp()) keep_best(block, children, losses, step);
    __syncthreads();

    EACH_WARP(place, rules.elite_count) {
        const int parent = own(rules.elite, rules.elite_count)[place];
        const int worst = order[POPULATION - 1 - place];
        EACH_LANE(gene, WEIGHTS) children[worst * WEIGHTS + gene] = population[parent * WEIGHTS + gene];
        if (lane() == 0) losses[worst] = own(block.loss, POPULATION)[parent];
    }
    __syncthreads();
    EACH_THREAD(gene, GENES) population[gene] = children[gene];
    EACH_THREAD(i, POPULATION) own(block.loss, POPULATION)[i] = losses[i];
    __syncthreads();
}

extern "C" __global__ void __launch_bounds__(1024, 1)
generations(const Table table, const Offer offer, const Block block, const Genetic rules, int turn) {
    take_turns(table, offer, block, rules, turn);
}

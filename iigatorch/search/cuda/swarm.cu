// Generations of PSO. Equations are those of Hong and Cheng (2016). The population itself is on offer.

#include "search/cuda/block.cuh"

struct Swarm {
    float* velocity;  // [runs, POPULATION, WEIGHTS]
    float* own_best;  // [runs, POPULATION, WEIGHTS]
    float* own_loss;  // [runs, POPULATION]
    float cognitive;
    float social;
    float inertia_start;
    float inertia_end;
    float max_velocity;
};

__device__ inline float clamp(float value, float lowest, float highest) { return fminf(fmaxf(value, lowest), highest); }

__device__ inline void ask(const Offer& offer, const Block& block, const Swarm& swarm, int step) {
    const float* own_draws = draws_of(block, step);
    const float* shared_draws = own_draws + GENES;
    const float* own_best = own(swarm.own_best, GENES);
    const float* best = own(block.best, WEIGHTS);
    float* positions = own(block.population, GENES);
    float* velocities = own(swarm.velocity, GENES);
    const float fall = swarm.inertia_start - swarm.inertia_end;
    const float inertia = swarm.inertia_end + fall * time_left(block, step);  // eq. 7
    EACH_THREAD(at, GENES) {
        const int gene = at % WEIGHTS;
        const float position = positions[at];
        const float lower = block.lower[gene];
        const float upper = block.upper[gene];
        float velocity = inertia * velocities[at];  // eq. 5
        velocity += swarm.cognitive * own_draws[at] * (own_best[at] - position);
        velocity += swarm.social * shared_draws[at] * (best[gene] - position);
        const float limit = swarm.max_velocity * (upper - lower);
        velocity = clamp(velocity, -limit, limit);
        velocities[at] = velocity;
        positions[at] = clamp(position + velocity, lower, upper);  // eq. 6
    }
    EACH_THREAD(i, POPULATION) own(offer.places, POPULATION)[i] = i;
    if (threadIdx.x == 0) offer.counts[blockIdx.x] = allowed(block, step);
    __syncthreads();
}

__device__ inline void tell(const Offer& offer, const Block& block, const Swarm& swarm, int step) {
    const float* positions = own(block.population, GENES);
    float* loss = own(block.loss, POPULATION);
    float* own_loss = own(swarm.own_loss, POPULATION);
    EACH_THREAD(i, POPULATION) {
        if (i >= allowed(block, step)) loss[i] = INFINITE;
    }
    collect_losses(block, offer, loss);
    if (is_last_warp()) keep_best(block, positions, loss, step);
    EACH_WARP(i, POPULATION) {
        if (loss[i] < own_loss[i]) {
            EACH_LANE(gene, WEIGHTS) own(swarm.own_best, GENES)[i * WEIGHTS + gene] = positions[i * WEIGHTS + gene];
            __syncwarp();
            if (lane() == 0) own_loss[i] = loss[i];
        }
    }
    __syncthreads();
}

extern "C" __global__ void __launch_bounds__(1024, 1)
generations(const Table table, const Offer offer, const Block block, const Swarm swarm, int turn) {
    take_turns(table, offer, block, swarm, turn);
}
